"""A tenant's own single sign-on, with another realm as the customer's provider."""

import re
from base64 import b64encode
from datetime import UTC, datetime, timedelta

import httpx
import pytest
import trustme
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from playwright.sync_api import expect

from app.keycloak import provider_metadata
from tests.support.client import an_address, unique
from tests.support.password_links import links_to, sign_in_at_the_form
from tests.support.products import Product
from tests.support.sign_in import PASSWORD
from tests.support.waiting import until

SECRET = "the-customers-<secret>&1"
OIDC = '{"issuer": "https://a.test", "authorization_endpoint": "https://a.test/a", "token_endpoint": "https://a.test/t"'


def saml_metadata(valid_for=timedelta(days=365), issuer="https://idp.customer.test"):
    issued = trustme.CA().issue_cert("idp.test", not_after=datetime.now(UTC) + valid_for)
    der = x509.load_pem_x509_certificate(issued.cert_chain_pems[0].bytes()).public_bytes(Encoding.DER)
    return f"""<EntityDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" entityID="{issuer}"><IDPSSODescriptor>
    <KeyDescriptor><KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#"><X509Data>
    <X509Certificate>{b64encode(der).decode()}</X509Certificate></X509Data></KeyInfo></KeyDescriptor>
    <SingleSignOnService Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST" Location="https://idp.test/sso"/>
    </IDPSSODescriptor></EntityDescriptor>"""


@pytest.mark.parametrize(
    ("protocol", "document", "said"),
    [
        ("oidc", "https://a.test/.well-known/openid-configuration", "Download the document"),
        ("oidc", "<xml/>", "metadata for SAML"),
        ("oidc", OIDC, "not valid JSON"),
        ("oidc", OIDC + "}", "no jwks_uri"),
        ("oidc", OIDC + ', "jwks_uri": "http://a.test/k"}', "must be an https:// address"),
        ("oidc", OIDC.replace(".test", ".test/{tenantid}", 1) + ', "jwks_uri": "https://a.test/k"}', "every organis"),
        ("saml", '<!DOCTYPE x [<!ENTITY a "b">]><x>&a;</x>', "DOCTYPE"),
        ("saml", "<a>" * 200_000, "at most 500,000"),
        ("saml", lambda good: good.replace("IDPSSO", "SPSSO"), "no identity provider"),
        ("saml", lambda good: f"<all>{good}{good}</all>", "2 identity providers"),
        ("saml", lambda good: good.replace("<KeyDescriptor", '<KeyDescriptor use="encryption"'), "no signing cert"),
        ("saml", lambda good: good.replace("<X509Certificate>", "<X509Certificate>AAAA"), "cannot be read"),
        ("saml", lambda good: good.replace("https://idp.test/sso", "javascript://a/%0aalert(1)"), "https://"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_metadata_that_cannot_be_trusted_is_refused_with_its_cause(protocol, document, said):
    with pytest.raises(ValueError, match=said):
        provider_metadata.read(protocol, document(saml_metadata()) if callable(document) else document)


def test_metadata_that_may_let_in_everyone_or_nobody_comes_with_a_warning():
    google = OIDC.replace("https://a.test", "https://accounts.google.com", 1) + ', "jwks_uri": "https://a.test/k"}'
    transient = "<NameIDFormat>urn:oasis:names:tc:SAML:2.0:nameid-format:transient</NameIDFormat><SingleSignOn"
    from_a_browser = "This XML file does not appear to have any style information associated with it.\n"

    assert "Any Google account" in provider_metadata.read("oidc", google).warning
    assert "transient" in provider_metadata.read("saml", saml_metadata().replace("<SingleSignOn", transient)).warning
    assert provider_metadata.read("saml", from_a_browser + saml_metadata()).warning == ""


def register_at(world, provider, protocol, shown):
    """What the customer does with the values on the page. Returns their provider's metadata."""
    if protocol == "oidc":
        world.add(provider, "clients", {"clientId": "saas", "secret": SECRET, "redirectUris": [shown["Redirect URI"]]})
        return httpx.get(f"{world.keycloak_url}/realms/{provider}/.well-known/openid-configuration").content
    mappers = [
        {"name": name, "protocol": "saml", "protocolMapper": "saml-user-property-mapper"}
        | {"config": {"user.attribute": name, "attribute.name": name}}
        for name in shown["Attributes to send"].split(", ")
    ]
    client = {"clientId": shown["Entity ID (audience)"], "protocol": "saml", "protocolMappers": mappers}
    client |= {"redirectUris": [shown["ACS URL (reply URL)"]], "attributes": {"saml.client.signature": "false"}}
    world.add(provider, "clients", client)
    return httpx.get(f"{world.keycloak_url}/realms/{provider}/protocol/saml/descriptor").content


@pytest.mark.parametrize("protocol", ["oidc", "saml"])
def test_people_sign_in_through_their_companys_provider_which_cannot_take_over_an_account(
    deploy, tmp_path, world, page, new_context, protocol
):
    def sign_in_as(email):
        world.add_user(provider, email, firstName="Sam", lastName="Lee", emailVerified=True)
        world.set_password(provider, email, PASSWORD)
        person = new_context().new_page()
        person.goto(f"{world.keycloak_url}/realms/{name}/account")
        person.get_by_role("link", name="Customer login").click()
        person.wait_for_url(f"**/realms/{provider}/**")
        sign_in_at_the_form(person, email)
        return person

    def links_of(email):
        return [
            each["identityProvider"]
            for each in world.get(name, f"users/{world.user(name, email)['id']}/federated-identity")
        ]

    lab, provider, employee = deploy(Product(tmp_path, "")), unique(), an_address()
    tenant = lab.api.provision()
    name, owner = tenant["subdomain"], tenant["owner_email"]
    world.send("POST", "", body={"realm": provider, "enabled": True})
    page.context.add_cookies([lab.session_cookie("admin")])
    page.goto(f"{lab.url}/tenants/{name}")
    page.locator("#sso").get_by_role("link", name="Set up").click()
    page.locator("#for-the-customer").wait_for()
    shown = dict(
        zip(*(page.locator(f"#for-the-customer {tag}").all_inner_texts() for tag in ("dt", "dd")), strict=True)
    )
    metadata = register_at(world, provider, protocol, shown)

    page.get_by_label("Protocol").select_option(protocol)
    page.get_by_label("Text on the sign-in button").fill("Customer login")
    page.get_by_label("Metadata as a file").set_input_files(
        {"name": "idp", "mimeType": "text/plain", "buffer": metadata}
    )
    if protocol == "oidc":
        page.get_by_label("Client ID").fill("saas")
        page.get_by_label("Client secret").fill(SECRET)
    page.get_by_role("button", name="Preview").click()
    expect(page.locator("#preview")).to_contain_text("Identity provider sso is new")
    assert "the-customers" not in page.content()
    page.get_by_role("button", name="Save").click()
    expect(page.locator("#sso")).to_contain_text(f"/realms/{provider}")
    lab.settle()

    sign_in_as(employee).wait_for_url(f"**/realms/{name}/account**")
    assert (links_of(employee), world.user(name, employee)["lastName"]) == (["sso"], "Lee")
    claimant, mailed = sign_in_as(owner), len(links_to(world, owner))
    claimant.get_by_role("button", name="Add to existing account").click()
    expect(claimant.locator("body")).to_contain_text("You need to verify your email address")
    assert links_of(owner) == []
    claimant.goto(until(lambda: links_to(world, owner)[mailed:])[0])  # only the owner could
    assert until(lambda: links_of(owner)) == ["sso"]

    tables = [row["tablename"] for row in lab.sql("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")]
    assert [each for each in tables if lab.sql(f"SELECT FROM {each} t WHERE t::text LIKE '%the-customers%'")] == []
    assert lab.api.drift(tenant) == []
    world.send("DELETE", name, "identity-provider/instances/sso")
    lab.api.repair(tenant)
    sign_in_as(an_address()).wait_for_url(f"**/realms/{name}/account**")  # so the secret was put back too
    another = {"protocol": "saml", "metadata": saml_metadata()}
    assert "Remove the single sign-on first" in lab.api.sends("PUT", tenant, "sso", 409, **another)["detail"]
    lab.api.sends("DELETE", tenant, "sso")
    assert (world.get(name, "identity-provider/instances"), lab.api.drift(tenant)) == ([], [])
    assert not [flow for flow in world.get(name, "authentication/flows") if flow["alias"].startswith("sso")]


def test_a_certificate_that_is_about_to_expire_is_shown_and_alerts_once(deploy, tmp_path, world):
    operators = an_address()
    lab = deploy(Product(tmp_path, ""), alert_email=operators)
    api, tenant = lab.api, lab.api.provision()
    expired, expiring, renewed = (saml_metadata(timedelta(days=days)) for days in (-1, 10, 400))

    assert "expired on" in api.sends("PUT", tenant, "sso", 422, protocol="saml", metadata=expired)["errors"]["metadata"]
    reply = api.sends("PUT", tenant, "sso", protocol="saml", metadata=expiring)
    assert (api.drift(tenant), api.drift(tenant)) == ([], [])
    lab.settle()

    assert reply["values"]["acs_url"] == f"{api.connection(tenant)['issuer']}/broker/sso/endpoint"
    assert "needs a new certificate" in "".join(mail["Subject"] for mail in world.mail_to(operators))
    assert len(world.mail_to(operators)) == 1
    assert "Upload new metadata" in lab.browser("viewer").get(f"/tenants/{tenant['subdomain']}").text
    api.sends("PUT", tenant, "sso", protocol="saml", metadata=renewed)
    config = world.get(tenant["subdomain"], "identity-provider/instances/sso")["config"]
    assert config["signingCertificate"] == re.search("<X509Certificate>(.*)</X509C", renewed)[1]
    assert api.get(f"/api/tenants/{tenant['subdomain']}/sso").json()["warning"] is None
