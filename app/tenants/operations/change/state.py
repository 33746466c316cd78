"""What change-tenant's steps know."""

from dataclasses import replace
from functools import cached_property

from app.blueprint.parts import Part
from app.keycloak.realm_file.contents import CONFIGURATION
from app.keycloak.users import User
from app.saga.run import Json
from app.saga.state import Value
from app.tenants.operations.change.successor import Successor
from app.tenants.provision.existing import ExistingTenant
from app.tenants.provision.owner_account import SharedOwnerAccount

REPLACES_INVOICE = "replaces_invoice"  # an input of a change of package during a trial


class ChangeState(ExistingTenant):
    """The state of change-tenant. Its values are those of the new spec, and `before` has those of the old one."""

    former = Value[Json]()  # the values that change, as they were
    had = Value[Json]()  # what the new owner had before, in the shared realm

    # Added by steps.
    next_user_id = Value[str | None]()
    next_shared_id = Value[str | None]()

    @property
    def may_lose_data(self) -> bool:
        return bool(self.all_values.get("may_lose_data"))

    @property
    def realm_source(self) -> str:
        return CONFIGURATION if self.before.has_realm_layers else super().realm_source

    def changes(self, *names: str) -> bool:
        return not self.former.keys().isdisjoint(names)

    def corrects_owner(self, *names: str) -> bool:
        """True if one of these values changes, and the owner stays the same person."""
        return self.changes(*names) and not self.changes("owner_email")

    @cached_property
    def before(self) -> ExistingTenant:
        state = ExistingTenant(None, self.engine, self.all_values | self.former)
        state.inventory, state.realm = self.inventory, self.realm  # which knows where a renamed realm is
        return state

    @property
    def new_faults(self) -> list[str]:
        """The mistakes in the tenant's merged layers that this change would bring."""
        known = self.before.layered.faults()
        return [each for each in self.layered.faults() if each not in known]

    @property
    def next_shared(self) -> SharedOwnerAccount:
        """Returns the next owner's account in the shared realm.

        Like `next_local`, it enters the inventory only when the change is recorded.
        """
        return replace(self.shared_account, fact="next_shared_id", known_id=self.next_shared_id, slot=None)

    @property
    def next_local(self) -> Successor:
        who = (self.realm, self.owner_email, self.owner_name, self.owner_account.extra)
        shared = self.next_shared if self.has(Part.SHARED_OWNERS) else None
        return Successor(*who, fact="next_user_id", known_id=self.next_user_id, shared=shared)

    @property
    def next_with_password(self) -> User:
        return self.next_shared if self.has(Part.SHARED_OWNERS) else self.next_local
