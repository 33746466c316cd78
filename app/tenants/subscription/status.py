"""A subscription's status, worked out from the set of its events. Their order of arrival plays no part."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from itertools import groupby
from operator import attrgetter


class Status(StrEnum):
    """Stripe's statuses, from the best to the worst."""

    ACTIVE = "active"
    TRIALING = "trialing"
    PAST_DUE = "past_due"
    UNPAID = "unpaid"
    PAUSED = "paused"
    CANCELED = "canceled"
    INCOMPLETE = "incomplete"
    INCOMPLETE_EXPIRED = "incomplete_expired"


LAPSED = frozenset({Status.UNPAID, Status.PAUSED, Status.CANCELED})
NEVER_BEGAN = frozenset({Status.INCOMPLETE, Status.INCOMPLETE_EXPIRED})
_ENDED = frozenset({Status.CANCELED, Status.INCOMPLETE_EXPIRED})
_rank = list(Status).index


@dataclass(frozen=True)
class Event:
    """A provider's report of a subscription's status at one moment."""

    subscription_id: str
    id: str
    at: datetime
    status: Status
    previous_status: Status | None = None  # if the event reports a change of status, and says from what


@dataclass(frozen=True)
class Subscription:
    """Where a subscription stands. For one that has lapsed, `since` is when it first did, such as before `canceled`."""

    id: str
    status: Status
    since: datetime


def named(name: object) -> Status | None:
    """Returns the status of this name, in either spelling of “canceled”, or None if there is none."""
    text = str(name).strip().lower().replace("cancelled", "canceled")
    return Status(text) if text in list(Status) else None


def subscriptions_in(events: Iterable[Event]) -> list[Subscription]:
    """Returns those that ever began. The first is the one that counts: the best one, or else the last to lapse."""
    by_id = attrgetter("subscription_id")
    found = [_fold(list(own)) for _, own in groupby(sorted(events, key=by_id), by_id)]
    began = [each for each in found if each and each.status not in NEVER_BEGAN]
    return sorted(began, key=lambda each: (_standing(each.status), -each.since.timestamp(), each.id))


def _standing(status: Status) -> int:
    """Ranks a status. The three lapsed ones are equal."""
    return _rank(Status.UNPAID if status in LAPSED else status)


def _fold(events: list[Event]) -> Subscription | None:
    found, by_time = None, attrgetter("at")
    for at, group in groupby(sorted(events, key=by_time), by_time):
        together = list(group)
        status, standings = _last_of(together, found.status if found else None), {_standing(e.status) for e in together}
        since = found.since if found and standings == {_standing(found.status)} else at
        found = Subscription(events[0].subscription_id, status, since)
    return found


def _last_of(events: Collection[Event], before: Status | None) -> Status:
    """Returns the status after events that share a time, as those of one change do at Stripe.

    Changes form a path, which ends at the status that is entered more often than it is left. If there is none, they
    have led back to where they began. Where the events cannot tell, the customer gets the benefit of the doubt.
    """
    reported = {each.status for each in events}
    changes = [(each.previous_status, each.status) for each in events if each.previous_status]
    ends = Counter(new for _, new in changes) - Counter(old for old, _ in changes)
    unchanged = {before} & reported if changes and before else set()
    candidates = reported & _ENDED or set(ends) or unchanged or reported
    return min(candidates, key=_rank)
