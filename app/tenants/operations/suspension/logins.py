"""The two steps by which a suspended tenant's database is opened: first to Tenantry, and then to the application."""

from dataclasses import dataclass

from app.erp.database import SuspendableDatabase
from app.erp.server import ERP_SERVER
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import Json


@dataclass(frozen=True)
class TemporaryDatabaseLogin(Resource):
    """The database's login works, with a password that only Tenantry knows.

    A password that someone has set by hand is kept, since the one before it may have leaked. Tenantry then stays out.
    """

    needs = (ERP_SERVER,)
    needs_undo = True

    interim: SuspendableDatabase
    usual: SuspendableDatabase

    def describe(self) -> str:
        return f"Tenantry’s way into database {self.usual.name}"

    async def ensure(self) -> Json:
        await self.usual.set_login(True)  # a password cannot be tried before
        if self.usual.is_due_a_new_password or await _takes_its_password(self.usual):
            await self.interim.set_password()
        return {}

    async def remove(self) -> None:
        was_replaced = await _takes_its_password(self.interim)
        await self.usual.set_login(False)
        if was_replaced:
            await self.usual.set_password()

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, f"Logins to database {self.usual.name}")]


@dataclass(frozen=True)
class ApplicationDatabaseLogin(Resource):
    """The database's login has the application's password again. The undo of `TemporaryDatabaseLogin` shuts it."""

    needs = (ERP_SERVER,)

    database: SuspendableDatabase
    interim: SuspendableDatabase | None = None

    def describe(self) -> str:
        return f"The application’s login to database {self.database.name}"

    async def ensure(self) -> Json:
        if self.interim is None or await _takes_its_password(self.interim):
            await self.database.set_password()
        return {}


async def _takes_its_password(database: SuspendableDatabase) -> bool:
    found = await database.look()
    return found["can_log_in"] and found["database_name"] == database.name and await database.takes_password()
