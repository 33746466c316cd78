"""The two owners' rows in the ERP."""

from dataclasses import dataclass

from app.erp.seed import Rows, Table
from app.erp.server import ERP_SERVER, Login
from app.saga.resource import Resource
from app.saga.run import Json


@dataclass(frozen=True)
class AdminInErp(Resource):
    """The new owner as the ERP's admin, which is set past the point of no return.

    An existing user of the tenant has a row already, and keeps it.
    """

    needs = (ERP_SERVER,)

    login: Login
    row: Json
    former_id: str

    def describe(self) -> str:
        return f"{self.row['email']} is the ERP’s admin"

    async def ensure(self) -> Json:
        await Rows(self.login, self.describe(), [Table(table="users", key="identity_id", rows=[self.row])]).ensure()
        async with self.login.raw() as db, db.transaction():
            await db.execute("UPDATE users SET is_admin = false WHERE id::text = $1", self.former_id)
            promote = "UPDATE users SET is_admin = true, email = $2 WHERE identity_id::text = $1 RETURNING id::text"
            return {"erp_user_id": await db.fetchval(promote, self.row["identity_id"], self.row["email"])}
