"""The three ways to change a tenant's overrides: keeping a difference, dropping some, and replacing them all."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from app.access.roles import Permission
from app.blueprint.model import Blueprint
from app.saga.errors import Invalid, Refused
from app.saga.run import Json
from app.saga.running.engine import Engine
from app.tenants import overrides
from app.tenants.fleet import drift
from app.tenants.operation import Field, Input, Operation, Preview
from app.tenants.operations.change import spec_change
from app.tenants.operations.override import document, keeping
from app.tenants.overrides import Override, Target
from app.tenants.provision.state import TenantState
from app.tenants.records import TenantRecord
from app.tenants.spec import IN_SERVICE, Spec

_WHOLE_RESOURCE = "Tenantry cannot keep only a part of it, so no later change of the blueprint reaches it."


def _preview(engine: Engine, tenant: TenantRecord, wanted: Sequence[Override], field: str) -> Preview:
    """Returns the preview of giving the tenant these overrides. An error in them is an error of `field`."""
    if len(wanted) > overrides.MOST:
        raise Invalid({field: f"A tenant can have at most {overrides.MOST} overrides. Use an overlay for so many."})
    had = tenant.spec.overrides
    new, dropped = ([each for each in one if each not in other] for one, other in ((wanted, had), (had, wanted)))
    inputs = spec_change.inputs_for(tenant, replace(tenant.spec, overrides=wanted))
    t = spec_change.state_for(engine, tenant, inputs)
    if faults := t.new_faults:
        raise Invalid({field: " ".join(faults[:5])})
    lines = [
        f"New override: {each.sentence}" + (f" {_WHOLE_RESOURCE}" if each.target is Target.UNMANAGED else "")
        for each in new
    ]
    lines += [
        f"Dropped: {each.sentence}" + (" The next check compares it again." if each.target is Target.UNMANAGED else "")
        for each in dropped
    ]
    return Preview([*(lines or ["The overrides stay as they are."]), *spec_change.feature_lines(t)], inputs=inputs)


def _names(name: str, given: Json) -> list[str]:
    """Parses the only field of some input, a list of names. A form sends one on each line."""
    if unknown := sorted(given.keys() - {name}):
        raise Invalid({unknown[0][:50]: f"Is not a field of this operation. It takes {name}."})
    listed: Any = given[name].splitlines() if isinstance(given.get(name), str) else given.get(name)
    if not (listed and isinstance(listed, list) and all(isinstance(each, str) for each in listed)):
        raise Invalid({name: "Must be a list of at least one text."})
    return list(dict.fromkeys(listed))


async def _prepare_to_keep(engine: Engine, tenant: TenantRecord, given: Json) -> Preview:
    keys = _names("resources", {name: value for name, value in given.items() if name != "keys"})
    only = _names("keys", {"keys": given["keys"]}) if given.get("keys") else None
    tenant, found = await drift.plan_for(engine, tenant)
    t = TenantState(None, engine, tenant.spec.as_state())
    t.inventory, kept = found.inventory, []
    for key in keys:
        changes = [each for each in found.plan.changes if each.resource == key]
        if not (chosen := [each for each in changes if only is None or each.key in only]):
            raise Refused(f"Nothing was kept, because {key[:200]} has no such difference now. Check the tenant again.")
        if reason := next(filter(None, map(keeping.why_not, changes)), None):
            raise Refused(f"Nothing was kept. {changes[0].sentence} {reason}")
        kept += keeping.overrides_for(t, chosen, changes)
    wanted = overrides.united(tenant.spec.overrides, kept)
    prepared = _preview(engine, replace(tenant, has_inventory=True), wanted, "resources")
    prepared = await spec_change.add_plan(engine, tenant, prepared)
    return replace(prepared, before_start=lambda tx: drift.store(tx, tenant, found))


async def _prepare_to_drop(engine: Engine, tenant: TenantRecord, given: Json) -> Preview:
    ids, had = _names("ids", given), tenant.spec.overrides
    if set(ids) - {each.id for each in had}:
        raise Refused("Nothing was dropped, because the tenant has no such override. It may have been dropped already.")
    return _preview(engine, tenant, [each for each in had if each.id not in ids], "ids")


async def _prepare_to_replace(engine: Engine, tenant: TenantRecord, given: Json) -> Preview:
    return _preview(engine, tenant, document.parse(TenantState(None, engine, tenant.spec.as_state()), given), "realm")


def _editor(blueprint: Blueprint, spec: Spec) -> list[Field]:
    now = overrides.as_document(spec.overrides)
    text = {key: json.dumps(now[key], indent=2, ensure_ascii=False) if now[key] else "" for key in now}
    realm = 'A part of a realm export, such as {"ssoSessionIdleTimeout": 28800}.'
    flags = f"A JSON object. The blueprint has {json.dumps(blueprint.features)}."
    return [
        Field("realm", "Realm", text["realm"], input=Input.JSON, hint=realm),
        Field(
            "features",
            "Features",
            text["features"],
            input=Input.JSON if blueprint.features else Input.HIDDEN,
            hint=flags,
        ),
        Field("removed", "Removed from lists", text["removed"], input=Input.HIDDEN),
        Field("unmanaged", "Unmanaged resources", "\n".join(now["unmanaged"]), input=Input.HIDDEN),
    ]


KEEP = Operation(
    name="keep",
    saga=spec_change.saga_named("keep-differences", "Keep a difference"),
    permission=Permission.ADMINISTER,
    stages=IN_SERVICE,
    fields=lambda blueprint, spec: [
        Field("resources", "Resources", required=True, input=Input.HIDDEN),
        Field("keys", "Keys", input=Input.HIDDEN),
    ],
    prepare=_prepare_to_keep,
    needs_reason=True,
    keeps_reason=True,
    label="Keep this",
    icon="stamp",
    title="Keep a difference in {}",
    description="It becomes one of this tenant’s overrides. It no longer counts as drift, and roll-outs keep it.",
    confirm_label="Keep this",
    has_button=False,
)
DROP = Operation(
    name="drop-overrides",
    saga=spec_change.saga_named("drop-overrides", "Drop an override"),
    permission=Permission.ADMINISTER,
    stages=IN_SERVICE,
    fields=lambda blueprint, spec: [Field("ids", "Overrides", required=True, input=Input.HIDDEN)],
    prepare=_prepare_to_drop,
    add_details=spec_change.add_plan,
    label="Drop",
    icon="trash",
    title="Drop an override of {}",
    description="The tenant gets what the blueprint and its overlays ask for in its place.",
    confirm_label="Drop the override",
    has_button=False,
)
REPLACE = Operation(
    name="overrides",
    route=("PUT", "overrides"),
    saga=spec_change.saga_named("set-overrides", "Set the overrides"),
    permission=Permission.ADMINISTER,
    stages=IN_SERVICE,
    fields=_editor,
    prepare=_prepare_to_replace,
    add_details=spec_change.add_plan,
    label="Edit overrides",
    icon="pencil",
    title="Overrides of {}",
    description="Overrides are merged on top of the blueprint and its overlays, for this tenant alone. "
    "What you give here takes the place of the present ones.",
    confirm_label="Set the overrides",
    has_button=False,
)
OPERATIONS = [KEEP, DROP, REPLACE]
