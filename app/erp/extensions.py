"""Extensions in a tenant's database. Tenantry's role creates them, since the tenant's may not."""

from collections.abc import Sequence
from dataclasses import dataclass

import asyncpg

from app.database.connect import quoted
from app.erp.server import ERP_SERVER, Login
from app.saga import calls
from app.saga.errors import Permanent
from app.saga.resource import Difference, Kind, Resource, Risk
from app.saga.run import Json
from app.wording import first_line

_MISSING = "SELECT name FROM unnest($1::text[]) AS name WHERE name NOT IN (SELECT extname FROM pg_extension)"


@dataclass(frozen=True)
class Extensions(Resource):
    """The PostgreSQL extensions that a tenant's database must have."""

    needs = (ERP_SERVER,)

    as_admin: Login
    names: Sequence[str]

    @property
    def stable_key(self) -> str:
        return "database/extensions"

    def describe(self) -> str:
        return f"Extensions: {', '.join(self.names)}"

    async def ensure(self) -> Json:
        async with self.as_admin.raw(lock_timeout="20s") as db:
            for (name,) in await db.fetch(_MISSING, self.names):
                try:
                    await db.execute(f"CREATE EXTENSION IF NOT EXISTS {quoted(name)} CASCADE")
                except (asyncpg.InsufficientPrivilegeError, asyncpg.FeatureNotSupportedError) as error:
                    remedy = "Install it on the server, and let Tenantry’s role create it. Then retry."
                    raise Permanent(f"PostgreSQL said: {first_line(error)}.", remedy, str(error)) from error
                calls.note(self.describe(), calls.Effect.CREATED)
        calls.note(self.describe(), calls.Effect.ALREADY_SO)
        return {}

    async def compare(self) -> list[Difference]:
        async with self.as_admin.raw() as db:
            missing = await db.fetch(_MISSING, self.names)
        return [
            Difference(f"Extension {name}", "", "present", "missing", Kind.BEHIND, risk=Risk.SAFE)
            for (name,) in missing
        ]
