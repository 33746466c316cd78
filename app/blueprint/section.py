"""What the blueprint's sections are made of."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from app.files import bundled

PLACEHOLDER = re.compile(r"\{(\w+)\}")


class Section(BaseModel):
    """The base class of the blueprint's sections."""

    model_config = ConfigDict(extra="forbid", frozen=True, str_strip_whitespace=True)


def base_of(info: ValidationInfo) -> Path:
    """The blueprint's folder."""
    base: Path = (info.context or {}).get("base", Path.cwd())
    return base


def is_unset(value: object) -> bool:
    """True for a key that is left out of the digest, so that a blueprint without it keeps its version."""
    return not value


def as_text(value: object) -> object:
    """Takes a whole number for its digits, since the values of an order are text."""
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def require_known(names: Collection[str], known: Collection[str]) -> None:
    if unknown := sorted(set(names) - set(known)):
        raise ValueError(f"has the unknown placeholder {{{unknown[0]}}}")


def an_address(*names: str) -> AfterValidator:
    def check(value: str) -> str:
        require_known(re.findall(r"\{(.*?)\}", value), {"subdomain", "base_domain", *names})
        if "*" in value or not re.match(r"\{app_url\}|[a-zA-Z][a-zA-Z0-9+.-]*:/", value):
            raise ValueError("must be a whole address, without a wildcard")
        return value

    return AfterValidator(check)


def a_folder(value: object, info: ValidationInfo) -> Path:
    name = str(value)
    builtin = name.removeprefix("builtin:")
    folder = bundled("migrations") / builtin if builtin != name else base_of(info) / name
    if not folder.is_dir():
        raise ValueError(f"there is no folder {folder}")
    return folder


def a_path(value: object, info: ValidationInfo) -> Path:
    path = base_of(info) / str(value)
    if not path.exists():
        raise ValueError(f"there is no {path}")
    return path


Text = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f]*$")]
Name = Annotated[str, Field(pattern=r"^\w[\w .:-]{0,99}$")]
Span = Annotated[float, Field(gt=0, le=36500)]
Folder = Annotated[Path, BeforeValidator(a_folder)]
Existing = Annotated[Path, BeforeValidator(a_path)]
