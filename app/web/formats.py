"""How values read on a page: the templates' filters."""

import json
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

from markupsafe import Markup, escape

from app.tenants.price import money
from app.wiring import title_of
from app.wording import capitalised, counted

_ADDRESS = re.compile(r"(https?://[^\s<>\"]+)")


def duration(span: timedelta | float | None) -> str:
    """Formats a duration. `static/time.js` uses the same thresholds for the durations that tick."""
    if span is None:
        return ""
    seconds = max(0, span.total_seconds() if isinstance(span, timedelta) else span)
    if seconds < 1:
        return f"{seconds * 1000:.0f} ms"
    if seconds < 60:
        return f"{seconds:.1f} s"
    if seconds < 3600:
        return f"{seconds // 60:.0f} min {seconds % 60 // 1:.0f} s"
    if seconds < 86400:
        return f"{seconds // 3600:.0f} h {seconds % 3600 // 60:.0f} min"
    return f"{seconds // 86400:.0f} d {seconds % 86400 // 3600:.0f} h"


def when(moment: datetime | None, style: str = "minute") -> Markup:
    """Renders a time in UTC. A script converts it to local time, and the title keeps UTC."""
    if moment is None:
        return Markup()
    utc = moment.astimezone(UTC)
    exact = f"{utc:%Y-%m-%d %H:%M:%S} UTC"
    text = exact if style == "second" else f"{utc:%Y-%m-%d %H:%M} UTC"
    return Markup('<time datetime="{}" title="{}" data-style="{}">{}</time>').format(
        utc.isoformat(), exact, style, text
    )


def ticking(moment: datetime, now: datetime) -> Markup:
    """Renders the time since or until a moment. It counts from the database's clock, not the browser's."""
    seconds = (now - moment).total_seconds()
    text = duration(abs(seconds)) if abs(seconds) >= 60 else f"{abs(seconds):.0f} s"
    return Markup('<span data-elapsed="{:.1f}">{}</span>').format(seconds, text)


def words(name: str) -> str:
    return name.replace("_", " ").replace("-", " ").capitalize()


def dependency(name: str) -> str:
    return title_of(name)


def pretty(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, indent=2, ensure_ascii=False, default=str)


def linked(text: str) -> Markup:
    """Renders plain text, with its URLs as links."""
    parts = _ADDRESS.split(text)
    link = Markup('<a href="{0}" rel="noreferrer">{0}</a>')
    return Markup().join(link.format(part) if odd % 2 else escape(part) for odd, part in enumerate(parts))


FILTERS: list[Callable[..., str]] = [
    duration,
    when,
    ticking,
    words,
    dependency,
    pretty,
    counted,
    capitalised,
    linked,
    money,
]
