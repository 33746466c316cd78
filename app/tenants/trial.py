"""A tenant's free trial: when it ends, and how that date is moved or taken away."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Any
from uuid import UUID

import sqlalchemy as sa

from app import parsing
from app.blueprint.model import Blueprint
from app.saga.commit import Commit
from app.saga.errors import Invalid
from app.saga.storage import audit
from app.tenants import records
from app.tenants.announcing import announce
from app.tenants.order import Order, parse_order

FIELD, LABEL, NONE = "trial_ends_at", "End of the trial", "none"
CONVERTED = "convert-trial"  # the action in the audit log
_LAST_YEAR = 9000  # which leaves room for adding days


@dataclass(frozen=True)
class Wish:
    """What an order says about a trial: nothing, `none`, or its end in ISO 8601."""

    text: str = ""

    @property
    def named_end(self) -> datetime | None:
        return None if self.text in ("", NONE) else datetime.fromisoformat(self.text)

    def end_for(self, order: Order, blueprint: Blueprint) -> datetime | None:
        """Returns the end of a trial that begins now."""
        days = blueprint.packages[order.package].trial_days if order.package and not self.text else None
        return datetime.now(UTC) + timedelta(days=days) if days else self.named_end


NO_TRIAL = Wish(NONE)


def is_offered(blueprint: Blueprint) -> bool:
    """False if the company has an own field of the same name, which then keeps its meaning."""
    return FIELD not in blueprint.labels


def parse_order_with_trial(given: Mapping[str, Any], blueprint: Blueprint) -> tuple[Order, Wish]:
    """Like `parse_order`, but also takes `trial_ends_at`."""
    fields, errors, wish = dict(given), {}, Wish()
    try:
        text = parsing.line(fields.pop(FIELD, None)) if is_offered(blueprint) else ""
        wish = Wish(text.lower() if text.lower() in ("", NONE) else parse_end(text).isoformat())
    except ValueError as error:
        errors[FIELD] = str(error)
    try:
        order = parse_order(fields, blueprint)
    except Invalid as error:
        raise Invalid(error.errors | errors) from None
    if errors:
        raise Invalid(errors)
    return order, wish


def parse_end(given: object) -> datetime:
    """Parses a time in the future. A date means the end of that day, and a time without an offset is in UTC."""
    text = parsing.code(parsing.required(parsing.line(given))).upper().removesuffix("UTC").strip()
    try:
        is_a_date = len(text) <= len("2030-01-31")
        end = (
            datetime.combine(date.fromisoformat(text), time(23, 59, 59)) if is_a_date else datetime.fromisoformat(text)
        )
        if end.year > _LAST_YEAR or "-" not in text[:5]:
            raise ValueError
    except ValueError:
        raise ValueError("Must be a date such as 2030-01-31, or a time such as 2030-01-31T12:00:00Z.") from None
    end = end if end.tzinfo else end.replace(tzinfo=UTC)
    if end <= datetime.now(UTC):
        raise ValueError("Must be in the future.")
    return end.astimezone(UTC)


async def set_end(tx: Commit, tenant_id: UUID, end: datetime | None) -> bool:
    """Moves the end of a trial, or with None takes it away. Returns False if the tenant has no trial.

    A worker then does what follows from it, such as ending a suspension.
    """
    tenant = await records.by_id(tx.db, tenant_id, lock=True)
    if tenant.spec.trial_ends_at is None or tenant.released_at:
        return False
    await records.update(tx.db, tenant_id, trial_ends_at=end, billing_due_at=sa.func.now(), billing_done=[])
    await announce(tx, tenant_id, "changed", tenant.stage)
    return True


async def convert(tx: Commit, tenant_id: UUID, actor: str, reason: str) -> None:
    """Makes a paying customer of a tenant on trial, also after the trial has ended."""
    if await set_end(tx, tenant_id, None):
        await audit.record(tx.db, actor, CONVERTED, await records.first_run_of(tx.db, tenant_id), reason)
