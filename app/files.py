"""Where the files that ship with Tenantry are, and how a file that a person edited is read."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parent


def bundled(folder: str) -> Path:
    """Locates `templates`, `static` or `migrations`: inside the package in a wheel, beside it in a checkout."""
    installed = _PACKAGE / "bundled" / folder
    return installed if installed.is_dir() else _PACKAGE.parent / folder


def decoded(raw: bytes) -> str:
    return raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")


def read_text(path: Path, most_megabytes: int = 10) -> str:
    """Reads a text file in any encoding that editors save.

    Raises ValueError with a sentence that names the file and the cause.
    """
    try:
        with path.open("rb") as file:
            raw = file.read((most_megabytes << 20) + 1)
        if len(raw) > most_megabytes << 20:
            raise ValueError(f"{path} is larger than {most_megabytes} MB.")
        text = decoded(raw)
        return text.replace("\r\n" if "\n" in text else "\r", "\n")
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path} is not UTF-8 text (line {line}). Save it as UTF-8.") from error


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from error
