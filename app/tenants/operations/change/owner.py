"""Hands a tenant from one owner to the next. An undo takes from the next only what they did not have before."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from app.blueprint.parts import Part
from app.keycloak.admin import KEYCLOAK, Api
from app.keycloak.base import MARK, OwnedResource, attribute, first
from app.keycloak.groups import Group, Role
from app.keycloak.leftovers import given_to_owner
from app.keycloak.users import Membership
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import NOTE, Json
from app.tenants.operations.change.state import ChangeState
from app.tenants.platform import OWNERS_REALM
from app.tenants.provision.users import as_owner
from app.wording import some_of

_NEXT_OWNER = "realm/next-owner"  # in the inventory while a change of owner can be undone


@dataclass(frozen=True)
class _OfOwners(Resource):
    t: ChangeState = field(repr=False)

    @property
    def needs(self) -> tuple[str, ...]:
        return KEYCLOAK, *self.t.next_with_password.needs


async def _holdings(realm: Api, account: Json) -> Json:
    user = realm.at("users", account["id"])
    return {
        "groups": [each["id"] for each in await user.get("groups", max=1000)],
        "roles": [each["id"] for each in await user.get("role-mappings", "realm")],
        "link": first(await user.get("federated-identity"), identityProvider=OWNERS_REALM),
    }


class NewOwnerSnapshot(_OfOwners):
    """A snapshot of what the new owner already has.

    It is a step of its own, so that the facts are committed before anything changes them.
    """

    def describe(self) -> str:
        return f"What {self.t.owner_email} has already"

    async def ensure(self) -> Json:
        t = self.t
        await t.own_realm.existing()
        is_known = t.has(Part.SHARED_OWNERS) and await t.next_shared.find()
        shared = await t.next_shared.existing() if is_known else None  # refuses an unproven address
        await t.next_local.theirs()  # refuses someone else's account before anything is changed
        is_member = bool(shared and await Membership(t.owners_realm, t.next_shared, t.owners_group).find())
        return {"had": {"shared": bool(shared), "tie": is_member}}


class NewOwnerSharedAccount(_OfOwners):
    """The new owner's account in the shared realm, as a member of the tenant's group."""

    needs_undo = True

    def describe(self) -> str:
        return f"{self.t.next_shared.describe()}, tied to this tenant"

    async def ensure(self) -> Json:
        t = self.t
        await t.owners_group.ensure()
        async with t.services.lock(f"owner:{t.owner_email}"):
            facts = await t.next_shared.ensure()
            await Membership(t.owners_realm, t.next_shared, t.owners_group).ensure()
        return facts

    async def remove(self) -> None:
        t, realm = self.t, self.t.owners_realm
        async with t.services.lock(f"owner:{t.owner_email}"):
            account, group = await t.next_shared.find(), await t.owners_group.ours()
            if account is None or account["id"] == t.shared_account.account_id:  # the owner has moved to this address
                return
            if group and not t.had["tie"]:
                await realm.delete("users", account["id"], "groups", group["id"])
            # A former owner's account has the same mark. Its user name, which nobody can edit, is another address.
            is_made_for_this = attribute(account, MARK) == t.tenant_id and t.next_shared.is_named_for_address(account)
            if (
                is_made_for_this
                and not t.had["shared"]
                and not await realm.get("users", account["id"], "groups", max=1)
            ):
                await realm.delete("users", account["id"])

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, f"The tie of {self.t.owner_email} to this tenant")]


class NewOwnerAccount(_OfOwners):
    """The new owner's account in the tenant's realm, with an owner's rights.

    The tenant can create an account at the address at any time, so the account is recorded when it is first used. The
    record has its id, and what it held before. The latter is None only if this run created the account.
    """

    needs_undo = True

    def describe(self) -> str:
        return f"{self.t.next_local.describe()}, with an owner’s rights"

    async def ensure(self) -> Json:
        t = self.t
        await t.own_realm.existing()
        account, is_new = await t.next_local.get_or_create()
        if self._record.get("account") != account["id"]:
            had = None if is_new else t.had.get("local") or await _holdings(t.realm, account)
            record = {"run": str(t.run.id), "account": account["id"], "had": had}
            t.inventory.note(_NEXT_OWNER, t.next_local.describe(), None, record)
            async with t.engine.transaction() as tx:  # at once, because an attempt that fails stores nothing
                await t.store_memory(tx)
        facts: Json = {}
        for resource in as_owner(t, replace(t.next_local, known_id=account["id"]), t.next_shared):
            facts |= await resource.ensure()
        return facts

    async def remove(self) -> None:
        if record := await self._to_undo():
            user = self.t.realm.at("users", record["account"])
            await (user.delete() if record["had"] is None else self._take_back(user, record["had"]))
        self.t.inventory.drop(_NEXT_OWNER)

    async def preview_undo(self) -> list[Consequence]:
        if not (record := await self._to_undo()):
            return []
        what = "The rights that were added for" if record["had"] else "The account of"
        return [Consequence(Fate.REMOVED, f"{what} {self.t.owner_email} in realm {self.t.realm_name}")]

    @property
    def _record(self) -> Json:
        entry = self.t.inventory.entries.get(_NEXT_OWNER)
        return entry.applied if entry and entry.applied["run"] == str(self.t.run.id) else {}

    async def _to_undo(self) -> Json:
        """Returns the record to undo, which is empty if this run has changed no account that still exists."""
        if not await self.t.own_realm.ours():
            return {}
        record = self._record or await self._of_earlier_release()
        return record if record and await self.t.realm.find("users", record["account"]) else {}

    async def _of_earlier_release(self) -> Json:
        """Rebuilds the record for a run of an earlier release, which noted the account in an earlier step.

        An account that such a run created cannot have a password yet.
        """
        t = self.t
        if "local" not in t.had or not (account := await t.next_local.find()):
            return {}
        is_ours = t.next_user_id and not await t.realm.get("users", account["id"], "credentials")
        return {"account": account["id"], "had": t.had["local"]} if t.had["local"] or is_ours else {}

    async def _take_back(self, user: Api, had: Json) -> None:
        now = await _holdings(self.t.realm, await user.get())
        for group in set(now["groups"]) - set(had["groups"]):
            await user.delete("groups", group)
        if roles := [each for each in await user.get("role-mappings", "realm") if each["id"] not in had["roles"]]:
            await user.delete("role-mappings", "realm", body=roles)
        if now["link"] != had["link"]:
            await user.delete("federated-identity", OWNERS_REALM)
        if had["link"]:
            await user.post("federated-identity", OWNERS_REALM, body=had["link"])
        await user.post("logout", body=None)


class FormerOwnerRevocation(_OfOwners):
    """The removal of the former owner's admin rights and sessions.

    The account stays, with its id, so that what they wrote is still theirs.
    """

    def describe(self) -> str:
        return f"{self.t.before.owner_email} has no admin rights, and no session"

    async def ensure(self) -> Json:
        t, before = self.t, self.t.before
        await t.own_realm.existing()
        if (
            t.has(Part.SHARED_OWNERS)
            and (shared := await before.shared_account.by_id())
            and shared["id"] != t.next_shared_id
        ):
            await t.owners_realm.delete("users", shared["id"], "groups", (await t.owners_group.existing())["id"])
        account = await before.owner_account.by_id()
        if account is None or account["id"] == t.next_user_id:  # then only the address has changed
            return {}
        if left := await self._withdraw(t.realm.at("users", account["id"])):
            note = f"{before.owner_email} still has {some_of(left)}, through a group or role that the tenant made."
            return {NOTE + "former": note}
        return {}

    async def _withdraw(self, user: Api) -> list[str]:
        """Removes the user's admin rights, and returns those that are left."""
        realm, owners = self.t.realm, self.t.blueprint.realm
        groups = await self._owners("group", "groups", [Group.at(realm, path) for path in owners.owners_escaped_paths])
        roles = await self._owners("role", "roles-by-id", [Role(realm, name) for name in owners.owner_roles])
        admin_roles = {role["name"] for role in roles}
        [management] = await realm.get("clients", clientId="realm-management")
        for group in groups:
            admin_roles |= set(group.get("realmRoles", ()))
            await user.delete("groups", group["id"])
        containers = (("realm",), ("clients", management["id"]))

        async def rights(container: tuple[str, ...], *how: str) -> list[Json]:
            held = await user.get("role-mappings", *container, *how)
            return [role for role in held if role["clientRole"] or role["name"] in admin_roles]

        for container in containers:
            if direct := await rights(container):
                await user.delete("role-mappings", *container, body=direct)
        await user.post("logout", body=None)
        return [role["name"] for container in containers for role in await rights(container, "composite")]

    async def _owners(self, kind: str, collection: str, wanted: Sequence[OwnedResource]) -> list[Json]:
        """Returns an owner's groups or roles, under their current names.

        They are those that the blueprint gives an owner, and those that an earlier blueprint gave.
        """
        given = [each for key, each in given_to_owner(self.t.inventory).items() if f"/owner/{kind}:" in key]
        ids = {*given, *[(await each.ours() or {}).get("id") for each in wanted]}
        return [found for each in ids if each and (found := await self.t.realm.find(collection, each))]


class OwnerAddressUpdate(_OfOwners):
    """The new e-mail address on the owner's account in the tenant's realm.

    An account that was found by its link has a former address, which may pass to someone else.
    """

    def describe(self) -> str:
        return f"The owner’s account in realm {self.t.realm.name} has the address {self.t.owner_email}"

    async def ensure(self) -> Json:
        local = self.t.next_local
        if not await local.by_address() and (account := await local.by_id()):
            await self.t.realm.put("users", account["id"], body=account | {"email": local.email, "emailVerified": True})
        return {}


class OwnerInventoryEntries(_OfOwners):
    """The inventory entries that make drift checks expect the new owner."""

    def describe(self) -> str:
        return f"{self.t.owner_email} is the owner whom checks look for"

    async def ensure(self) -> Json:
        t = self.t
        t.inventory.drop(_NEXT_OWNER)
        t.inventory.drop("realm/owner")
        t.inventory.note("realm/owner", t.next_local.describe(), t.next_user_id, {"email": t.owner_email})
        if t.has(Part.SHARED_OWNERS):
            applied = {"proven": t.owner_email, "made": bool(attribute(await t.next_shared.find() or {}, MARK))}
            t.inventory.drop("shared/owner")
            t.inventory.note("shared/owner", t.next_shared.describe(), t.next_shared_id, applied)
        return {}
