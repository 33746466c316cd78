"""How layers are merged, split into edits and checked. None of it needs a server."""

import copy

import pytest
from click.testing import CliRunner

from app.blueprint.loading import load_blueprint
from app.cli import main
from app.keycloak.realm_file import merging
from app.keycloak.realm_file.edits import Edit, Verb, edits_of
from app.tenants import hosts
from app.tenants.overrides import Override
from tests.support.products import Product


def web(**values):
    return {"clients": [{"clientId": "web"} | values]}


def logout(*addresses):
    return web(attributes={"post.logout.redirect.uris": "##".join(addresses)})


def flow(*names):
    return {"authenticationFlows": [{"alias": "f", "authenticationExecutions": [{"authenticator": n} for n in names]}]}


def role(tier):
    return {"roles": {"realm": [{"name": "r", "attributes": {"tier": [tier]}}]}}


MERGES = [
    ({"a": 1, "b": 2}, {"b": 3}, {"a": 1, "b": 3}),
    (web(redirectUris=["a"], name="Web"), web(redirectUris=["b", "a"]), web(redirectUris=["a", "b"], name="Web")),
    (web(), {"clients": [{"clientId": "api"}]}, {"clients": [{"clientId": "web"}, {"clientId": "api"}]}),
    (web(attributes={"a": "1"}), web(attributes={"b": "2"}), web(attributes={"a": "1", "b": "2"})),
    (logout("a"), logout("b"), logout("a", "b")),
    (flow("one", "two"), flow("three"), flow("three")),
    (role("silver"), role("gold"), role("gold")),
    (
        web(optionalClientScopes=["phone"]),
        web(defaultClientScopes=["phone"]),
        web(optionalClientScopes=[], defaultClientScopes=["phone"]),
    ),
]


@pytest.mark.parametrize(("below", "fragment", "expected"), MERGES)
def test_a_fragment_gives_the_same_whether_it_is_merged_or_applied_as_edits(below, fragment, expected):
    merged, edited, rebuilt = copy.deepcopy(below), copy.deepcopy(below), {}

    merging.merge(merged, fragment)
    for edit in edits_of(fragment, below):
        edit.apply(edited)
        merging.merge(rebuilt, edit.as_fragment())

    assert (merged, edited, rebuilt) == (expected, expected, fragment)


def test_an_edit_does_not_bring_back_a_client_that_has_left_the_blueprint():
    export = {"clients": [{"clientId": "api"}]}

    Edit(["clients", {"clientId": "web"}, "attributes", "a"], Verb.SET, "1").apply(export)

    assert export == {"clients": [{"clientId": "api"}]}


@pytest.mark.parametrize(
    ("key", "is_left"),
    [
        ("realm/role:sales", True),
        ("realm/group:team/role:sales", True),
        ("realm/group:team/has:role:sales", True),
        ("realm/role:sales/has:role:other", True),
        ("realm/role:sales-lead", False),
        ("realm/client:api/role:sales", False),
        ("realm/group:team/has:client:api%2Frole:sales", False),
    ],
)
def test_a_resource_that_stays_deleted_takes_only_what_needs_it_along(key, is_left):
    assert Override.unmanaged("realm/role:sales", "Role sales", True, []).leaves_alone(key) == is_left


@pytest.mark.parametrize(
    ("typed", "host"),
    [
        (" App.Customer.com. ", "app.customer.com"),
        ("https://app.customer.com:8443/login?x", "app.customer.com"),
        ("bücher.example", "xn--bcher-kva.example"),
        *((typed, None) for typed in ("", "*.a.com", "localhost", "10.0.0.1", "[::1]", "a b.com", "a..com", "-a.com")),
    ],
)
def test_a_host_is_read_as_it_is_typed_or_pasted(typed, host):
    if host:
        assert hosts.parse(typed) == host
    else:
        with pytest.raises(ValueError, match=r"Must be|Is required"):
            hosts.parse(typed)


BASE = """
[realm]
template = "realm.json"
roles = ["clerk"]
[features]
seats = 10
[[fields]]
name = "plan"
label = "Plan"
choices = ["small", "large"]
[[fields]]
name = "region"
label = "Region"
"""
LARGE = 'name = "large"\nwhen = { plan = "large" }\n'


def check(tmp_path, *overlays, **files):
    product = Product(tmp_path, BASE + "".join(f"[[overlays]]\n{each}\n" for each in overlays))
    for name, content in ({"realm": web() | {"accessTokenLifespan": 300}} | files).items():
        product.write(f"{name}.json", content)
    return CliRunner().invoke(main, ["check", str(product.path)])


@pytest.mark.parametrize(
    ("overlay", "fragment", "said"),
    [
        ('name = "x"\nwhen = { plan = "larg" }', {}, "larg is none of the choices of plan"),
        ('name = "x"\nwhen = { tier = "large" }', {}, "tier is none of: package, cell, plan, region"),
        ('name = "x"\nwhen = { package = "gold" }', {}, "has no package gold"),
        ('name = "core"\nwhen = { plan = "large" }', {}, "Choose another"),
        (LARGE + "features = { seat = 5 }", {}, "has no seat. There are: seats"),
        (LARGE + "features = { seats = true }", {}, "seats must be a number"),
        (LARGE + 'migrations = { command = ["true"] }', {}, "need a [database] section"),
        (LARGE + 'realm = "x.json"', {"groups": [{"name": "g", "realmRoles": ["boss"]}]}, "needs role boss"),
        (LARGE + 'realm = "x.json"', {"roles": {"realm": [{"name": "clerk", "description": "A"}]}}, "but not changed"),
        (LARGE + 'realm = "x.json"', web(protocolMappers=[{"name": "m"}]), "protocolMapper: is missing"),
        (LARGE + 'realm = "x.json"', web(rootUrl="${NOPE}"), "${NOPE} has no value"),
        (LARGE + 'realm = "x.json"', {"localizationTexts": {"en": {"a": "b"}}}, "only the blueprint’s own realm file"),
        (LARGE + 'realm = "x.json"', {"clients": {"clientId": "web"}}, "clients: must be a list"),
        (LARGE + 'realm = "x.json"', {"clientId": "web"}, "the export of one client"),
        (LARGE + 'realm = "x.json"', {"ssoSessionIdleTimeout": "8h"}, "must be a whole number"),
        (LARGE + 'realm = "x.json"', {"attributes": {"a": float("nan")}}, "not a finite number"),
    ],
)
def test_check_names_what_is_wrong_with_an_overlay(tmp_path, overlay, fragment, said):
    result = check(tmp_path, overlay, x=fragment)

    assert (result.exit_code, said in result.output) == (1, True), result.output


def test_check_names_an_address_that_belongs_to_one_tenant(tmp_path):
    result = check(tmp_path, LARGE + 'realm = "x.json"', x=web(redirectUris=["https://acme.example.com/callback"]))

    assert "large has https://acme.example.com, which could be one tenant’s" in result.output, result.output


def test_check_names_the_conflicts_of_overlays_that_one_tenant_can_have(tmp_path):
    result = check(
        tmp_path,
        LARGE + 'realm = "large.json"\nfeatures = { seats = 500 }',
        'name = "small"\nwhen = { plan = "small" }\nfeatures = { seats = 5 }',
        'name = "large-eu"\nwhen = { plan = "large", region = ["eu"] }\nrealm = "eu.json"\nfeatures = { seats = 99 }',
        large={"accessTokenLifespan": 900, "roles": {"realm": [{"name": "auditor"}]}},
        eu={"accessTokenLifespan": 60, "groups": [{"name": "audit", "realmRoles": ["auditor", "clerk"]}]},
    )

    both = "Conflict: a tenant can have the overlays large and large-eu, and large-eu wins."
    assert result.exit_code == 0, result.output
    assert "large replaces a value of the blueprint’s. Realm settings: accessTokenLifespan is 900" in result.output
    assert [line for line in result.output.splitlines() if "Conflict" in line] == [
        f"{both} Realm settings: accessTokenLifespan is 60, in place of 900.",
        f"{both} The feature seats is 99, in place of 500.",
    ]


def test_a_blueprint_without_the_new_keys_keeps_its_version():
    assert load_blueprint().version == "6df00a0"
