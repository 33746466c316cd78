"""The link from the owner's row in the ERP to the owner's account in Keycloak."""

from dataclasses import dataclass

from app.erp.identities import Identity, identity_of, rewrite
from app.erp.server import ERP_SERVER, Login
from app.keycloak.admin import KEYCLOAK
from app.keycloak.users import User
from app.saga.resource import Difference, Resource
from app.saga.run import Json
from app.tenants.erp.saga import ERP_OWNER


@dataclass(frozen=True)
class ErpOwnerLink(Resource):
    """The link from the owner's row in the ERP to the owner's current account.

    An account that was recreated has a new id. A row that names anyone else is the tenant's business.
    """

    needs = (KEYCLOAK, ERP_SERVER)

    login: Login
    erp_id: str
    account: User

    @property
    def stable_key(self) -> str:
        return ERP_OWNER

    def describe(self) -> str:
        return f"The ERP’s link to the account of {self.account.email}"

    async def compare(self) -> list[Difference]:
        if await self._due() is None:
            return []
        sentence = f"The ERP’s row for {self.account.email} still points to a former account."
        return [Difference(self.describe(), "", "the present account", "a former one", sentence=sentence)]

    async def ensure(self) -> Json:
        if change := await self._due():
            await rewrite(self.login, [change])
            await self._due()
        return {}

    async def _due(self) -> Identity | None:
        inventory, account = self.account.realm.inventory, await self.account.find()
        known = await identity_of(self.login, self.erp_id) if account else None
        if account and known == account["id"]:
            inventory.note(ERP_OWNER, self.describe(), known, {})
        elif account and known and known in (self.erp_id, inventory.id_of(ERP_OWNER)):
            return Identity(self.erp_id, known, account["id"])
        return None
