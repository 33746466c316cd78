"""A cell is a Keycloak and a database server, with a capacity. Cells may share either."""

from collections.abc import Mapping
from dataclasses import dataclass

from app.cells import MAIN, CellSettings
from app.database.urls import parsed
from app.erp.server import ERP_SERVER, Server
from app.keycloak.admin import KEYCLOAK, SHARED_KEYCLOAK, Admin
from app.keycloak.brokering import Addresses


@dataclass(frozen=True)
class Cell:
    """A cell's settings, with the clients for its Keycloak and its database server."""

    settings: CellSettings
    keycloak: Admin
    erp: Server
    # For each kind of server that a resource may need, its name as a dependency: `erp` in main, or `erp:cell2`.
    servers: Mapping[str, str]

    @property
    def name(self) -> str:
        return self.settings.name

    @property
    def addresses(self) -> Addresses:
        return Addresses(self.settings.keycloak_public_url or self.settings.keycloak_url, self.settings.keycloak_url)

    def has_own(self, kind: str) -> bool:
        """True unless the cell shares that kind of server with an earlier cell."""
        return self.servers[kind] == _named(kind, self.name)


def cells_from(listed: Mapping[str, CellSettings]) -> dict[str, Cell]:
    cells: dict[str, Cell] = {}
    at_keycloak: dict[str, tuple[str, Admin]] = {}
    at_postgres: dict[tuple[object, ...], str] = {}
    for name, each in listed.items():
        if each.keycloak_url not in at_keycloak:
            at_keycloak[each.keycloak_url] = _named(KEYCLOAK, name), service_account_in(each)
        keycloak, admin = at_keycloak[each.keycloak_url]
        url = parsed(each.erp_database_url)
        erp = at_postgres.setdefault((url.host, url.port or 5432, url.query.get("host")), _named(ERP_SERVER, name))
        servers = {KEYCLOAK: keycloak, ERP_SERVER: erp, SHARED_KEYCLOAK: KEYCLOAK}
        cells[name] = Cell(each, admin, Server(each.erp_database_url, address=each.tenant_database_address), servers)
    return cells


def service_account_in(cell: CellSettings) -> Admin:
    return Admin(cell.keycloak_url, client_id=cell.keycloak_client_id, client_secret_key=cell.keycloak_client_secret)


def _named(kind: str, cell: str) -> str:
    return kind if cell == MAIN else f"{kind}:{cell}"
