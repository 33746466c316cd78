"""After `chaos`: what the real systems hold, against tenants that were built undisturbed."""

from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

from tests.support.backups import leftovers_in, with_defaults_written_out
from tests.support.stack import Stack
from tests.support.world import OWNERS, World, canonical, differing

_THINGS = ("realm", "database", "role")  # in the tenant's cell
_SHARED = ("client", "group", "account")  # in main
_INVOICES = "SELECT subdomain FROM invoices JOIN tenants t ON t.id = tenant_id"
_REPAIRS = "SELECT subject FROM runs WHERE saga = 'repair-tenant'"


def audit(
    stack: Stack, names: list[str], undone: Collection[str], behind: Collection[str], moved: dict[str, str]
) -> dict[str, list[str]]:
    """The tenants of which each fault holds. Those that were `behind` have had a roll-out."""
    worlds = {cell["name"]: World(stack.about, cell["name"]) for cell in stack.about["cells"]}
    main, tenants = worlds["main"], {name: stack.client.tenant({"subdomain": name}) for name in names}
    kept = {name: tenant for name, tenant in tenants.items() if name not in undone}
    found = {each for each in _everything(worlds, tenants) if each[0].startswith("chaos-")}
    wanted = {(name, tenant["cell"], kind) for name, tenant in kept.items() for kind in _THINGS}
    wanted |= {(name, "main", kind) for name in kept for kind in _SHARED}
    to = Counter(mail["X-RcptTo"] for mail in main.mails())
    mails = {name: to[tenant["owner_email"]] for name, tenant in kept.items()}
    invoices = Counter(row["subdomain"] for row in main.sql(_INVOICES, database="tenantry"))
    repairs = Counter(row["subject"] for row in main.sql(_REPAIRS, database="tenantry"))

    stuck = {name for name, t in tenants.items() if t["status"] != ("completed" if name in kept else "compensated")}
    stuck |= {name for name, cell in moved.items() if tenants[name]["cell"] != cell}
    lost = {name for name, *_ in wanted - found} | {name for name in kept if mails[name] < 2}
    lost |= {name for name in behind if not repairs[name]}
    models = {cell: _shape_of(world, stack.client.provision(cell=cell)) for cell, world in worlds.items()}
    unlike = {
        name: lines
        for name, t in kept.items()
        if name not in stuck | lost and (lines := differing(_shape_of(worlds[t["cell"]], t), models[t["cell"]]))
    }
    return {
        "stuck": [f"{name} ({stack.client.run(tenants[name])['error']})" for name in sorted(stuck)],
        "lost": sorted(lost),
        "doubled": [name for name in names if invoices[name] > 1 or repairs[name] > 1],
        "unlike_a_clean_run": [f"{name} ({lines[0]})" for name, lines in unlike.items()],
        "orphaned": [f"{name} ({kind} in {cell})" for name, cell, kind in sorted(found - wanted)],
        "left_by_a_run": [name for world in worlds.values() for name in leftovers_in(world)],
        "mail_sent_twice": [name for name in kept if mails[name] > 2],
    }


def _shape_of(world: World, tenant: dict[str, Any]) -> Any:
    """Leaves out what tells an imported realm from a created one."""
    shape = world.shape_of(tenant)
    return canonical(shape | {"realm": with_defaults_written_out(shape["realm"])}, without=("notBefore",))


def _everything(worlds: dict[str, World], tenants: dict[str, Any]) -> Iterator[tuple[str, str, str]]:
    """Each thing's tenant, cell and kind."""
    for cell, world in worlds.items():
        yield from ((realm["realm"], cell, "realm") for realm in world.get("", briefRepresentation=True))
        for kind, query in (("database", "SELECT datname FROM pg_database"), ("role", "SELECT rolname FROM pg_roles")):
            names = (name for row in world.sql(query) for name in row.values())
            yield from ((name.removeprefix("erp_").replace("_", "-"), cell, kind) for name in names)
    main = worlds["main"]
    yield from ((each["clientId"].removesuffix("-broker"), "main", "client") for each in main.get(OWNERS, "clients"))
    yield from ((group["name"], "main", "group") for group in main.get(OWNERS, "groups", max=5000))
    yield from ((name, "main", "account") for name, t in tenants.items() if main.user(OWNERS, t["owner_email"]))
