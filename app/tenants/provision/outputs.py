"""The outputs that the blueprint's steps declare, with one tenant's values."""

from contextlib import suppress

from app.orchestration.scope import RESULT
from app.orchestration.templates import filled, references
from app.saga.errors import Permanent
from app.saga.inventory import Inventory
from app.saga.run import Json
from app.saga.running.engine import Engine
from app.tenants.inventory import InventoryState
from app.tenants.order import LABELS
from app.tenants.provision.step_records import StepRecord, facts_of, records_in
from app.tenants.spec import AS_BUILT, Spec, Stage

_INPUT = (*LABELS, "tenant_id", "own_fields")


async def outputs_of(engine: Engine, spec: Spec) -> Json:
    """Returns the outputs of the steps that the tenant has had, by their names.

    They are worked out from the stored results, as the present blueprint declares them. One whose placeholder has no
    value is left out. The inventory is read only if the run that built the tenant did not give every result.
    """
    steps = [step for step in engine.services.blueprint.steps if step.outputs]
    if not steps or spec.stage in (Stage.UNDONE, Stage.DELETED):
        return {}
    used = {path[1] for step in steps for path in references(step.outputs) if path[0] == "steps"}
    is_in_spec = all(RESULT + name in spec.facts for name in used | {step.step_name for step in steps})
    records = {} if is_in_spec else await _records_of(engine, spec)
    facts = spec.facts | facts_of(records.values())
    results = {key.removeprefix(RESULT): value for key, value in facts.items() if key.startswith(RESULT)}
    outputs: Json = {}
    for step in steps:
        record = records.get(step.step_name)
        if record.is_done if record else step.step_name in results:
            values = spec.as_state() | (record.values if record else spec.facts.get(AS_BUILT, {}))
            scope = {"input": {key: values[key] for key in _INPUT}, "steps": results}
            for name, template in step.outputs.items():
                with suppress(Permanent):
                    outputs[name] = filled(template, scope)
    return outputs


def have_changed(inventory: Inventory) -> bool:
    """True if the inventory's changes hold a step's new result. Each result is stored through `store_memory`."""
    return any(record.is_done for record in records_in(inventory.changes.values()).values())


async def _records_of(engine: Engine, spec: Spec) -> dict[str, StepRecord]:
    t = InventoryState(None, engine, spec.as_state())
    await t.load_memory()
    return records_in(t.inventory.entries.values())
