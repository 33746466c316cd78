"""The geometry of the charts, which templates draw as SVG. Positions are percentages."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise

from app.queries.run_details import RunStory
from app.saga.storage.run_store import Attempt

LONGEST_GAP = timedelta(seconds=5)


def axis_top(largest: int) -> int:
    """Returns the top of an axis: a round number no smaller than `largest`. It is even, so that its half is whole."""
    scale = 1
    while True:
        for step in (2, 4, 6, 8, 10):
            if step * scale >= largest:
                return step * scale
        scale *= 10


@dataclass(frozen=True)
class Bar:
    """One attempt in the waterfall chart."""

    attempt: Attempt
    x: float
    width: float
    took: timedelta


@dataclass(frozen=True)
class Lane:
    """One step's row in the waterfall chart."""

    title: str
    nested: bool
    bars: list[Bar]


@dataclass(frozen=True)
class Waterfall:
    """A timeline chart of a run's attempts."""

    lanes: list[Lane]
    cuts: list[tuple[float, timedelta]]  # where a long stretch was shortened, and how long it was
    took: timedelta


def waterfall(story: RunStory) -> Waterfall:
    """Lays out a run's attempts on a timeline.

    A wait of days would flatten everything else, so stretches in which nothing began or ended are shortened.
    """
    now = story.run.as_of
    rows = [(step.title, False, step.attempts) for step in story.steps.values() if step.attempts]
    if story.child:
        rows += [(step.title, True, step.attempts) for step in story.child.steps.values() if step.attempts]
    rows.sort(key=lambda row: row[2][0].started_at)
    moments = sorted({at for *_, attempts in rows for a in attempts for at in (a.started_at, a.finished_at or now)})
    x = _positions(moments)

    def bar(attempt: Attempt) -> Bar:
        start, end = attempt.started_at, attempt.finished_at or now
        return Bar(attempt, x[start], max(x[end] - x[start], 0.4), end - start)

    lanes = [Lane(title, nested, [bar(attempt) for attempt in attempts]) for title, nested, attempts in rows]
    cuts = [((x[a] + x[b]) / 2, b - a) for a, b in pairwise(moments) if b - a > LONGEST_GAP]
    return Waterfall(lanes, cuts, moments[-1] - moments[0] if moments else timedelta())


def _positions(moments: Sequence[datetime]) -> dict[datetime, float]:
    elapsed = dict.fromkeys(moments[:1], 0.0)
    for before, after in pairwise(moments):
        elapsed[after] = elapsed[before] + min(after - before, LONGEST_GAP).total_seconds()
    whole = max(elapsed.values(), default=0) or 1
    return {moment: round(seconds / whole * 99.6, 2) for moment, seconds in elapsed.items()}
