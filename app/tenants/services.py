"""The systems that tenants' sagas act on. `keycloak`, `addresses` and `erp` are those of one cell."""

from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import cast

from sqlalchemy.ext.asyncio import AsyncEngine

from app.archives.archive import Archives
from app.blueprint.model import Blueprint
from app.cells import MAIN
from app.erp.adopted import AdoptedDatabase
from app.erp.database import TenantDatabase
from app.erp.server import DEFAULT_PREFIX, Login, Server, database_name
from app.keycloak.admin import Admin
from app.keycloak.brokering import Addresses
from app.messaging.ledger import Ledger, Mail
from app.messaging.smtp import Mailer, OutgoingEmail
from app.saga.errors import Refused
from app.saga.inventory import Inventory
from app.tenants.cell import Cell


@dataclass(frozen=True)
class Services:
    """The blueprint, and the clients of the systems that steps call."""

    blueprint: Blueprint
    db: AsyncEngine
    keycloak: Admin
    addresses: Addresses
    erp: Server
    mailer: Mailer
    derive_secret: Callable[[str], str]
    lock: Callable[[str], AbstractAsyncContextManager[None]]  # by name, across all workers
    erp_is_outside: bool  # the company's own service makes tenants' databases
    secret_variables: Mapping[str, str] = field(default_factory=dict, repr=False)  # of the realm file
    secrets: Collection[str] = field(default=(), repr=False)  # all of them
    event_topics: Collection[str] = ()  # where tenants' events go
    cells: Mapping[str, Cell] = field(default_factory=dict)
    servers: Mapping[str, str] = field(default_factory=dict)  # as a `Cell` has them
    dns_server: str | None = None  # by default, the machine's own
    archives: Archives | None = None  # of backups, if those are set up
    postgres_bin: Path | None = None
    require_approval: frozenset[str] = frozenset()  # the operations that need a second person
    buyer_url: str = ""  # the origin of the buyers' pages

    def in_cell(self, name: str | None) -> "Services":
        """Returns the services of a cell. A run from before there were cells names none, and gets the main one."""
        cell = self.cells.get(name or MAIN)
        if cell is None and name not in (None, MAIN):
            raise Refused(f"The file in TENANTRY_CELLS lacks the cell {name}. Add it, and restart.")
        if cell is None or (cell.keycloak, cell.erp) == (self.keycloak, self.erp):
            return self
        return replace(self, keycloak=cell.keycloak, addresses=cell.addresses, erp=cell.erp, servers=cell.servers)

    def keycloak_database_url(self, cell: str | None) -> str | None:
        return self.cells[cell or MAIN].settings.keycloak_database_url

    @property
    def main(self) -> "Services":
        """Returns the services of the main cell, where the owners' and the operators' realms are."""
        return self.in_cell(MAIN)

    @property
    def ledger(self) -> Ledger:
        return Ledger(self.db)

    @cached_property
    def digest(self) -> str:
        """Returns a digest of what a tenant is given: the blueprint, the mail server, Keycloak's addresses, the key."""
        mail, addresses = self.mailer, [cell.addresses for cell in self.cells.values()]
        given = (self.blueprint.digest, addresses, mail.scheme, mail.host, mail.port, mail.username, mail.password)
        return self.derive_secret(f"digest:{given}{sorted(self.secret_variables.items())}")[:16]

    def derive_rotated(self, purpose: str, rotation: str | None) -> str:
        """Derives a secret as it is after a tenant's latest rotation, if it has had one."""
        return self.derive_secret(f"{purpose}:{rotation}" if rotation else purpose)

    def mail(self, letter: OutgoingEmail) -> Mail:
        return Mail(self.mailer, self.ledger, letter)

    def tenant_database(self, subdomain: str, tenant_id: str, inventory: Inventory | None = None) -> TenantDatabase:
        return cast(TenantDatabase, self.database_of(subdomain, tenant_id, inventory or Inventory(), None))

    def database_of(
        self,
        subdomain: str,
        tenant_id: str,
        inventory: Inventory,
        adopted: str | None,
        interim: bool = False,
        prefix: str = DEFAULT_PREFIX,
        rotation: str | None = None,
    ) -> TenantDatabase | AdoptedDatabase:
        login = self.erp_login(subdomain, tenant_id, adopted, interim, prefix, rotation)
        key_id = self.derive_rotated("key-id", rotation)[:12]
        if adopted:
            return AdoptedDatabase(self.erp, login, tenant_id, inventory, key_id)
        return TenantDatabase(self.erp, login.database, tenant_id, str(login.url.password), inventory, key_id)

    def erp_login(
        self,
        subdomain: str,
        tenant_id: str,
        adopted: str | None = None,
        interim: bool = False,
        prefix: str = DEFAULT_PREFIX,
        rotation: str | None = None,
    ) -> Login:
        """Returns the login to a tenant's database.

        The interim password lets Tenantry into a suspended tenant's database while its application stays out.
        """
        password = self.derive_rotated(f"erp-{'interim-' if interim else ''}password:{tenant_id}", rotation)
        if adopted:
            return self.erp.login(f"tenantry_{tenant_id.replace('-', '')}", password, adopted)
        return self.erp.login(database_name(subdomain, prefix), password)
