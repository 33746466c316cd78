"""The parts of a tenant that a blueprint can leave out."""

from collections.abc import Collection
from enum import StrEnum


class Part(StrEnum):
    """An optional part of a tenant."""

    BILLING = "billing"
    SHARED_OWNERS = "shared_owners"
    COMPANY = "company_and_branch"
    ERP = "erp"
    ZATCA = "erp.zatca"
    IMPORTS = "erp.imports"
    SEED = "erp.seed"
    WEB = "clients.web"
    MOBILE = "clients.mobile"
    TEMPLATE = "realm.template"
    LISTENERS = "realm.event_listeners"
    EVENTS = "realm.event_expiry_days"
    LOGIN = "realm.login"
    HEADERS = "realm.headers"
    THEMES = "realm.themes"
    ROLES = "realm.roles"
    # These follow from the others.
    A_CLIENT = "a client"
    COMPANY_ROWS = "company's rows"
    MIGRATION = "legacy migration"


# A tenant that exists neither gains nor loses these: its money, passwords and data depend on them.
FIXED = frozenset({Part.BILLING, Part.SHARED_OWNERS, Part.COMPANY, Part.ERP})
# A tenant that has had one of these goes on being checked for it, so that what it gave can be taken back.
_TAKEN_BACK = frozenset({Part.TEMPLATE, Part.LOGIN, Part.HEADERS, Part.THEMES})
_DERIVED = frozenset({Part.A_CLIENT, Part.COMPANY_ROWS, Part.MIGRATION})
DEFAULT = frozenset(Part) - _DERIVED - {Part.TEMPLATE}


def in_force(blueprint: Collection[str], built_with: Collection[str]) -> frozenset[str]:
    parts = {"", *(set(blueprint) - FIXED), *((FIXED | _TAKEN_BACK) & set(built_with))}
    if Part.ERP not in parts:
        parts -= {Part.ZATCA, Part.IMPORTS, Part.SEED}
    derived = {
        Part.A_CLIENT: not parts.isdisjoint({Part.WEB, Part.MOBILE}),
        Part.COMPANY_ROWS: parts >= {Part.ERP, Part.COMPANY},
        Part.MIGRATION: parts >= {Part.ERP, Part.COMPANY, Part.ROLES},
    }
    return frozenset(parts | {part for part, follows in derived.items() if follows})
