"""The titles that the provisioning sagas have in the product that ships, where the database is called “the ERP”."""

from dataclasses import replace
from typing import Any

from app.blueprint.terms import ERP_TERMS, Terms
from app.saga.definition import Phase, Saga, Step
from app.tenants.provision import handover
from app.tenants.records import PROVISION_ERP, PROVISION_TENANT

_STEPS: dict[str, dict[str, Any]] = {
    handover.trigger_erp_provisioning.name: {"title": "Ask for the ERP"},
    handover.waiting_for_erp_provisioning.name: {"title": "Wait for the ERP", "wait": handover.answer_in(ERP_TERMS)},
}


def titled(saga: Saga[Any], terms: Terms) -> Saga[Any]:
    """Returns the saga with its titles in these terms. Its name, its steps' names and their work stay the same."""
    if terms.is_erp and saga.name == PROVISION_ERP:
        return replace(saga, title="Provision the ERP")
    if terms.is_erp and saga.name == PROVISION_TENANT:
        return replace(saga, phases=[_phase(each) for each in saga.phases])
    return saga


def _phase(phase: Phase[Any]) -> Phase[Any]:
    title = "ERP" if any(step.name in _STEPS for step in phase.steps) else phase.title
    return Phase(title, *(tuple(map(_step, stage)) for stage in phase.stages))


def _step(step: Step[Any]) -> Step[Any]:
    return replace(step, **_STEPS[step.name]) if step.name in _STEPS else step
