"""What a migration would create, and which rows need a decision first. No I/O."""

import dataclasses
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from app import parsing
from app.erp.identities import plain
from app.erp.legacy import Legacy, Person, Unit
from app.keycloak.groups import group_name
from app.saga.run import Json

NO_ADDRESS = "none"  # as a decision: the account gets a user name only


@dataclass(frozen=True)
class PlannedGroup:
    """A group that a migration would create for a company or a branch."""

    id: str
    name: str
    parent: str | None  # the company's group, for a branch
    name_en: str | None
    name_ar: str | None


@dataclass(frozen=True)
class Account:
    """An account that a migration would create for a legacy user."""

    erp_id: str
    old_id: str | None
    email: str | None
    name: str
    groups: list[str]  # paths
    is_admin: bool
    enabled: bool


@dataclass(frozen=True)
class Question:
    """A problem with a user's e-mail address or name, which an operator must decide."""

    user_id: str
    name: str | None
    email: str | None
    field: str
    problem: str


@dataclass(frozen=True)
class Plan:
    """What a migration would create and rewrite, and what stands in its way."""

    groups: list[PlannedGroup]
    accounts: list[Account]
    questions: list[Question]
    obstacles: list[str]  # what must be fixed in the database itself
    columns: list[str]  # those that will be rewritten
    left: list[str] = dataclasses.field(default_factory=list)  # those that seem to name users too, and will not


def plan(legacy: Legacy, decisions: Mapping[str, Json], taken: Collection[str]) -> Plan:
    """Plans the groups and accounts for a legacy database.

    `decisions` gives, by user id, an `email` or a `name` to use in Keycloak. `taken` are group names already in use.
    """
    companies = _groups(legacy.companies, None, taken)
    branches = [
        group
        for company in companies
        for group in _groups(
            [branch for branch in legacy.branches if branch.company_id == company.id], company.name, ()
        )
    ]
    company_paths = {group.id: f"/{group.name}" for group in companies}
    branch_paths = {group.id: f"/{group.parent}/{group.name}" for group in branches}
    accounts, questions = [], []
    for person in legacy.people:
        email, name, asked = _details(person, decisions.get(person.id, {}))
        paths = [company_paths.get(person.company_id or ""), branch_paths.get(person.branch_id or "")]
        groups = [path for path in paths if path]
        accounts.append(Account(person.id, person.identity_id, email, name, groups, person.is_admin, person.is_active))
        questions += asked
    addresses = Counter(account.email for account in accounts if account.email)
    questions += [
        Question(
            person.id, person.name, person.email, "email", f"Another user has {account.email} too, if case is ignored."
        )
        for person, account in zip(legacy.people, accounts, strict=True)
        if addresses[account.email or ""] > 1
    ]
    columns = [str(column) for column in legacy.columns]
    return Plan([*companies, *branches], accounts, questions, _obstacles(legacy), columns)


def _groups(units: list[Unit], parent: str | None, taken: Collection[str]) -> list[PlannedGroup]:
    """Plans a group for each company or branch. Siblings with the same name are told apart by a number."""
    used, groups = set(taken), []
    for unit in units:
        words = (unit.name_en or "").split() or (unit.name_ar or "").split() or [unit.id]
        base = group_name(" ".join(words))[:200]
        name, number = base, 2
        while name in used:
            name, number = f"{base} ({number})", number + 1
        used.add(name)
        groups.append(
            PlannedGroup(unit.id, name, parent, *(text and text[:255] for text in (unit.name_en, unit.name_ar)))
        )
    return groups


def _details(person: Person, decided: Json) -> tuple[str | None, str, list[Question]]:
    email, name, problems = None, "", {}
    try:
        written = parsing.line(decided.get("email", person.email), 500)
        if "email" not in decided and not written:
            problems["email"] = "Has no e-mail address."
        elif written and not ("email" in decided and written.lower() == NO_ADDRESS):
            email = parsing.email(written)
    except ValueError as error:
        problems["email"] = f"Keycloak would refuse this address. {error}"
    try:
        name = parsing.line(decided.get("name", person.name), 255)
    except ValueError as error:
        problems["name"] = f"Keycloak would refuse this name. {error}"
    return email, name, [Question(person.id, person.name, person.email, *problem) for problem in problems.items()]


def _obstacles(legacy: Legacy) -> list[str]:
    times = Counter(plain(person.identity_id) for person in legacy.people if person.identity_id)
    shared = [old for old in times if times[old] > 1]
    filtered = dict.fromkeys([*legacy.hidden, *(column.table_name for column in legacy.columns if column.is_filtered)])
    return [
        *(
            f"Row security hides rows of {table} from Tenantry’s role. For the time of the migration: "
            f"ALTER TABLE {table} NO FORCE ROW LEVEL SECURITY."
            for table in filtered
        ),
        *(
            f"Tenantry’s role does not own {table}."
            for table in dict.fromkeys(c.table_name for c in legacy.columns if not c.is_ours)
        ),
        *([] if legacy.companies or filtered else ["The table companies is empty."]),
        *(f"Several users have the identity_id {old}, so their rows cannot be told apart." for old in shared[:10]),
        *(f"{c} is of type {c.type}, which cannot hold a UUID." for c in legacy.columns if not c.fits),
    ]
