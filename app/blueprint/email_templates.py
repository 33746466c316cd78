"""Mail from templates: `welcome.ar.txt`, with `welcome.ar.html` beside it. The text begins with its `Subject:`."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import jinja2
from jinja2.runtime import Context
from jinja2.sandbox import SandboxedEnvironment

from app.files import bundled, read_text

KINDS: tuple[str, ...] = ("welcome", "invoice", "confirm-address", "trial-ending", "trial-ended")
KINDS += ("payment-failed", "subscription-lapsed", "subscription-suspended")
_NAMED = re.compile(rf"({'|'.join(KINDS)})(?:\.([a-z]{{2,3}}(?:-[A-Za-z0-9]+)?))?\.(txt|html)")
_SUBJECT = re.compile(r"(?is)\s*Subject:([^\n]*)\n\s*(.*)")

Values = Mapping[str, Callable[[], object]]


@dataclass(frozen=True)
class RenderedEmail:
    """The result of rendering an e-mail's templates."""

    subject: str
    text: str
    html: str


@dataclass(frozen=True)
class _LazyValue:
    value: Callable[[], object]


class _LazyContext(Context):
    """A template context that reads only the values in use, since what a step has read can no longer be corrected."""

    def resolve_or_missing(self, key: str) -> Any:
        found = super().resolve_or_missing(key)
        return found.value() if isinstance(found, _LazyValue) else found


@dataclass(frozen=True)
class EmailTemplates:
    """The company's e-mail templates, with Tenantry's own as the fallback."""

    folder: Path | None  # the company's

    def write(self, kind: str, language: str, fallback: str, values: Values) -> RenderedEmail:
        """Renders an e-mail, or raises ValueError.

        The company's own wording wins, also over Tenantry's in a better language.
        """
        name = self._chosen(kind, language, fallback)
        page = name.removesuffix("txt") + "html"
        pages = [page.removeprefix("builtin/"), f"{kind}.html", page]
        if not (parts := _SUBJECT.fullmatch(self._rendered(name, values))):
            raise ValueError(f"{self._path_of(name)}: its first line must be “Subject: …”.")
        html = next((self._rendered(each, values) for each in pages if each in self._sources), "")
        return RenderedEmail(parts[1].strip(), parts[2], html)

    def not_in(self, language: str, fallback: str) -> list[str]:
        """Returns the kinds of e-mail that would be written in another language."""
        chosen = {kind: Path(self._chosen(kind, language, fallback)).stem for kind in KINDS}
        return [kind for kind, stem in chosen.items() if stem not in (kind, f"{kind}.{language}")]

    def _chosen(self, kind: str, language: str, fallback: str) -> str:
        stems = [f"{kind}.{language}", kind, f"{kind}.{fallback}"]
        texts = [*(f"{stem}.txt" for stem in stems), *(f"builtin/{stem}.txt" for stem in (*stems, f"{kind}.en"))]
        return next(each for each in texts if each in self._sources)

    def validate(self, values: Values) -> None:
        """Renders each of the company's templates with sample values. Raises ValueError for one that fails."""
        for name in self._own:
            if found := _NAMED.fullmatch(name):
                self._rendered(name, values)
                self.write(found[1], found[2] or "", "", values)
            elif name.startswith(KINDS):
                raise ValueError(f"{self._path_of(name)}: is not named like welcome.en.txt or welcome.en.html.")

    @property
    def languages(self) -> list[str]:
        """The languages of the company's own templates, or of the built-in ones if it has none."""
        own = sorted({found[2] for found in map(_NAMED.fullmatch, self._own) if found and found[2]})
        return own or sorted(
            {found[2] for name in self._sources if (found := _NAMED.fullmatch(Path(name).name)) and found[2]}
        )

    @cached_property
    def _own(self) -> dict[str, str]:
        return _read(self.folder) if self.folder else {}

    @cached_property
    def _sources(self) -> dict[str, str]:
        return {f"builtin/{name}": text for name, text in _read(bundled("templates") / "mail").items()} | self._own

    @cached_property
    def _environment(self) -> jinja2.Environment:
        environment = SandboxedEnvironment(
            loader=jinja2.DictLoader(self._sources),
            autoescape=jinja2.select_autoescape(["html"]),
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            keep_trailing_newline=True,
        )
        environment.context_class = _LazyContext
        return environment

    def _rendered(self, name: str, values: Values) -> str:
        try:
            return self._environment.get_template(name).render({key: _LazyValue(each) for key, each in values.items()})
        except jinja2.TemplateSyntaxError as error:
            raise ValueError(f"{self._path_of(error.name or name)}, line {error.lineno}: {error.message}") from None
        except jinja2.TemplateNotFound as error:
            raise ValueError(f"{self._path_of(name)}: there is no template {error.name}.") from None
        except (jinja2.TemplateError, TypeError, ArithmeticError) as error:
            raise ValueError(f"{self._path_of(name)}: {error}.") from None

    def _path_of(self, name: str) -> Path:
        return (self.folder or Path()) / name


def _read(folder: Path) -> dict[str, str]:
    return {path.name: read_text(path, 1) for path in sorted(folder.iterdir()) if path.suffix in (".txt", ".html")}
