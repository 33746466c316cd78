"""Turns a text file's bytes into text. Without a mark, a legacy code page can only be inferred."""

import codecs
import re

from app.tenants.importing.grid import Choice, unreadable

WESTERN, ARABIC = "windows-1252", "windows-1256"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORD = re.compile(rb"[A-Za-z\x80-\x90\x95\x98-\x9f\xa1-\xff]+")  # not quotes, dashes or the no-break space
_ARABIC_WORD = re.compile("[\u0600-\u06ff\u200c-\u200f]+")
_SAMPLED = 2000


def decode(data: bytes, asked: str = "") -> tuple[str, str, Choice | None]:
    """The text, the encoding's name, and the choice that was made, if there was one to make."""
    if marked := _marked(data):
        return _decoded(data, marked), marked.removesuffix("-sig").upper(), None
    loosely = data.decode(errors="replace")
    if not asked and "\ufffd" not in loosely:
        return loosely, "UTF-8", None
    if not asked and len(re.findall("[^\0-\x7f\ufffd]", loosely)) > loosely.count("\ufffd"):
        return _decoded(data, "utf-8"), "UTF-8", None  # UTF-8 but for some damage, which this names
    words = [word for word in _WORD.findall(data) if not word.isascii()][:_SAMPLED]
    likely, is_guess = _infer(words)
    chosen = asked or likely
    text = _decoded(data, chosen)
    options = {name: " ".join(w.decode(name, "replace") for w in words[:5]) for name in (WESTERN, ARABIC, chosen)}
    same = data.decode(WESTERN, "replace") == data.decode(ARABIC, "replace")
    return text, chosen.capitalize(), None if same else Choice("encoding", chosen, options, is_guess and not asked)


def _marked(data: bytes) -> str | None:
    if marked := next((name for mark, name in _MARKS if data.startswith(mark)), None):
        return marked
    start = data[:2000]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 10 and min(even, odd) < max(even, odd) / 10:  # UTF-16 without its mark
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _infer(words: list[bytes]) -> tuple[str, bool]:
    """Arabic letters come in whole words; accented ones stand among plain ones. Anything else is a guess."""
    arabic = western = neither = 0
    for word in words:
        as_western, as_arabic = word.decode(WESTERN, "replace"), word.decode(ARABIC)
        plain = sum(letter.isascii() for letter in as_western)
        if _ARABIC_WORD.fullmatch(as_arabic):
            arabic += len(word) > 2
        elif plain and as_western.isalpha():
            western += as_western != as_arabic
        else:
            neither += as_western != as_arabic or len(word) > 1
    return (ARABIC if arabic > western else WESTERN), bool(neither) or bool(arabic) == bool(western)


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        name = encoding.removesuffix("-sig").upper()
        raise unreadable(f"Line {line} is not {name} text. Save the file as “CSV UTF-8” or as xlsx.") from None
    except (LookupError, ValueError):
        raise unreadable(f"There is no text encoding named {encoding[:40]!r}.") from None
