"""Makes a database and a Keycloak ready for Tenantry. Everything here is safe to repeat."""

import asyncio
from functools import partial

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from app.access import sessions
from app.access.roles import PEOPLES_ROLES
from app.cells import MAIN
from app.database import compatibility
from app.database.connect import quoted
from app.database.migrate import control_history
from app.keycloak.admin import Admin
from app.keycloak.realms import Settings as RealmSettings
from app.keycloak.service_account import create_service_account, require_lightweight, require_role
from app.saga.errors import Permanent
from app.saga.resource import Resource
from app.settings import ConfigError
from app.tenants import placement, platform
from app.tenants.cell import service_account_in
from app.wiring import Tenantry

LOCK_TIMEOUT = "500ms"  # which is less than PostgreSQL waits before it ends one side of a deadlock
MIGRATION_ATTEMPTS = 120
_LOCK_NOT_GRANTED = ("55P03", "40P01")


async def migrate(database: AsyncEngine) -> None:
    async with database.connect() as db:
        await _upgrade(db)
        # By default every role may connect to every database, and tenants' roles may be on this server.
        name = (await db.execute(sa.select(sa.func.current_database()))).scalar_one()
        await db.exec_driver_sql(f"GRANT CONNECT ON DATABASE {quoted(name)} TO CURRENT_USER")
        await db.exec_driver_sql(f"REVOKE CONNECT ON DATABASE {quoted(name)} FROM PUBLIC")
        await db.commit()


async def _upgrade(db: AsyncConnection) -> None:
    """Gives way to running consoles and workers, whose queries would line up behind a migration that waits."""
    history = control_history()
    for attempts_left in reversed(range(MIGRATION_ATTEMPTS)):
        is_ahead = _is_ahead(await _revision_of(db))
        await db.rollback()
        try:
            if not is_ahead:
                await history.upgrade(db, LOCK_TIMEOUT, partial(compatibility.record, db, history.head))
        except sa.exc.DBAPIError as error:
            if not (attempts_left and getattr(error.orig, "sqlstate", None) in _LOCK_NOT_GRANTED):
                raise
            await asyncio.sleep(1)
        else:
            return


async def require_migrated(database: AsyncEngine) -> None:
    """Accepts this release's revision, and a later one that is compatible with it."""
    async with database.connect() as db:
        current, head = await _revision_of(db), control_history().head
    if current != head and not _is_ahead(current):
        found = f"is at revision {current}" if current else "has no tables"
        raise ConfigError(f"The database {found}, and this release needs {head}. Run `tenantry migrate`.")


async def _revision_of(db: AsyncConnection) -> str | None:
    current = await control_history().current(db)
    if (
        current
        and _is_ahead(current)
        and not control_history().knows(await compatibility.oldest_for(db, current) or "")
    ):
        raise ConfigError(
            f"The database is at revision {current}, which this release does not know. "
            "Install the release that migrated it, or restore a backup."
        )
    return current


def _is_ahead(revision: str | None) -> bool:
    return revision is not None and not control_history().knows(revision)


def platform_resources(tenantry: Tenantry) -> list[Resource]:
    """Returns the resources of the owners' realm and the operators' realm."""
    services, console = tenantry.services, tenantry.sessions.keycloak
    seconds = int(sessions.LIFETIME.total_seconds())
    lifetime = {"ssoSessionIdleTimeout": seconds, "ssoSessionMaxLifespan": seconds}
    return [
        *(platform.owners_realm(services) if services.blueprint.shared_owners else []),
        *platform.operators_realm(services, console.redirect_uri, console.secret or "", PEOPLES_ROLES),
        RealmSettings(services.keycloak.realm(console.realm), "Sessions as long as the console’s", lifetime),
    ]


async def create_realms(tenantry: Tenantry) -> None:
    """Creates the platform's realms through the service account, which thereby gains the rights to them."""
    for resource in platform_resources(tenantry):
        await resource.ensure()


async def account_works(tenantry: Tenantry, cell: str = MAIN) -> bool:
    """True if the service account is set up.

    It signs in separately, since its token would lack what the account may be given next.
    """
    account = service_account_in(tenantry.services.cells[cell].settings)
    try:
        await require_role(account)
        await require_lightweight(account)
    except Permanent:
        return False
    finally:
        await account.close()
    return True


async def create_account(tenantry: Tenantry, username: str, password: str, cell: str = MAIN) -> None:
    settings = tenantry.services.cells[cell].settings
    administrator = Admin(settings.keycloak_url, username=username, password=password)
    try:
        await create_service_account(administrator, settings.keycloak_client_id, settings.keycloak_client_secret)
    finally:
        await administrator.close()


async def set_up_keycloak(tenantry: Tenantry, cell: str, administrator: tuple[str, str] | None) -> None:
    """Sets up a cell's Keycloak. Only the Keycloak of `main` gets realms."""
    if administrator and not await account_works(tenantry, cell):
        await create_account(tenantry, *administrator, cell)
    servers = tenantry.services.in_cell(cell)
    if servers.keycloak is servers.main.keycloak:
        await create_realms(tenantry)
    else:
        await servers.keycloak.probe()
        await require_role(servers.keycloak)


async def require_cells(tenantry: Tenantry) -> None:
    async with tenantry.db.connect() as db:
        await placement.require_known(db, list(tenantry.services.cells))
