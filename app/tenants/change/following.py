"""What takes its value from the order, and so follows a change of it."""

from dataclasses import dataclass, field

from app.blueprint.parts import Part
from app.erp.server import ERP_SERVER, Login
from app.keycloak.admin import KEYCLOAK
from app.keycloak.realm_file.applied import Applied
from app.keycloak.realm_file.model import RealmResource
from app.keycloak.realm_file.withdrawn import Withdrawn, withdrawn
from app.keycloak.realms import Settings
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import Json
from app.tenants.change.state import Changing
from app.tenants.provision.state import Provisioning

NAMES = ("company_name_en", "company_name_ar", "branch_name_en", "branch_name_ar")


def differing(one: Provisioning, other: Provisioning) -> list[RealmResource]:
    """The things of the realm file that `one` has and `other` lacks, or has with other values."""
    others = {each.key: each.values for each in other.contents().file.resources}
    return [each for each in one.contents().file.resources if others.get(each.key) != each.values]


@dataclass(frozen=True)
class RealmFollows(Resource):
    needs = (KEYCLOAK,)
    needs_undo = True

    t: Changing = field(repr=False)

    def describe(self) -> str:
        return f"The new values in realm {self.t.subdomain}"

    async def ensure(self) -> Json:
        return await _move(self.t.before, self.t)

    async def remove(self) -> None:
        await _move(self.t, self.t.before)

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, self.describe(), "The former ones come back.")]


async def _move(old: Provisioning, new: Provisioning) -> Json:
    realm, contents = await new.own_realm.existing(), new.contents()
    facts: Json = {}
    if realm.get("displayName") == old.company_name_en and "displayName" not in contents.file.realm:
        await Settings(new.realm, "The realm’s display name", {"displayName": new.company_name_en}).ensure()
    if new.has(Part.COMPANY) and new.run.state.get("company_id"):  # a migrated tenant's groups are its database's
        await new.company_group.ensure()
        await new.branch_group.ensure()
    changed, gone = {each.key for each in differing(new, old)}, {each.key for each in differing(old, new)}
    for thing in contents.resources:
        facts |= await Applied(contents, thing).ensure() if thing.key in changed else {}
    for each in withdrawn(contents, may_lose=False):
        facts |= await each.ensure() if isinstance(each, Withdrawn) and each.entry.key in gone else {}
    return facts


@dataclass(frozen=True)
class RowsFollow(Resource):
    needs = (ERP_SERVER,)
    needs_undo = True

    login: Login
    new: Provisioning = field(repr=False)
    old: Provisioning = field(repr=False)

    def describe(self) -> str:
        return "The new names in the company’s and the branch’s rows"

    async def ensure(self) -> Json:
        await self._write(self.new, self.old)
        return {}

    async def remove(self) -> None:
        await self._write(self.old, self.new)

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, self.describe(), "The former ones come back.")]

    async def _write(self, to: Provisioning, since: Provisioning) -> None:
        """Only what the change names: the tenant may have edited the rest."""
        async with self.login.raw() as db:
            for (table, column, row), value in _cells(to).items():
                if value != _cells(since)[table, column, row]:
                    await db.execute(f"UPDATE {table} SET {column} = $1 WHERE id::text = $2", value, row)


def _cells(t: Provisioning) -> dict[tuple[str, str, str], str | None]:
    return {
        ("companies", "name_en", t.company_id): t.company_name_en,
        ("companies", "name_ar", t.company_id): t.company_name_ar,
        ("branches", "name_en", t.branch_id): t.branch_name,
        ("branches", "name_ar", t.branch_id): t.branch_name_ar,
    }
