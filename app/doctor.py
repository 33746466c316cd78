"""`tenantry doctor`: tries every dependency and permission, and says what to fix. It clears up after itself."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial

import httpx
import sqlalchemy as sa

from app import http_client, install, trials
from app.archives.store import STORE
from app.blueprint import overlay_checks
from app.blueprint.parts import Part
from app.cells import MAIN
from app.database.connect import UNREACHABLE
from app.erp.server import ERP_SERVER
from app.keycloak import service_account
from app.keycloak.admin import KEYCLOAK
from app.keycloak.realms import Themes
from app.messaging.brokers.base import BROKER
from app.orchestration.notices import missing_programs
from app.saga.errors import Permanent, StepError, Transient
from app.saga.running import workers
from app.settings import ConfigError
from app.tenants import placement
from app.tenants.cell import Cell
from app.tenants.fleet import check_results
from app.tenants.provision.owner_account import DOUBTFUL
from app.tenants.services import Services
from app.wiring import Tenantry
from app.wording import counted, first_line, some_of

TIMEOUT = 20

Check = Callable[[], Awaitable[object]]


async def examine(tenantry: Tenantry) -> AsyncIterator[tuple[str, str | None]]:
    """Runs the checks, and yields each one's title with its problem, if any.

    A check that depends on a failed one is skipped.
    """
    first: dict[str, tuple[str, Check]] = {
        "database": ("The database answers and is migrated", partial(install.require_migrated, tenantry.db)),
        **{name: (f"{each.title} answers", each.probe) for name, each in tenantry.engine.dependencies.items()},
    }
    if tenantry.blueprint.migration_tools:
        first["migrations"] = ("The blueprint’s migrations can be run from here", partial(_runnable, tenantry))
    if any(step.commands for step in tenantry.blueprint.steps):
        first["steps"] = ("The blueprint’s command steps can be run from here", partial(_programs_of_steps, tenantry))
    further: dict[str, dict[str, Check]] = {
        "database": {
            "Tenantry’s PostgreSQL is a supported version": partial(
                trials.require_supported_postgres, tenantry.settings.database_url
            ),
            "Tenants’ roles cannot connect to Tenantry’s database": partial(_closed_to_others, tenantry),
            "Every tenant’s owner has a verified address": partial(_no_doubtful_owner, tenantry),
            "Every tenant’s cell is known": partial(install.require_cells, tenantry),
            "No order waits for room in a cell": partial(_room, tenantry),
            "A worker is running": partial(_a_worker, tenantry),
            "The workers read every subscription": partial(_consumers, tenantry),
        },
    }
    if tenantry.services.archives:
        further[STORE] = {
            "A backup can be written, read back and deleted": partial(trials.make_a_backup, tenantry.services)
        }
    for cell in tenantry.services.cells.values():
        where = "" if cell.name == MAIN else f", in {cell.name}"
        for kind, checks in _of_a_cell(tenantry, cell).items():
            further.setdefault(cell.servers[kind], {title + where: check for title, check in checks.items()})
    for name, (title, probe) in first.items():
        yield title, (problem := await _tried(probe, tenantry))
        for title, check in ({} if problem else further.get(name, {})).items():
            yield title, await _tried(check, tenantry)


def _of_a_cell(tenantry: Tenantry, cell: Cell) -> dict[str, dict[str, Check]]:
    services, blueprint, addresses = tenantry.services.in_cell(cell.name), tenantry.blueprint, cell.addresses
    keycloak: dict[str, Check] = {
        f"The service account has the role {service_account.ROLE}": partial(
            service_account.require_role, cell.keycloak
        ),
        "The service account’s tokens are lightweight": partial(service_account.require_lightweight, cell.keycloak),
        "Keycloak’s version and features are supported": partial(trials.require_supported_keycloak, services),
        "The blueprint’s themes are installed": partial(_themes, services),
        "Keycloak’s issuer is its public address": partial(_issuer, cell),
        "Keycloak can send mail": partial(trials.have_keycloak_send_a_mail, services),
    }
    if blueprint.realm.template or any(each.realm for each in blueprint.overlays):
        keycloak["Keycloak has every provider and theme that the realm file names"] = partial(
            overlay_checks.require_installed, blueprint, cell.keycloak
        )
    if cell.name == MAIN:
        keycloak["The owners’ and operators’ realms are set up"] = partial(_realms, tenantry)
        keycloak["Its addresses can be used for an identity provider"] = partial(
            trials.require_https_unless_private, addresses.public, addresses.internal
        )
    elif blueprint.shared_owners:
        keycloak["Keycloak reaches the owners’ realm"] = partial(trials.have_keycloak_reach_the_owners, services)
    erp: dict[str, Check] = {
        "The tenants’ PostgreSQL is a supported version": partial(trials.require_supported_postgres, services.erp.url),
        "A new tenant’s role can create a table": partial(trials.make_a_database, services),
    }
    if services.archives:
        erp["pg_dump and pg_restore suit the server’s version"] = partial(trials.find_pg_dump, services)
    if url := services.keycloak_database_url(cell.name):
        keycloak["Backups can read passwords and keys from Keycloak’s database"] = partial(trials.read_secrets, url)
    return {KEYCLOAK: keycloak, ERP_SERVER: erp if blueprint.has(Part.ERP) else {}}


async def _tried(check: Check, tenantry: Tenantry) -> str | None:
    try:
        async with asyncio.timeout(TIMEOUT):
            await check()
    except StepError as error:
        problem = error.problem.scrubbed(tenantry.engine.secrets)
        return f"{problem.cause} {problem.remedy}".strip()
    except TimeoutError:
        return f"There was no answer within {TIMEOUT} s."
    except (ConfigError, *UNREACHABLE) as error:
        return first_line(error)
    return None


async def _runnable(tenantry: Tenantry) -> None:
    tools = tenantry.blueprint.migration_tools.values()
    missing = [f"{tool.missing_program} is not installed." for tool in tools if tool.missing_program]
    if faults := [*missing, *tenantry.blueprint.migration_faults]:
        raise Permanent(" ".join(faults))


async def _programs_of_steps(tenantry: Tenantry) -> None:
    if missing := missing_programs(tenantry.blueprint.steps, tenantry.settings.blueprint):
        raise Permanent(" ".join(f"{program} is not installed." for program in missing))


async def _themes(services: Services) -> None:
    themes = {str(kind): name for kind, name in services.blueprint.realm.themes.items()}
    await Themes(services.keycloak.realm("master"), "", themes).require_installed()


async def _room(tenantry: Tenantry) -> None:
    async with tenantry.db.connect() as db:
        if waiting := await placement.count_waiting(db):
            raise Permanent(f"No cell has room for {counted(waiting, 'order')}.", placement.REMEDY)


async def _realms(tenantry: Tenantry) -> None:
    for resource in install.platform_resources(tenantry):
        if differences := await resource.compare():
            raise Permanent(differences[0].sentence, "Run `tenantry setup-keycloak`.")


async def _no_doubtful_owner(tenantry: Tenantry) -> None:
    async with tenantry.db.connect() as db:
        if names := await check_results.tenants_with(db, {"key": DOUBTFUL, "found": "not verified"}):
            raise Permanent(
                f"The owner’s address is not verified in: {some_of(names)}.",
                "Open each tenant’s drift page to see what to do.",
            )


async def _issuer(cell: Cell) -> None:
    addresses = cell.addresses
    try:
        async with http_client.client() as http:
            reply = await http.get(f"{addresses.internal}/realms/master/.well-known/openid-configuration")
        issuer = reply.json()["issuer"]
    except (httpx.HTTPError, ValueError, KeyError) as error:
        raise Transient(f"Its configuration cannot be read: {error!r}.") from error
    if issuer != addresses.issuer("master"):
        public = issuer.removesuffix("/realms/master")
        setting = "TENANTRY_KEYCLOAK_PUBLIC_URL" if cell.name == MAIN else "the cell’s keycloak_public_url"
        raise Permanent(f"It is {public}.", f"Make Keycloak’s hostname and {setting} agree.")


async def _closed_to_others(tenantry: Tenantry) -> None:
    async with tenantry.db.connect() as db:
        if await db.scalar(sa.text("SELECT has_database_privilege('public', current_database(), 'CONNECT')")):
            raise Permanent(
                "Every role on the server may connect to Tenantry’s own database.",
                "As its owner: REVOKE CONNECT ON DATABASE … FROM PUBLIC.",
            )


async def _a_worker(tenantry: Tenantry) -> None:
    async with tenantry.db.connect() as db:
        if not await workers.alive(db):
            raise Permanent("No worker has sent a heartbeat in the last 15 seconds.", "Start `tenantry worker`.")


async def _consumers(tenantry: Tenantry) -> None:
    """Checks that the workers can read from the broker.

    It relies on their own reports, because a second consumer would take their messages.
    """
    async with tenantry.db.connect() as db:
        for worker in await workers.alive(db):
            if trouble := worker.health.get(BROKER):
                raise Permanent(f"{worker.name} says: {trouble}")
