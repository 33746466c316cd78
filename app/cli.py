"""The `tenantry` command. Each command imports what it needs, so that the small ones start quickly."""

import asyncio
import gc
import json
import os
import shlex
import shutil
import signal
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from app import logs
from app.access.roles import Principal, Role, known_roles
from app.settings import ConfigError, load_settings, settings_of_up
from app.wording import first_line

if TYPE_CHECKING:
    from app.wiring import Tenantry

NewLoop = Callable[[], asyncio.AbstractEventLoop] | None
_OF_UP = click.option(
    "--data-dir",
    type=click.Path(path_type=Path),
    default=".tenantry",
    help="The data folder of a running `up` to join, unless TENANTRY_* variables name an installation.",
)


@click.group()
@click.version_option(package_name="tenantry")
def main() -> None:
    """From a signed order to a working tenant. Settings come from TENANTRY_* variables."""


@main.command()
@click.option("--data-dir", type=click.Path(path_type=Path), default=".tenantry", show_default=True)
@click.option("--port", type=click.IntRange(1, 65535), default=8000, show_default=True, help="The console's port.")
@click.option(
    "--blueprint", type=click.Path(path_type=Path), help="Your product's blueprint, in place of TENANTRY_BLUEPRINT."
)
@click.option(
    "--cells",
    type=click.IntRange(1, 9),
    default=1,
    help="The number of cells, each with its own Keycloak and database server.",
)
def up(data_dir: Path, port: int, blueprint: Path | None, cells: int) -> None:
    """Run everything on this machine, with embedded servers."""
    if blueprint:
        os.environ["TENANTRY_BLUEPRINT"] = str(blueprint)
    try:
        from app.local.up import up
    except ModuleNotFoundError as error:
        raise click.ClickException(f"`up` needs {error.name}. Install Tenantry with its extra `local`.") from None
    _run(up(data_dir, port, cells))


@main.command()
@click.option("--data-dir", type=click.Path(path_type=Path), default=".tenantry", show_default=True)
def demo(data_dir: Path) -> None:
    """Create a few real tenants on a running `up`, some of which need an operator."""
    from app.local.demo import demo

    _run(demo(data_dir))


@main.command()
@click.option("--host", default="127.0.0.1", show_default=True)
@click.option("--port", type=click.IntRange(1, 65535), default=8000, show_default=True)
def serve(host: str, port: int) -> None:
    """Run the console and the API."""
    from app.server import serve

    _with_tenantry(lambda tenantry: serve(tenantry, host, port))


@main.command()
@click.option(
    "--heartbeat-file",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A file that it touches every few seconds, for a liveness probe.",
)
def worker(heartbeat_file: Path | None = None) -> None:
    """Run sagas. Start as many as you need."""
    import uvloop

    from jobs.worker import Worker

    async def work(tenantry: "Tenantry") -> None:
        stop = asyncio.Event()
        for signum in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(signum, stop.set)
        await Worker(tenantry, heartbeat_file).run(stop)

    _with_tenantry(work, new_loop=uvloop.new_event_loop)  # a worker's time goes on many small reads and writes


@main.command()
def migrate() -> None:
    """Create or upgrade Tenantry's tables."""
    from app import install

    _with_tenantry(lambda tenantry: install.migrate(tenantry.db), migrated=False)
    click.echo("The database is up to date.")


@main.command()
@click.option("--admin", help="An administrator of Keycloak, if the service account is to be created or repaired.")
@click.option("--cell", help="Only this cell's Keycloak, as when the administrators' passwords differ.")
def setup_keycloak(admin: str | None, cell: str | None) -> None:
    """Set up each cell's Keycloak: the service account, and the owners' and operators' realms.

    The administrator's password is asked for, or read from KEYCLOAK_ADMIN_PASSWORD. It is not kept, and
    it is used only while the service account does not work.
    """
    from app import install
    from app.keycloak.admin import KEYCLOAK
    from app.saga.errors import StepError

    password = admin and (os.environ.get("KEYCLOAK_ADMIN_PASSWORD") or click.prompt("Password", hide_input=True))

    async def set_up(tenantry: "Tenantry") -> None:
        cells, faults = tenantry.services.cells, []
        if cell and cell not in cells:
            raise ConfigError(f"There is no cell {cell}. There are: {', '.join(cells)}.")
        for name in [cell] if cell else [name for name, each in cells.items() if each.has_own(KEYCLOAK)]:
            try:
                await install.set_up_keycloak(tenantry, name, (admin, password) if admin and password else None)
            except StepError as error:
                faults.append(f"{f'In {name}: ' if len(cells) > 1 else ''}{error.problem.cause} {error.problem.remedy}")
        if faults:
            raise ConfigError("\n".join(faults))

    _with_tenantry(set_up, migrated=False)
    click.echo("Keycloak is set up.")


@main.command()
@_OF_UP
def doctor(data_dir: Path) -> None:
    """Try every dependency and permission, and say what to fix."""
    from app.doctor import examine

    async def report(tenantry: "Tenantry") -> None:
        problems = 0
        async for title, problem in examine(tenantry):
            click.echo(f"FAIL  {title}\n      {problem}" if problem else f"ok    {title}")
            problems += problem is not None
        if problems:
            raise ConfigError(f"{problems} checks have failed." if problems > 1 else "One check has failed.")

    _with_tenantry(report, migrated=False, data_dir=data_dir)


@main.command()
@_OF_UP
def login_link(data_dir: Path) -> None:
    """Print a one-time link that signs in as admin."""
    from app.access import links

    async def show(tenantry: "Tenantry") -> None:
        click.echo(await links.issue(tenantry.db, tenantry.settings.console_url))

    _with_tenantry(show, data_dir=data_dir)


@main.command()
@click.argument("name")
@click.option("--role", "roles", type=click.Choice([*map(str, Role)]), multiple=True, required=True, help="Repeatable.")
@click.option("--expires-in-days", type=click.IntRange(1, 3650), help="By default it does not expire.")
@click.option("--owner", help="The username of the person who holds it. For approvals, the two count as one.")
@_OF_UP
def create_token(
    name: str, roles: tuple[str, ...], expires_in_days: int | None, owner: str | None, data_dir: Path
) -> None:
    """Print a new API token. Only its hash is kept."""
    from app import parsing
    from app.access import tokens

    try:
        name = parsing.required(parsing.line(name, 60))
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="NAME") from None

    async def create(tenantry: "Tenantry") -> None:
        token, lifetime = tokens.generate(), timedelta(days=expires_in_days) if expires_in_days else None
        holder = Principal(owner.strip().lower(), frozenset()) if owner else None  # as Keycloak stores a username
        await tokens.register(tenantry.db, token, name, known_roles(roles), "tenantry create-token", holder, lifetime)
        click.echo(token)

    _with_tenantry(create, data_dir=data_dir)


@main.command()
def blueprint() -> None:
    """Print the default blueprint."""
    from app.blueprint.loading import DEFAULT

    click.echo(DEFAULT.read_bytes(), nl=False)


@main.command()
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
def init(folder: Path) -> None:
    """Write a small product to start from."""
    from app.blueprint.loading import STARTER

    if taken := [path.name for path in sorted(STARTER.iterdir()) if (folder / path.name).exists()]:
        raise click.ClickException(f"{folder} has {', '.join(taken)} already. Nothing was written.")
    try:
        shutil.copytree(STARTER, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    except OSError as error:
        raise click.ClickException(f"{folder} cannot be written: {error.strerror or error}.") from None
    path = shlex.quote(str(folder / "blueprint.toml"))
    click.echo(f"Wrote a product to {folder}. Next:\n\n  tenantry check {path}\n  tenantry up --blueprint {path}")


@main.command()
@click.argument("path", metavar="BLUEPRINT", type=click.Path(path_type=Path))
def check(path: Path) -> None:
    """Check a blueprint and its files, and say what will be left out. It needs no settings and no server."""
    from app.blueprint import overlay_checks
    from app.blueprint.loading import load_blueprint
    from app.orchestration.catalog import require_in_order
    from app.orchestration.notices import notices_for
    from app.tenants.provision.saga import provision_tenant

    try:
        loaded = load_blueprint(path)
        require_in_order(loaded.steps, provision_tenant)
    except ConfigError as error:
        raise click.ClickException(str(error)) from None
    for schema, tool in loaded.migration_tools.items():
        click.echo(f"The {schema} schema: " + "\n".join(tool.outline))
        if tool.missing_program:
            click.echo(f"Warning: {tool.missing_program} is not installed on this machine. The workers need it.")
    of_layers = (*overlay_checks.conflicts_in(loaded), *overlay_checks.one_tenants_addresses_in(loaded))
    for notice in (*loaded.notices, *of_layers, *notices_for(loaded.steps, path)):
        click.echo(notice)
    if faults := loaded.migration_faults:
        raise click.ClickException("\n".join(faults))
    click.echo(f"{path} is valid.")


@main.command()
@click.argument("path", metavar="BLUEPRINT", type=click.Path(path_type=Path))
@_OF_UP
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, for a program to read.")
def plan(path: Path, data_dir: Path, as_json: bool = False) -> None:
    """Say what a roll-out of a blueprint would change and remove, and in how many tenants. It changes nothing."""
    from app import install
    from app.blueprint import overlay_checks
    from app.saga.errors import Transient
    from app.tenants.fleet.plan import plan
    from app.wiring import wired

    async def tell() -> None:
        logs.configure("WARNING")
        async with wired(load_settings(**_settings_in(data_dir) | {"blueprint": path})) as tenantry:
            await install.require_migrated(tenantry.db)
            for cell in tenantry.services.cells.values():
                with suppress(Transient):  # its tenants are listed as not looked at
                    await overlay_checks.require_installed(tenantry.blueprint, cell.keycloak)
            await tenantry.catalog.extend_in_memory(tenantry.blueprint.steps)
            found = await plan(tenantry.engine)
        click.echo(json.dumps(found.as_json(), indent=2) if as_json else "\n".join(found.as_text()))
        if not found.is_whole:
            raise ConfigError("Some tenants could not be checked, so this plan is incomplete.")

    _run(tell())


@main.command()
@click.argument("subdomain")
@_OF_UP
def database_url(subdomain: str, data_dir: Path) -> None:
    """Print the address, with its password, at which a tenant's own role reaches its database."""
    from app.tenants import connection, records

    async def show(tenantry: "Tenantry") -> None:
        async with tenantry.db.connect() as db:
            tenant = await records.by_subdomain(db, subdomain)
        url = connection.database_url(tenantry.services.in_cell(tenant.cell), tenant.spec)
        if url is None:
            raise ConfigError(
                f"Tenantry does not look after a database for {tenant.subdomain}, so it has no login to one."
            )
        if tenant.stage != "active":
            click.echo(
                f"Warning: the stage of {tenant.subdomain} is {tenant.stage}, so this login may be refused.", err=True
            )
        click.echo(url)

    _with_tenantry(show, data_dir=data_dir)


erp_url = click.Command("erp-url", callback=database_url.callback, params=database_url.params, hidden=True)
main.add_command(erp_url)  # the name under which it was first released


def _settings_in(data_dir: Path | None) -> dict[str, Any]:
    """Returns the settings of the `up` that runs on this folder, unless the variables name an installation."""
    given = {name for name in ("TENANTRY_DATABASE_URL", "TENANTRY_SECRET_KEY") if os.environ.get(name)}
    if data_dir is None or len(given) == 2:
        return {}
    settings = settings_of_up(data_dir)
    if settings is None and not given:
        raise ConfigError(
            f"No `tenantry up` is running on the data folder {data_dir}, and TENANTRY_SECRET_KEY and "
            "TENANTRY_DATABASE_URL are not set. Name the folder of a running `up` with --data-dir, "
            "or set the variables."
        )
    named = os.environ.get("TENANTRY_DATABASE_URL")
    return dict(settings) if settings and named in (None, "", settings["database_url"]) else {}


def _with_tenantry(
    command: Callable[["Tenantry"], Awaitable[None]],
    migrated: bool = True,
    new_loop: NewLoop = None,
    data_dir: Path | None = None,
) -> None:
    from app import install
    from app.wiring import wired

    async def run() -> None:
        settings = load_settings(**_settings_in(data_dir))
        logs.configure(settings.log_level)
        async with wired(settings) as tenantry:
            if migrated:
                await install.require_migrated(tenantry.db)
                await install.require_cells(tenantry)
                await tenantry.catalog.extend(tenantry.blueprint.steps)
            gc.freeze()  # what has been imported stays for good; walking it again would stall a request or a step
            gc.set_threshold(20_000)  # at the usual 700, it would walk each step's values several times
            await command(tenantry)

    _run(run(), new_loop)


def _run(command: Awaitable[None], new_loop: NewLoop = None) -> None:
    """Runs a command. An error that a person can fix is reported in a sentence, without a traceback."""
    from app.database.connect import UNREACHABLE
    from app.saga.errors import NotFound, Refused, StepError

    async def run() -> None:
        await command

    try:
        with asyncio.Runner(loop_factory=new_loop) as runner:
            runner.run(run())
    except (ConfigError, NotFound, Refused) as error:
        raise click.ClickException(str(error)) from None
    except StepError as error:
        raise click.ClickException(f"{error.problem.cause} {error.problem.remedy}") from None
    except UNREACHABLE as error:
        said = first_line(error)
        if isinstance(error, OSError) and error.filename:
            raise click.ClickException(said) from None
        raise click.ClickException(f"The database in TENANTRY_DATABASE_URL cannot be used: {said}") from None
