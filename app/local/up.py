"""`tenantry up`: everything on one machine."""

import asyncio
import json
import os
import signal
import sys
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from app import install
from app.access import links, tokens
from app.access.roles import Role
from app.blueprint.loading import load_blueprint, secret_variables
from app.blueprint.model import Blueprint
from app.cells import MAIN
from app.keycloak import groups, users
from app.local import further_cells, keycloak_dist, ports
from app.local.folder import Folder, locked, write_private
from app.local.keycloak import Keycloak
from app.local.postgres import Postgres, binaries
from app.local.progress import doing, say
from app.local.small_servers import start_mailbox, start_valkey
from app.local.supervisor import Child, Supervisor
from app.saga.running import workers
from app.settings import PREFIX, ConfigError, Settings, load_settings
from app.tenants.platform import OPERATORS_REALM
from app.wiring import Tenantry, wired

_PYTHON = [sys.executable, "-Pm"]  # -P: a folder named `app` in the current one is not us


async def up(data_dir: Path, port: int, cells: int = 1) -> None:
    given = {name: os.environ.get(PREFIX + name.upper(), "") for name in Settings.model_fields}
    given = {name: value for name, value in given.items() if value}
    for name in {"blueprint", "cells", "mail_dir", "postgres_bin"} & given.keys():  # the children run in another folder
        given[name] = str(Path(given[name]).resolve())
    blueprint = load_blueprint(Path(given["blueprint"]) if "blueprint" in given else None)
    secret_variables(blueprint)  # before the slow part
    if "keycloak_url" in given and "keycloak_client_secret" not in given:
        raise ConfigError(f"{PREFIX}KEYCLOAK_URL names an outside Keycloak, so set {PREFIX}KEYCLOAK_CLIENT_SECRET too.")
    if "cells" in given and cells > 1:
        raise ConfigError(f"{PREFIX}CELLS names outside cells, so leave out --cells.")
    with locked(data_dir) as folder:
        stack = Stack(folder, port, given, further_cells.names(folder, cells), _names_an_app(blueprint))
        running = asyncio.create_task(stack.run())
        for signum in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(signum) is not signal.SIG_IGN or signum != signal.SIGHUP:  # nohup means it
                asyncio.get_running_loop().add_signal_handler(signum, running.cancel)
        try:
            with suppress(asyncio.CancelledError):
                await running
        finally:
            folder.stack_file.unlink(missing_ok=True)
            await stack.stop()


def _names_an_app(blueprint: Blueprint) -> bool:
    """True if the blueprint says where the application is. The default one names example.com, where there is none."""
    host = urlsplit(blueprint.address(subdomain="tenant")).hostname or ""
    return "app_url" in blueprint.model_fields_set and not f".{host}".endswith(".example.com")


class Stack:
    """The servers and Tenantry processes that `up` runs."""

    def __init__(
        self, folder: Folder, port: int, given: dict[str, str], cells: Sequence[str] = (), has_app: bool = False
    ) -> None:
        self.has_app = has_app or "app_url" in given  # or else a stand-in page takes its place
        self.cells = cells  # besides main
        self.folder = folder
        self.port = port
        self.settings = given
        self.supervisor = Supervisor(folder)
        self.about: dict[str, Any] = {}

    async def run(self) -> None:
        await self.supervisor.stop_leftovers()
        if not ports.is_free(self.port):
            raise ConfigError(f"Port {self.port} is taken or not allowed. Choose another with --port.")
        self.folder.reserved_ports.add(self.port)
        app_port = None if self.has_app else self.folder.port("stand-in web app")
        own = {
            "secret_key": self.folder.secret("secret-key"),
            "payment_webhook_secret": self.folder.secret("payment-webhook", "whsec_"),
            "http_allowed_hosts": ports.HOST,
            "console_url": f"http://{ports.HOST}:{self.port}",
        }
        own |= {"backup_key": self.folder.secret("backup-key"), "postgres_bin": str(binaries())}
        if "backup_url" not in self.settings:
            (self.folder.path / "backups").mkdir(mode=0o700, exist_ok=True)
            own["backup_url"] = (self.folder.path / "backups").as_uri()
        if app_port:
            own["app_url"] = f"http://{ports.HOST}:{app_port}/{{subdomain}}"
        self.settings = own | self.settings
        await self._start_servers()
        await self._start_cells()
        async with wired(load_settings(**self.settings)) as tenantry:
            await self._install(tenantry)
            await self._start_tenantry(tenantry, app_port)
            link = await links.issue(tenantry.db, tenantry.settings.console_url)
        self._describe()
        if app_port:
            say("A stand-in page takes the place of your application. To use your own, set app_url in the blueprint.")
        say(f"\nTenantry is up. Sign in with this link, which works once:\n\n  {link}\n")
        say(f"Passwords and an API token are in {self.folder.stack_file}. Ctrl-C stops everything.")
        while True:
            await asyncio.sleep(1)
            for name in await self.supervisor.restart_the_dead():
                say(f"{name} had stopped and was started again. Its log is {self.supervisor.log_of(name)}.")
                self._describe()

    async def stop(self) -> None:
        if self.supervisor.pids:
            async with doing("Stopping"):
                await self.supervisor.stop_all()

    async def _start_servers(self) -> None:
        """Starts each server, unless its setting names an outside one."""
        folder, supervisor, settings = self.folder, self.supervisor, self.settings
        postgres = Postgres(folder)
        keycloak = (
            None if "keycloak_url" in settings else Keycloak(folder, postgres, settings.get("keycloak_public_url"))
        )
        if keycloak or "database_url" not in settings:
            async with doing("Starting PostgreSQL"):
                await postgres.start(supervisor)
                if "database_url" not in settings:
                    settings["database_url"] = await postgres.own_database()
                    self.about["superuser_url"] = postgres.url("tenantry")
        if "redis_url" not in settings:
            async with doing("Starting Valkey"):
                settings |= await start_valkey(folder, supervisor)
        if "smtp_url" not in settings:
            async with doing("Starting the mailbox"):
                settings |= await start_mailbox(folder, supervisor) | settings
        if keycloak:
            script = await keycloak_dist.installed(supervisor)
            async with doing("Starting Keycloak"):
                settings |= await keycloak.start(supervisor, script)
            self.about["keycloak_admin"] = keycloak.admin

    async def _start_cells(self) -> None:
        main = {"name": MAIN, "keycloak_url": self.settings["keycloak_url"]}
        main["erp_database_url"] = load_settings(**self.settings).erp_database_url or self.settings["database_url"]
        self.about["cells"] = [main | {key: self.about.get(key) for key in ("keycloak_admin", "superuser_url")}]
        settings: dict[str, dict[str, str]] = {MAIN: {}}
        for name in self.cells:
            about, settings[name] = await further_cells.start(self.folder, self.supervisor, name)
            self.about["cells"].append(about)
        if self.cells:
            further_cells.write(self.folder, settings)
            self.settings.setdefault("cells", str(further_cells.file_in(self.folder)))

    async def _install(self, tenantry: Tenantry) -> None:
        async with doing("Migrating the database"):
            await install.migrate(tenantry.db)
            await install.require_cells(tenantry)
            token = self.folder.secret("api-token", "tnt_")
            while not await tokens.register(tenantry.db, token, "stack.json", [Role.ADMIN], "tenantry up"):
                token = self.folder.secret("api-token", "tnt_", renew=True)
            self.about["api_token"] = token
        async with doing("Setting up the realms"):
            for cell in self.about["cells"]:
                if cell["keycloak_admin"] and cell["name"] in tenantry.services.cells:
                    await install.create_account(tenantry, **cell["keycloak_admin"], cell=cell["name"])
            await install.create_realms(tenantry)
            if self.about.get("keycloak_admin"):  # no account with a password of ours in someone else's Keycloak
                self.about["operator"] = await self._create_operator(tenantry)

    async def _create_operator(self, tenantry: Tenantry) -> dict[str, str]:
        realm, password = tenantry.services.keycloak.realm(OPERATORS_REALM), self.folder.secret("operator")
        extra = {
            "username": "admin",
            "emailVerified": True,
            "credentials": [{"type": "password", "value": password}],
        }
        operator = users.User(realm, "admin@tenantry.test", "Admin", extra)
        await operator.ensure()
        await users.UserRole(realm, operator, groups.Role(realm, Role.ADMIN)).ensure()
        return {"username": "admin", "password": password}

    async def _start_tenantry(self, tenantry: Tenantry, app_port: int | None) -> None:
        async def worker_checked_in() -> bool:
            async with tenantry.db.connect() as db:
                return any(each.name.endswith(f":{self.supervisor.pids['worker']}") for each in await workers.alive(db))

        async with doing("Starting the console and a worker"):
            children: dict[str, tuple[list[str], Callable[[], Awaitable[bool]]]] = {
                "worker": (["app", "worker"], worker_checked_in),
                "web": (
                    ["app", "serve", "--port", str(self.port)],
                    partial(ports.answers, f"http://{ports.HOST}:{self.port}/readyz"),
                ),
            }
            if app_port:
                children["app"] = (["app.local.stand_in", str(app_port)], partial(ports.accepts, app_port))
            for name, (arguments, _) in children.items():
                await self.supervisor.start(Child(name, [*_PYTHON, *arguments], self._env()))
            for name, (_, is_ready) in children.items():
                await self.supervisor.until_ready(name, is_ready)

    def _env(self) -> dict[str, str]:
        return {PREFIX + name.upper(): value for name, value in self.settings.items()}

    def _describe(self) -> None:
        places = {"console_url": self.settings["console_url"], "mail_dir": self.settings.get("mail_dir")}
        stack = places | {"keycloak_admin": None} | self.about | {"env": self._env(), "pids": self.supervisor.pids}
        write_private(self.folder.stack_file, json.dumps(stack, indent=2))
