"""The resources that let people sign in to a restored realm."""

from dataclasses import dataclass, field

from app.archives.store import STORE
from app.keycloak.admin import KEYCLOAK, SHARED_KEYCLOAK
from app.keycloak.copying.reading import LOST_CREDENTIALS
from app.keycloak.users import IdentityLink, LinkNotSent, User
from app.messaging.smtp import SMTP
from app.saga.commit import Commit
from app.saga.resource import Resource
from app.saga.run import NOTE, Json
from app.tenants import records
from app.tenants.operations.restore.state import FromBackup, RestoreState
from app.tenants.provision.owner_account import PasswordLink
from app.wording import some_of


@dataclass(frozen=True)
class OwnerLink(Resource):
    """The link from the owner's restored account to their shared one, which may have been created anew."""

    needs = (KEYCLOAK, SHARED_KEYCLOAK)

    t: RestoreState = field(repr=False)

    def describe(self) -> str:
        return f"The link from {self.t.owner_email} to their shared account"

    async def ensure(self) -> Json:
        if await self.t.owner_account.by_id():
            await IdentityLink(self.t.realm, self.t.owner_account, self.t.shared_account).ensure()
        return {}

    async def record(self, tx: Commit) -> Json:
        await records.add_facts(tx.db, self.t.id, {"shared_account_id": self.t.shared_account.account_id})
        return {}


class PasswordLinks(FromBackup):
    """A link to set a password, for each enabled user whose password the backup lacks."""

    calls = (STORE, KEYCLOAK, SMTP)
    is_irreversible = True

    def describe(self) -> str:
        return "A link to set a password for each user who had one"

    async def ensure(self) -> Json:
        t, left_out = self.t, []
        async for user in (await t.open_backup()).users():
            if "password" in user.get(LOST_CREDENTIALS, ()) and user["enabled"] and not await self._send(user):
                left_out.append(user["username"])
        note = f"These users have no password, and no link could be mailed to them: {some_of(left_out)}."
        return {NOTE + "links": note} if left_out else {}

    async def _send(self, user: Json) -> bool:
        if not user.get("email"):
            return False
        account = User(self.t.realm, user["email"], "", known_id=user["id"])
        try:
            await PasswordLink(self.t.services, account, self.t.app_url, occasion=str(self.t.run.id)).ensure()
        except LinkNotSent:
            await self.t.services.mailer.probe()  # An outage is not this address's fault.
            return False
        return True
