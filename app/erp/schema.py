"""One of the schemas in a tenant's database, at the head of its migrations."""

from dataclasses import dataclass, field
from typing import Any

from app.database.migrate import History
from app.erp.migrating import regression
from app.erp.migrating.alembic_folder import up_to
from app.erp.server import ERP_SERVER, Login
from app.saga import calls
from app.saga.inventory import Inventory, Remembered
from app.saga.resource import Difference
from app.saga.run import Json


@dataclass(frozen=True)
class Schema(Remembered):
    """A schema whose Alembic revisions run inside the worker."""

    needs = (ERP_SERVER,)

    login: Login
    name: str
    history: History
    inventory: Inventory = field(default_factory=Inventory, repr=False, compare=False)

    @property
    def inventory_key(self) -> str:
        return f"database/schema:{self.name}"

    @property
    def _inventory(self) -> Inventory:
        return self.inventory

    def describe(self) -> str:
        return f"The {self.name} schema"

    def wanted(self) -> Json:
        return {"revision": self.history.head}

    def facts(self, found: Json) -> Json:
        return {f"{self.name}_revision": found["revision"]}

    async def ensure(self) -> Json:
        """Upgrades the schema without a lookup.

        Alembic finds what is missing, which spares two of three connections.
        """
        await self.create()
        self._remember({})
        return self.facts(self.wanted())

    async def find(self) -> Json | None:
        async with self.login.connect() as db:
            revision = await self.history.current(db)
        return {"revision": revision} if revision else None

    async def create(self) -> None:
        async with self.login.connect() as db:
            before = await self.history.upgrade(db)
        changed = calls.Effect.CORRECTED if before else calls.Effect.CREATED
        calls.note(self.describe(), calls.Effect.ALREADY_SO if before == self.history.head else changed)

    def _missing(self) -> Difference:
        return regression.with_assessed_risk(super()._missing(), self.inventory_entry, ())

    def _difference(self, key: str, expected: Any, actual: Any) -> Difference:
        difference = super()._difference(key, expected, actual)
        return regression.with_assessed_risk(difference, self.inventory_entry, up_to(actual, self.history.line))
