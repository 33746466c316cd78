"""A summary of many tenants' plans, which lists each change once with the tenants that get it."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from app.saga.resource import Kind
from app.saga.run import Json
from app.tenants.planning.plan import Change, Plan
from app.tenants.records import TenantRecord
from app.wording import counted, some_of

CHANGED, REMOVED, REVERTED = "Changes", "Removes", "Reverts changes made by hand"
LEFT, UNSEEN, DEFERRED = "Leaves to a person", "Could not be checked", "Waits for a suspension to end"
SHIELDED = "Held off by an override"
APPLIED = (CHANGED, REMOVED, REVERTED)
# Each heading's key in JSON, in the order of the text.
_KEYS = {CHANGED: "changes", REMOVED: "removals", REVERTED: "reverts", DEFERRED: "deferred", SHIELDED: "shielded"}
_KEYS |= {LEFT: "left_to_a_person", UNSEEN: "unreadable"}

Line = tuple[str, str]  # a heading and a sentence


@dataclass
class FleetSummary:
    """Changes that differ only in each tenant's own names are listed once, in the words of the first tenant."""

    tenants: int = 0
    lines: dict[Line, list[str]] = field(default_factory=lambda: defaultdict(list))  # with their tenants
    changes: dict[Line, Change] = field(default_factory=dict)  # for each line that stands for one
    overlays: dict[str, int] = field(default_factory=dict)  # how many tenants have each
    _patterns: dict[Line, str] = field(default_factory=dict)  # each sentence without its first tenant's names

    def add_plan(self, tenant: TenantRecord, plan: Plan) -> None:
        listed = {line_for(plan, each): each for each in plan.changes}
        for line, change in listed.items():
            self.changes.setdefault(line, change)
        self.add(tenant, [*listed, *((DEFERRED, sentence) for sentence in plan.deferred)])
        self.add(tenant, ((SHIELDED, sentence) for sentence in plan.shielded))

    def add(self, tenant: TenantRecord, lines: Iterable[Line]) -> None:
        generalised = _generaliser(tenant)
        for heading, sentence in dict.fromkeys(lines):
            self.lines[heading, sentence].append(tenant.subdomain)
            self._patterns.setdefault((heading, sentence), generalised(sentence))

    def under(self, heading: str) -> list[tuple[str, list[str]]]:
        """Returns each sentence with its tenants.

        A sentence that several tenants share word for word names none of them, even if one is called `core`.
        """
        groups: dict[str, tuple[str, list[str]]] = {}
        for (under, sentence), names in self.lines.items():
            if under == heading:
                key = sentence if names[1:] else self._patterns[under, sentence]
                groups.setdefault(key, (sentence, []))[1].extend(names)
        return list(groups.values())

    def example_in(self, heading: str, sentence: str, names: list[str]) -> str | None:
        """Returns the tenant whose own names a sentence from `under` has, if the other tenants' sentences differ."""
        return names[0] if names != self.lines[heading, sentence] else None

    def as_text(self) -> Iterator[str]:
        if self.overlays:
            yield "Overlays:"
            yield from (f"  {counted(count, 'tenant')}: {name}" for name, count in self.overlays.items())
        for heading in filter(self.under, _KEYS):
            yield f"{heading}:"
            for sentence, names in self.under(heading):
                who = f" ({some_of(names, 3)})" if len(names) < self.tenants or heading not in APPLIED else ""
                if example := self.example_in(heading, sentence, names):
                    who += f", for example {example}"
                yield f"  {counted(len(names), 'tenant')}{who}: {sentence}"
        yield f"A roll-out would change {self._reached:,} of {counted(self.tenants, 'tenant')}."

    def as_json(self) -> Json:
        def listed(heading: str) -> Iterator[Json]:
            for sentence, names in self.under(heading):
                change = self.changes.get((heading, sentence))
                keys = {"resource": change.resource, "action": change.action, "risk": change.risk} if change else {}
                yield {"sentence": sentence, "tenants": len(names), "subdomains": names} | keys

        totals = {"tenants": self.tenants, "changed": self._reached, "is_complete": self.is_whole}
        return totals | {"overlays": self.overlays} | {key: list(listed(heading)) for heading, key in _KEYS.items()}

    @property
    def _reached(self) -> int:
        return len({name for heading in APPLIED for _, names in self.under(heading) for name in names})

    @property
    def is_whole(self) -> bool:
        """True if every tenant could be read."""
        return not self.under(UNSEEN)


def line_for(plan: Plan, change: Change) -> Line:
    """Returns the heading and the sentence under which a roll-out's preview lists a change."""
    if plan.needs_a_person(change):
        heading = LEFT
    else:
        heading = REVERTED if change.is_revert else REMOVED if change.kind is Kind.TO_REMOVE else CHANGED
    return heading, f"{change.sentence} {change.caution}".strip()


def _generaliser(tenant: TenantRecord) -> Callable[[str], str]:
    """Returns a function that puts placeholders in the place of the tenant's own names, so that equal changes match."""
    own = {str(tenant.id): "{tenant_id}", tenant.database: "{database}", tenant.subdomain: "{subdomain}"}
    named = re.compile(rf"(?<![^\W_])({'|'.join(map(re.escape, own))})(?![^\W_])")
    return lambda text: named.sub(lambda found: own[found[1]], text)
