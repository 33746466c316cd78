"""The actions that a tenant's trial or subscription calls for, and their times. This module does no I/O.

The schedule follows from the present state alone. A payment or an extension therefore cancels nothing: it changes the
state, and the actions are then no longer on the schedule.
"""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum

from app.blueprint.model import Blueprint
from app.tenants.records import TenantRecord
from app.tenants.spec import Spec
from app.tenants.subscription.status import LAPSED, Status, Subscription


class Action(StrEnum):
    """Something that Tenantry does by itself. The first three are named for their e-mails."""

    REMIND = "trial-ending"
    WARN_OF_FAILED_PAYMENT = "payment-failed"
    WARN_OF_LAPSE = "subscription-lapsed"
    SUSPEND = "suspend"
    OFFBOARD = "offboard"
    RESUME = "resume"


WARNINGS = (Action.REMIND, Action.WARN_OF_FAILED_PAYMENT, Action.WARN_OF_LAPSE)


@dataclass(frozen=True)
class Schedule:
    """One tenant's actions as of `now`, in the order in which they happen."""

    times: dict[Action, datetime]
    now: datetime
    taken: Collection[str] = ()

    @property
    def due(self) -> list[Action]:
        return [action for action, at in self.times.items() if at <= self.now]

    @property
    def done(self) -> list[Action]:
        """The due actions that have been taken. Each is taken once, so what an operator undoes stays undone."""
        return [action for action in self.due if action in self.taken]

    @property
    def pending(self) -> dict[Action, datetime]:
        """The actions that are still to be taken. A warning is left out once the suspension itself is due."""
        past = {*self.done, *(WARNINGS if Action.SUSPEND in self.due else ())}
        return {action: at for action, at in self.times.items() if action not in past}


def schedule_for(
    tenant: TenantRecord, subscription: Subscription | None, blueprint: Blueprint, now: datetime, taken: Collection[str]
) -> Schedule:
    """Once a tenant has a subscription, that decides. Its trial then only keeps it from being suspended earlier."""
    spec = tenant.spec
    times = _of_subscription(subscription, spec, blueprint) if subscription else _of_trial(spec, blueprint)
    is_owing = Action.SUSPEND in times and times[Action.SUSPEND] <= now
    if spec.is_suspended_by_billing and not is_owing:
        times = {Action.RESUME: now} | times
    # A person has suspended the tenant, or has ended the suspension that billing caused.
    is_overruled = not spec.is_suspended_by_billing and (spec.is_suspended or (is_owing and Action.SUSPEND in taken))
    days = blueprint.trials.offboard_after_days
    if spec.trial_ends_at and days is not None and not subscription and not is_overruled:
        # The period begins when the owner is locked out and told so, even if that is long after the trial's end.
        times[Action.OFFBOARD] = max(spec.trial_ends_at, tenant.suspended_at or now) + timedelta(days=days)
    return Schedule(times, now, taken)


def _of_trial(spec: Spec, blueprint: Blueprint) -> dict[Action, datetime]:
    if (end := spec.trial_ends_at) is None:
        return {}
    return {Action.REMIND: end - timedelta(days=blueprint.trials.remind_days_before), Action.SUSPEND: end}


def _of_subscription(subscription: Subscription, spec: Spec, blueprint: Blueprint) -> dict[Action, datetime]:
    if subscription.status is Status.PAST_DUE:
        return {Action.WARN_OF_FAILED_PAYMENT: subscription.since}
    if subscription.status in LAPSED:
        end = subscription.since + timedelta(days=blueprint.subscriptions.grace_days)
        return {Action.WARN_OF_LAPSE: subscription.since, Action.SUSPEND: max(end, spec.trial_ends_at or end)}
    return {}
