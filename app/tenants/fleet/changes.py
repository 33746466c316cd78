"""Many tenants' differences, told once each, with the tenants that have them."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from app.saga.resource import Kind
from app.saga.run import Json
from app.tenants.fleet import check_results
from app.tenants.records import Tenant
from app.wording import counted, some_of

CHANGED, REMOVED, LEFT, UNSEEN = "Changes", "Removes", "Leaves to a person", "Could not be looked at"


@dataclass
class Changes:
    tenants: int = 0
    lines: dict[tuple[str, str], list[str]] = field(default_factory=lambda: defaultdict(list))  # with their tenants

    def add(self, tenant: Tenant, lines: Iterable[tuple[str, str]]) -> None:
        """A line is a heading and a sentence."""
        own = {str(tenant.id): "{tenant_id}", tenant.database: "{database}", tenant.subdomain: "{subdomain}"}
        named = re.compile(rf"(?<![^\W_])({'|'.join(map(re.escape, own))})(?![^\W_])")
        for heading, sentence in dict.fromkeys(lines):
            self.lines[heading, named.sub(lambda found: own[found[1]], sentence)].append(tenant.subdomain)

    def under(self, heading: str) -> list[tuple[str, list[str]]]:
        return [(sentence, names) for (under, sentence), names in self.lines.items() if under == heading]

    def told(self) -> Iterator[str]:
        for heading in filter(self.under, (CHANGED, REMOVED, LEFT, UNSEEN)):
            yield f"{heading}:"
            for sentence, names in self.under(heading):
                who = f" ({some_of(names, 3)})" if len(names) < self.tenants else ""
                yield f"  {counted(len(names), 'tenant')}{who}: {sentence}"
        reached = {name for _, names in (*self.under(CHANGED), *self.under(REMOVED)) for name in names}
        yield f"A roll-out would change {len(reached):,} of {counted(self.tenants, 'tenant')}."

    @property
    def is_whole(self) -> bool:
        return not self.under(UNSEEN)


def lines_of(differences: list[Json]) -> list[tuple[str, str]]:
    routine = check_results.routine(differences)
    return [(_heading(each, routine), f"{each['sentence']} {each['caution']}".strip()) for each in differences]


def _heading(difference: Json, routine: list[Json]) -> str:
    return LEFT if difference not in routine else REMOVED if difference["kind"] == Kind.TO_REMOVE else CHANGED
