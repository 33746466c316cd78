"""`tenantry demo`: a few real tenants, in the states that an operator meets."""

import asyncio
from contextlib import suppress
from itertools import count
from pathlib import Path

from app.access import links
from app.blueprint.parts import Part
from app.database.connect import quoted
from app.erp.server import database_name
from app.keycloak.realms import Realm
from app.local.mailbox import NO_SUCH_DOMAIN
from app.local.progress import doing, say
from app.saga.status import RunStatus
from app.settings import ConfigError, load_settings, settings_of_up
from app.tenants import intake, records
from app.tenants.order import parse_order
from app.wiring import Tenantry, wired

WITHIN = 180

# Each tenant: its company in English and Arabic, its owner, and what to try.
CAST = {
    "najd-coffee": (
        "Najd Coffee Roasters",
        "محامص نجد",
        "Layla Al-Harbi",
        "Finished. Its owner's mail is in the mailbox.",
    ),
    "red-sea-dive": (
        "Red Sea Dive Centre",
        "مركز البحر الأحمر للغوص",
        "Omar Bakr",
        "Waits for payment. Pause, resume, then mark it as paid.",
    ),
    "gulf-foods": (
        "Gulf Foods",
        "أغذية الخليج",
        "Nora Haddad",
        "A database of its name existed, and has now been removed. Retry it from its page.",
    ),
    "atlas": (
        "Atlas Logistics",
        "أطلس للخدمات اللوجستية",
        "Sami Nasser",
        "A realm of its name exists. Retry, then correct the subdomain.",
    ),
    "oasis": ("Oasis Farms", "مزارع الواحة", "Huda Salem", "Failed for the same cause. Compensate it, or abandon it."),
    "falcon-print": (
        "Falcon Print",
        "مطبعة الصقر",
        "Karim Aziz",
        "Its owner's mail bounces. Choose Retry, then Retry now while it waits, and then Skip step.",
    ),
}
_SHOWS = {"red-sea-dive": Part.BILLING, "gulf-foods": Part.ERP}


async def demo(data_dir: Path) -> None:
    async with wired(load_settings(**_settings_of(data_dir))) as tenantry:
        await tenantry.catalog.extend(tenantry.blueprint.steps)
        suffix = await _free_suffix(tenantry)
        stray = quoted(database_name(f"gulf-foods{suffix}", tenantry.blueprint.erp.prefix))
        async with doing("Putting a database and two realms in the way"):
            for name in ("atlas", "oasis"):
                await Realm(tenantry.services.keycloak.realm(name + suffix), "Not made for a tenant").ensure()
            async with tenantry.services.erp.as_admin() as admin:
                await admin.execute(f"CREATE DATABASE {stray}")
        try:
            async with doing(f"Ordering {len(CAST)} tenants"), asyncio.timeout(WITHIN):
                await asyncio.gather(*(_order(tenantry, name, suffix) for name in CAST))
        except TimeoutError:
            raise ConfigError(f"The tenants did not settle within {WITHIN} s. The console says why.") from None
        finally:
            async with tenantry.services.erp.as_admin() as admin:
                await admin.execute(f"DROP DATABASE {stray}")
        say()
        for name, (*_, advice) in CAST.items():
            advice = advice if tenantry.blueprint.has(_SHOWS.get(name, "")) else "Finished."
            say(f"  {name + suffix:<16}{advice}")
        say(f"\nSign in: {await links.issue(tenantry.db, tenantry.settings.console_url)}")


def _settings_of(data_dir: Path) -> dict[str, str]:
    """Returns the settings of the stack on this folder. Without one, the variables must name a stack."""
    if (settings := settings_of_up(data_dir)) is not None:
        return settings
    with suppress(ConfigError):
        if load_settings().mail_dir:
            return {}
    raise ConfigError(f"No `tenantry up` is running on {data_dir}. Start one, or give --data-dir.")


async def _free_suffix(tenantry: Tenantry) -> str:
    """Returns a suffix with which the demo's subdomains are free, so that it can be run again."""
    async with tenantry.db.connect() as db:
        for number in count(1):
            suffix = f"-{number}" if number > 1 else ""
            if not any([await records.find(db, subdomain=name + suffix) for name in CAST]):
                break
    return suffix


async def _order(tenantry: Tenantry, name: str, suffix: str) -> None:
    english, arabic, owner, _ = CAST[name]
    domain = NO_SUCH_DOMAIN if name == "falcon-print" else f"{name}{suffix}.test"
    given = {
        "subdomain": name + suffix,
        "company_name_en": english,
        "company_name_ar": arabic,
        "owner_name": owner,
        "owner_email": f"{owner.split()[0]}@{domain}",
        "package": next(iter(tenantry.blueprint.packages), None),
        "payment": "online" if name == "red-sea-dive" else "offline",
    }
    given = {name: value for name, value in given.items() if name in tenantry.blueprint.labels}
    given |= {each.name: next(iter(each.choices), "Demo") for each in tenantry.blueprint.fields if each.required}
    async with tenantry.engine.transaction() as tx:
        tenant, _ = await intake.submit(tx, parse_order(given, tenantry.blueprint), "tenantry demo")
    settled = {RunStatus.COMPLETED, RunStatus.FAILED, RunStatus.RETRYING}
    if given.get("payment") == "online":
        settled.add(RunStatus.WAITING)
    while (await tenantry.engine.load(tenant.run_id)).status not in settled:
        await asyncio.sleep(0.2)
