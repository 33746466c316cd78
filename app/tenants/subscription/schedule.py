"""The actions that a tenant's trial or subscription calls for, and their times. This module does no I/O.

The schedule follows from the present state alone. A payment or an extension therefore cancels nothing: it changes the
state, and the actions are then no longer on the schedule.
"""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum

from app.blueprint.model import Blueprint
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
    spec: Spec, subscription: Subscription | None, blueprint: Blueprint, now: datetime, taken: Collection[str] = ()
) -> Schedule:
    times = _of_trial(spec, subscription, blueprint) if spec.trial_ends_at else _of(subscription, blueprint)
    is_owing = Action.SUSPEND in times and times[Action.SUSPEND] <= now
    if spec.is_suspended_by_billing and not is_owing:
        times = {Action.RESUME: now} | times
    if is_owing and not spec.is_suspended_by_billing and (Action.SUSPEND in taken or spec.is_suspended):
        times.pop(Action.OFFBOARD, None)  # A person has ended the suspension, or has made it their own.
    return Schedule(times, now, taken)


def _of_trial(spec: Spec, subscription: Subscription | None, blueprint: Blueprint) -> dict[Action, datetime]:
    end, rules = spec.trial_ends_at, blueprint.trials
    if end is None or (subscription and subscription.status is Status.TRIALING):  # The provider will charge for it.
        return {}
    times = {Action.REMIND: end - timedelta(days=rules.remind_days_before), Action.SUSPEND: end}
    if rules.offboard_after_days is not None:
        times[Action.OFFBOARD] = end + timedelta(days=rules.offboard_after_days)
    return times


def _of(subscription: Subscription | None, blueprint: Blueprint) -> dict[Action, datetime]:
    if subscription and subscription.status is Status.PAST_DUE:
        return {Action.WARN_OF_FAILED_PAYMENT: subscription.since}
    if subscription and subscription.status in LAPSED:
        grace = timedelta(days=blueprint.subscriptions.grace_days)
        return {Action.WARN_OF_LAPSE: subscription.since, Action.SUSPEND: subscription.since + grace}
    return {}
