"""The sentences of the buyer's status page, by language. A company can add a language, or replace any sentence."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from app.blueprint.section import PLACEHOLDER, require_known
from app.files import bundled, read_toml

_NAMED = re.compile(r"status\.([a-z]{2,3}(?:-[A-Za-z0-9]+)?)\.toml")
_FALLBACK = "en"


@dataclass(frozen=True)
class StatusTexts:
    by_language: Mapping[str, Mapping[str, str]]

    @classmethod
    def load(cls, folder: Path | None) -> "StatusTexts":
        """Reads Tenantry's files, and then those in the company's folder. Raises ValueError for one that is wrong."""
        texts = {code: read_toml(path) for code, path in _files_in(bundled("templates") / "buyer").items()}
        known = texts[_FALLBACK]
        for code, path in _files_in(folder).items() if folder else ():
            own = read_toml(path)
            for key, text in own.items():
                try:
                    _check(text, known.get(key))
                except ValueError as error:
                    raise ValueError(f"{path}: {key} {error}") from None
            texts[code] = texts.get(code, {}) | own
        return cls(texts)

    def best_language(self, *wanted: str | None) -> str:
        """Returns the first of these languages that has texts. `pt-BR` falls back to `pt`."""
        codes = (code for each in wanted if each for code in (each, each.partition("-")[0]))
        return next((code for code in codes if code in self.by_language), _FALLBACK)

    def text(self, language: str, key: str, values: Mapping[str, str]) -> str:
        template = self.by_language[language].get(key, self.by_language[_FALLBACK][key])
        return PLACEHOLDER.sub(lambda found: values[found[1]], template)


def _files_in(folder: Path) -> dict[str, Path]:
    return {found[1]: path for path in sorted(folder.iterdir()) if (found := _NAMED.fullmatch(path.name))}


def _check(text: object, original: str | None) -> None:
    if original is None:
        raise ValueError("is not a text of the status page")
    if not isinstance(text, str):
        raise ValueError("must be text")
    require_known(PLACEHOLDER.findall(text), ["product", *PLACEHOLDER.findall(original)])
