"""Setting up and removing a tenant's own single sign-on."""

import json
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

from app import parsing
from app.access.roles import Permission
from app.blueprint.model import Blueprint
from app.keycloak import provider_metadata
from app.keycloak.provider_metadata import Metadata
from app.keycloak.realm_file.model import RealmResource, ResourceType
from app.saga.errors import Invalid, Refused
from app.saga.run import Json
from app.saga.running.engine import Engine
from app.tenants import encryption, sso
from app.tenants.announcing import issuer_of
from app.tenants.operation import Field, Input, Operation, Preview
from app.tenants.operations.change import spec_change
from app.tenants.provision.state import TenantState
from app.tenants.records import TenantRecord
from app.tenants.spec import IN_SERVICE, Spec
from app.tenants.sso import Provider

_NAMES = ("protocol", "metadata", "client_id", "client_secret", "display_name")


def _fields(blueprint: Blueprint, spec: Spec) -> list[Field]:
    now = spec.sso
    stays = " Leave it empty to keep the present one." if now else ""
    document = "The provider’s SAML metadata, or its /.well-known/openid-configuration."
    return [
        Field("protocol", "Protocol", now.protocol if now else "oidc", True, sso.PROTOCOLS),
        Field(
            "display_name",
            "Text on the sign-in button",
            now.display_name if now else sso.DISPLAY_NAME,
        ),
        Field("client_id", "Client ID", now.client_id if now else None, hint="OpenID Connect needs it."),
        Field(
            "client_secret",
            "Client secret",
            input=Input.SECRET,
            hint="Empty keeps the present one." if now and now.client_id else "OpenID Connect needs it.",
        ),
        Field("metadata", "Metadata", required=not now, input=Input.DOCUMENT, hint=document + stays),
    ]


async def values_for_the_customer(engine: Engine, tenant: TenantRecord) -> Json:
    async with engine.db.connect() as db:
        return sso.values_for_the_customer(await issuer_of(db, engine.services, tenant.id))


async def _prepare(engine: Engine, tenant: TenantRecord, given: Json) -> Preview:
    t = TenantState(None, engine, tenant.spec.as_state())
    if (
        RealmResource(ResourceType.PROVIDER, sso.ALIAS).key in {each.key for each in t.layered.resources}
        and not tenant.spec.sso
    ):
        raise Refused(f"The blueprint or an override already gives this tenant an identity provider named {sso.ALIAS}.")
    provider, warning = _provider(t, tenant.spec.sso, given)
    lines = [
        f"The sign-in page offers “{provider.display_name}”, which signs people in "
        f"by {sso.PROTOCOLS[provider.protocol]} through the provider {provider.issuer}.",
        *filter(None, [warning]),
        "Anyone whom that provider signs in gets an account in this tenant, with the roles that new users get.",
        "Someone whose address already has an account must first open a link that is mailed to that address.",
    ]
    if provider.expiry:
        lines.append(provider.warning or f"Its certificate is valid until {provider.expiry.date()}.")
    return Preview(
        lines,
        inputs=spec_change.inputs_for(tenant, replace(tenant.spec, sso=provider)),
        reply={"values": (await values_for_the_customer(engine, tenant))[provider.protocol]},
    )


def _provider(t: TenantState, now: Provider | None, given: Json) -> tuple[Provider, str]:
    """Returns the provider that a request describes, and any warning. What the request leaves out stays as it is."""
    typed, errors = parsing.fields(_NAMES, _parse, given, "single sign-on")
    if errors:
        raise Invalid(errors)
    protocol, key = typed["protocol"], sso.key_for(t.services.derive_secret, t.tenant_id)
    if now and now.protocol == protocol and not typed["metadata"]:
        found = Metadata(now.issuer, now.config, now.expiry)
    else:
        found = parsing.field("metadata", partial(_read, protocol, t.services.addresses.public), typed)
    if now and (now.protocol, now.issuer) != (protocol, found.issuer):
        raise Refused(
            f"This tenant’s accounts are linked to {now.issuer}, and another provider could sign in as them. "
            "Remove the single sign-on first, which unlinks them."
        )
    expires_at = found.expires_at.isoformat() if found.expires_at else None
    name = typed["display_name"] or (now.display_name if now and "display_name" not in given else sso.DISPLAY_NAME)
    provider = Provider(protocol, found.issuer, name, found.config, expires_at=expires_at)
    if protocol == "saml":
        if errors := {name: "Is only for OpenID Connect." for name in ("client_id", "client_secret") if typed[name]}:
            raise Invalid(errors)
        return provider, found.warning
    kept = now.secret(key) if now and now.client_id == typed["client_id"] else None
    secret = typed["client_secret"] or kept
    if errors := {
        name: "Is required."
        for name, value in (("client_id", typed["client_id"]), ("client_secret", secret))
        if not value
    }:
        raise Invalid(errors)
    encrypted = now.encrypted_secret if now and secret == kept else encryption.encrypt(key, str(secret))
    return replace(provider, client_id=typed["client_id"], encrypted_secret=encrypted), found.warning


def _parse(name: str, value: object) -> str:
    if name == "metadata":
        if not isinstance(value, str | dict | None):
            raise ValueError("Must be the document itself.")
        return json.dumps(value) if isinstance(value, dict) else (value or "").strip()
    text = parsing.line(value, 1000 if name == "client_secret" else 200)
    if name == "protocol" and (text := parsing.code(text)) not in sso.PROTOCOLS:
        raise ValueError(f"Must be one of: {', '.join(sso.PROTOCOLS)}.")
    return text


def _read(protocol: str, keycloak_url: str, document: str) -> Metadata:
    """A provider at an http:// address is accepted only where Keycloak itself has one, as on a developer's machine."""
    found = provider_metadata.read(protocol, parsing.required(document), keycloak_url.startswith("http://"))
    if found.expires_at and found.expires_at < datetime.now(UTC):
        raise ValueError(f"Its certificate expired on {found.expires_at.date()}. Ask the customer for new metadata.")
    return found


async def _prepare_removal(engine: Engine, tenant: TenantRecord, given: Json) -> Preview:
    summary = [
        "Nobody can sign in through the customer’s provider any more, and its links to accounts are deleted.",
        "The accounts stay, and so do sessions that are open. Someone who has no password must set one.",
    ]
    return Preview(
        summary, inputs=spec_change.inputs_for(tenant, replace(tenant.spec, sso=None)) | {"may_lose_data": True}
    )


SET_UP = Operation(
    name="sso",
    route=("PUT", "sso"),
    saga=spec_change.saga_named("set-up-sso", "Set up single sign-on"),
    permission=Permission.ADMINISTER,
    stages=IN_SERVICE,
    fields=_fields,
    prepare=_prepare,
    add_details=spec_change.add_plan,
    shows=values_for_the_customer,
    label="Set up single sign-on",
    icon="key-round",
    title="Single sign-on for {}",
    description="The customer’s people sign in through their own company’s identity provider.",
    confirm_label="Save",
    has_button=False,
)
REMOVE = Operation(
    name="remove-sso",
    route=("DELETE", "sso"),
    saga=spec_change.saga_named("remove-sso", "Remove single sign-on"),
    permission=Permission.ADMINISTER,
    stages=IN_SERVICE,
    unless=lambda spec: None if spec.sso else "This tenant has no single sign-on of its own.",
    prepare=_prepare_removal,
    add_details=spec_change.add_plan,
    is_destructive=True,
    label="Remove single sign-on",
    icon="trash",
    title="Remove the single sign-on of {}",
    description="The customer’s identity provider is removed from the realm, with its links to accounts.",
    confirm_label="Remove single sign-on",
    has_button=False,
)
OPERATIONS = [SET_UP, REMOVE]
