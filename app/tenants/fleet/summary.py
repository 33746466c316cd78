"""A summary of many tenants' plans, which lists each change once with the tenants that get it."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

from app.saga.resource import Kind
from app.tenants.planning.plan import Change, Plan
from app.tenants.records import TenantRecord
from app.wording import counted, some_of

CHANGED, REMOVED, REVERTED = "Changes", "Removes", "Reverts changes made by hand"
LEFT, UNSEEN = "Leaves to a person", "Could not be looked at"
APPLIED = (CHANGED, REMOVED, REVERTED)

Line = tuple[str, str]  # a heading and a sentence


@dataclass
class FleetSummary:
    tenants: int = 0
    lines: dict[Line, list[str]] = field(default_factory=lambda: defaultdict(list))  # with their tenants
    changes: dict[Line, Change] = field(default_factory=dict)  # for each line that stands for one

    def add_plan(self, tenant: TenantRecord, plan: Plan) -> None:
        generalised = _generaliser(tenant)
        listed = {line_for(plan, each): each for each in plan.changes}
        for (heading, sentence), change in listed.items():
            self.changes[heading, generalised(sentence)] = replace(change, resource=generalised(change.resource))
        self.add(tenant, listed)

    def add(self, tenant: TenantRecord, lines: Iterable[Line]) -> None:
        generalised = _generaliser(tenant)
        for heading, sentence in dict.fromkeys(lines):
            self.lines[heading, generalised(sentence)].append(tenant.subdomain)

    def under(self, heading: str) -> list[tuple[str, list[str]]]:
        return [(sentence, names) for (under, sentence), names in self.lines.items() if under == heading]

    def as_text(self) -> Iterator[str]:
        for heading in filter(self.under, (*APPLIED, LEFT, UNSEEN)):
            yield f"{heading}:"
            for sentence, names in self.under(heading):
                who = f" ({some_of(names, 3)})" if len(names) < self.tenants else ""
                yield f"  {counted(len(names), 'tenant')}{who}: {sentence}"
        reached = {name for heading in APPLIED for _, names in self.under(heading) for name in names}
        yield f"A roll-out would change {len(reached):,} of {counted(self.tenants, 'tenant')}."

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
