"""The audit log, as its page, its export and the API filter it."""

import re
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from app.blueprint.terms import Terms
from app.database import words
from app.database.paging import PAGE_SIZE, Page, page_of
from app.saga.errors import Invalid
from app.saga.run import Json
from app.saga.storage import audit as entries
from app.saga.storage.tables import audit
from app.tenants.operations import labels
from app.tenants.tables import tenants

FILTERS = ("q", "since", "until", "actor", "tenant", "action")
_MOST_TERMS = 12
_subdomain = sa.select(tenants.c.subdomain).where(tenants.c.id == audit.c.tenant_id).scalar_subquery().label("tenant")


@dataclass(frozen=True)
class AuditEntry:
    """An entry of the audit log, with its label and its tenant's subdomain."""

    id: int
    at: datetime
    actor: str
    action: str  # a name that programs can rely on
    label: str  # the action as its button has it
    subject: str
    tenant: str | None
    tenant_id: UUID | None
    run_id: UUID | None
    reason: str
    detail: Json


@dataclass(frozen=True)
class Filter:
    """What the entries must match. The period includes `since` and ends just before `before`."""

    q: str = ""
    since: datetime | None = None
    before: datetime | None = None
    actor: str = ""
    tenant: str = ""  # a subdomain or a tenant's id
    action: str = ""

    @classmethod
    def parse(cls, given: Mapping[str, str]) -> "Filter":
        since, before = _moment("since", given["since"]), _moment("until", given["until"], is_end=True)
        if since and before and before <= since:
            raise Invalid({"until": "Must not be earlier than the start of the period."})
        return cls(given["q"], since, before, given["actor"].lower(), given["tenant"].lower(), given["action"].lower())

    def conditions(self) -> list[sa.ColumnElement[bool]]:
        found = [audit.c.at >= self.since] if self.since else []
        if self.before:
            found.append(audit.c.at < self.before)
        if self.actor:
            found.append(
                sa.func.lower(audit.c.actor).in_([self.actor, f"{self.actor} (token)", f"{self.actor} (link)"])
            )
        if self.action:
            found.append(audit.c.action == self.action)
        if self.tenant:
            found.append(_about(self.tenant))
        return found


async def read(db: AsyncConnection, wanted: Filter, terms: Terms, after: str, size: int = PAGE_SIZE) -> Page:
    """Returns a page of entries, newest first."""
    typed = [_mentions(term, terms) for term in wanted.q.split()[:_MOST_TERMS]]
    among = sa.select(audit.c.id).where(*typed) if typed else None
    query = entries.select_entries.add_columns(_subdomain).where(*wanted.conditions())
    page = await page_of(db, query, audit.c.at, audit.c.id, after, size, among)
    return Page([_labelled(row, terms) for row in page.rows], page.next)


async def every(database: AsyncEngine, wanted: Filter, terms: Terms) -> AsyncIterator[list[AuditEntry]]:
    """Yields all the entries, page by page. It holds no connection between pages."""
    after: str | None = ""
    while after is not None:
        async with database.connect() as db:
            page = await read(db, wanted, terms, after, 1000)
        yield page.rows
        after = page.next


def _labelled(row: sa.Row[Any], terms: Terms) -> AuditEntry:
    label = labels.of_entry(entries.as_entry(row), terms)
    about = (row.subject, row.tenant, row.tenant_id, row.run_id)
    return AuditEntry(row.id, row.at, row.actor, row.action, label, *about, row.reason, row.detail)


def _mentions(term: str, terms: Terms) -> sa.ColumnElement[bool]:
    """Returns the condition that a word of the entry, or of its label, begins with the term.

    Labels are not stored, so that old entries are found by today's words.
    """
    begins_a_word = re.compile(rf"\b{re.escape(term)}", re.IGNORECASE).search
    actions = [action for action, label in labels.by_action(terms).items() if begins_a_word(label)]
    stored = words.matches(audit.c.words, term)
    return stored | audit.c.action.in_(actions) if actions else stored


def _about(tenant: str) -> sa.ColumnElement[bool]:
    """A subdomain can be reused, so it stands for every tenant that has had it."""
    with suppress(ValueError):
        return audit.c.tenant_id == UUID(tenant)
    ids = sa.select(tenants.c.id).where(tenants.c.subdomain == tenant).correlate(None).scalar_subquery()
    return audit.c.tenant_id == sa.any_(sa.func.array(ids))


def _moment(name: str, text: str, is_end: bool = False) -> datetime | None:
    """Reads a date or a time, in UTC unless it has an offset. The end of a period includes the day that it names."""
    if not text:
        return None
    with suppress(ValueError, OverflowError):
        return datetime.combine(date.fromisoformat(text), time(), UTC) + timedelta(days=is_end)
    with suppress(ValueError, OverflowError):
        # An offset's plus sign arrives as a space unless the client has encoded it.
        moment = datetime.fromisoformat(re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$", r"\1+\2", text))
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC) + timedelta(microseconds=is_end)
    raise Invalid({name: "Must be a date such as 2026-11-30, or a time such as 2026-11-30T14:00:00Z."})
