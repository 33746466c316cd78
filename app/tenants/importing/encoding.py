"""Turns a text file's bytes into text. Without a byte order mark, a legacy code page can only be inferred."""

import codecs
import re
from itertools import islice

from app.tenants.importing import code_pages
from app.tenants.importing.code_pages import ARABIC, MAC_ROMAN, WESTERN
from app.tenants.importing.grid import Choice, unreadable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CELL = re.compile(rb"[^,;\t\r\n]{1,100}")
_SAMPLED = 2000  # cells
_MOST_OPTIONS = 6


def decode(data: bytes, asked: str = "") -> tuple[str, str, Choice | None]:
    """Decodes a file. Returns the text, the encoding's name, and the choice that was made, if there was one."""
    if marked := _marked(data):
        return _decoded(data, marked), marked.removesuffix("-sig").upper(), None
    loosely = data.decode(errors="replace")
    if not asked and "\ufffd" not in loosely:
        return loosely, "UTF-8", None
    if not asked and len(re.findall("[^\0-\x7f\ufffd]", loosely)) > loosely.count("\ufffd"):
        return _decoded(data, "utf-8"), "UTF-8", None  # UTF-8 but for some damage, which this names
    if data.isascii():
        return _decoded(data, asked), asked.capitalize(), None
    cells = list(islice((each[0] for each in _CELL.finditer(data) if not each[0].isascii()), _SAMPLED))
    ranked, is_guess = code_pages.ranked(data, b" ".join(cells))
    chosen = asked or ranked[0]
    text = _decoded(data, chosen)
    return (
        text,
        chosen.capitalize(),
        Choice("encoding", chosen, _options(cells, chosen, ranked), is_guess and not asked),
    )


def _options(cells: list[bytes], chosen: str, ranked: list[str]) -> dict[str, str]:
    """Gives a sample of each reading, and leaves out those that give the same text as an earlier one."""
    names: dict[str, str] = {}
    for name in (chosen, *ranked[:2], *(each for each in (WESTERN, ARABIC, MAC_ROMAN) if each in ranked), *ranked):
        names.setdefault(b" ".join(cells).decode(name, "replace"), name)
    shown = b", ".join(list(dict.fromkeys(cells))[:4])
    return {name: shown.decode(name, "replace") for name in list(names.values())[:_MOST_OPTIONS]}


def _marked(data: bytes) -> str | None:
    if marked := next((name for mark, name in _MARKS if data.startswith(mark)), None):
        return marked
    start = data[:2000]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 10 and min(even, odd) < max(even, odd) / 10:  # UTF-16 without its byte order mark
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        name = encoding.removesuffix("-sig").upper()
        raise unreadable(f"Line {line} is not {name} text. Save the file as “CSV UTF-8” or as xlsx.") from None
    except (LookupError, ValueError):
        raise unreadable(f"There is no text encoding named {encoding[:40]!r}.") from None
