"""The `tenantry` command. Each command imports what it needs, so that the small ones start quickly."""

import asyncio
import gc
import os
import signal
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from app import logs
from app.settings import ConfigError, load_settings
from app.wording import first_line

if TYPE_CHECKING:
    from app.wiring import Tenantry


@click.group()
@click.version_option(package_name="tenantry")
def main() -> None:
    """From a signed order to a working tenant. Settings come from TENANTRY_* variables."""


@main.command()
@click.option("--data-dir", type=click.Path(path_type=Path), default=".tenantry", show_default=True)
@click.option("--port", type=click.IntRange(1, 65535), default=8000, show_default=True, help="The console's.")
def up(data_dir: Path, port: int) -> None:
    """Run everything on this machine, with embedded servers."""
    try:
        from app.local.up import up
    except ModuleNotFoundError as error:
        raise click.ClickException(f"`up` needs {error.name}. Install Tenantry with its extra `local`.") from None
    _run(up(data_dir, port))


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
def worker() -> None:
    """Run sagas. Start as many as you need."""
    from jobs.worker import Worker

    async def work(tenantry: "Tenantry") -> None:
        stop = asyncio.Event()
        for signum in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(signum, stop.set)
        await Worker(tenantry).run(stop)

    _with_tenantry(work)


@main.command()
def migrate() -> None:
    """Create or upgrade Tenantry's tables."""
    from app import install

    _with_tenantry(lambda tenantry: install.migrate(tenantry.db), migrated=False)
    click.echo("The database is up to date.")


@main.command()
@click.option("--admin", help="An administrator of Keycloak, if the service account is to be created or mended.")
def setup_keycloak(admin: str | None) -> None:
    """Set up an existing Keycloak: the service account, and the owners' and operators' realms.

    The administrator's password is asked for, or read from KEYCLOAK_ADMIN_PASSWORD. It is not kept, and
    it is used only while the service account does not work.
    """
    from app import install

    password = admin and (os.environ.get("KEYCLOAK_ADMIN_PASSWORD") or click.prompt("Password", hide_input=True))

    async def set_up(tenantry: "Tenantry") -> None:
        if admin and password and not await install.account_works(tenantry):
            await install.create_account(tenantry, admin, password)
        await install.create_realms(tenantry)

    _with_tenantry(set_up, migrated=False)
    click.echo("Keycloak is set up.")


@main.command()
def doctor() -> None:
    """Try every dependency and permission, and say what to fix."""
    from app.doctor import examine

    async def report(tenantry: "Tenantry") -> None:
        problems = 0
        async for title, problem in examine(tenantry):
            click.echo(f"FAIL  {title}\n      {problem}" if problem else f"ok    {title}")
            problems += problem is not None
        if problems:
            raise ConfigError(f"{problems} of these need mending." if problems > 1 else "One of these needs mending.")

    _with_tenantry(report, migrated=False)


@main.command()
def login_link() -> None:
    """Print a one-time link that signs in as admin."""
    from app.access import links

    async def show(tenantry: "Tenantry") -> None:
        click.echo(await links.issue(tenantry.db, tenantry.settings.console_url))

    _with_tenantry(show)


@main.command()
def blueprint() -> None:
    """Print the default blueprint."""
    from app.blueprint.loading import DEFAULT

    click.echo(DEFAULT.read_bytes(), nl=False)


@main.command()
@click.argument("subdomain")
def erp_url(subdomain: str) -> None:
    """Print the address, with its password, at which a tenant's own role reaches its database."""
    from app.database.urls import for_others
    from app.tenants import records

    async def show(tenantry: "Tenantry") -> None:
        async with tenantry.db.connect() as db:
            tenant = await records.by_subdomain(db, subdomain)
        click.echo(for_others(tenantry.services.erp_login(tenant.subdomain, str(tenant.id)).url))

    _with_tenantry(show)


def _with_tenantry(command: Callable[["Tenantry"], Awaitable[None]], migrated: bool = True) -> None:
    from app import install
    from app.wiring import wired

    async def run() -> None:
        settings = load_settings()
        logs.configure(settings.log_level)
        async with wired(settings) as tenantry:
            if migrated:
                await install.require_migrated(tenantry.db)
                await tenantry.catalog.extend(tenantry.blueprint.steps)
            gc.freeze()  # what has been imported stays for good; walking it again would stall a request or a step
            await command(tenantry)

    _run(run())


def _run(command: Awaitable[None]) -> None:
    """What a person can mend is told in a sentence, not a traceback."""
    from app.database.connect import UNREACHABLE
    from app.saga.errors import NotFound, Refused, StepError

    async def run() -> None:
        await command

    try:
        asyncio.run(run())
    except (ConfigError, NotFound, Refused) as error:
        raise click.ClickException(str(error)) from None
    except StepError as error:
        raise click.ClickException(f"{error.problem.cause} {error.problem.remedy}") from None
    except UNREACHABLE as error:
        said = first_line(error)
        if isinstance(error, OSError) and error.filename:
            raise click.ClickException(said) from None
        raise click.ClickException(f"The database in TENANTRY_DATABASE_URL cannot be used: {said}") from None
