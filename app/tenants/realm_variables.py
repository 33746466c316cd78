"""Whether the values that an order gives the realm file's variables fit into Keycloak. No I/O."""

from collections.abc import Collection, Mapping
from uuid import UUID

from app.blueprint.model import Blueprint
from app.blueprint.tenant_file import variables_for
from app.keycloak.realm_file.cleaning import REALM_NAME
from app.keycloak.realm_file.faults import LONGEST, limited_texts
from app.keycloak.realm_file.for_tenant import Variable, filled_text

_texts_by_digest: dict[str, list[tuple[str, str]]] = {}  # an import checks thousands of rows against one file


def too_long(
    blueprint: Blueprint, values: Mapping[str, str | None], among: Collection[str] | None = None
) -> dict[str, str]:
    """Returns an error for each field of an order that makes a value in the realm longer than Keycloak allows.

    `values` is the whole order, as `Order.flat` has it. Where several fields go into one value, the error is given to
    the one that adds most. With `among`, only those fields can get one.
    """
    errors = {}
    for key, text in _limited_texts(blueprint):
        if (length := _length(blueprint, values, key, text)) <= LONGEST:
            continue
        names = [name for name in values if among is None or name in among]
        without = {name: _length(blueprint, {**values, name: ""}, key, text) for name in names}
        name = min(without, key=without.__getitem__, default="")
        if name and without[name] < length:
            errors[name] = _sentence(key, length)
    return errors


def _sentence(key: str, length: int) -> str:
    if key.endswith(("Uris", "Origins", "Url")):
        where, note = "an address", " In an address, a character such as é counts as six."
    else:
        where, note = f"a {'description' if key == 'description' else 'name'}", ""
    return (
        f"Is too long. It goes into {where} in the realm, which would have {length} characters, "
        f"and Keycloak allows {LONGEST}.{note}"
    )


def _length(blueprint: Blueprint, values: Mapping[str, str | None], key: str, text: str) -> int:
    subdomain = values.get("subdomain") or ""
    known = {
        **values,
        "tenant_id": str(UUID(int=0)),
        "app_url": blueprint.address(subdomain=subdomain),
        "base_domain": blueprint.base_domain,
        "product_name": blueprint.product_name,
        "language": values.get("language") or next(iter(blueprint.mail.language_names)),
    }
    variables = variables_for(blueprint, lambda name: known.get(name) or "")
    return len(filled_text(key, text, variables | {REALM_NAME: Variable(subdomain, subdomain)}))


def _limited_texts(blueprint: Blueprint) -> list[tuple[str, str]]:
    if blueprint.digest not in _texts_by_digest:
        exports = [blueprint.realm.file.realm, *(each.fragment.realm for each in blueprint.overlays)]
        _texts_by_digest[blueprint.digest] = list(dict.fromkeys(limited_texts(exports)))
    return _texts_by_digest[blueprint.digest]
