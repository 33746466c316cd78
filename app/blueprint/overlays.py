"""The blueprint's `[[overlays]]`, each of which gives some tenants more."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from app.blueprint import features
from app.blueprint.erp import Migrations
from app.blueprint.features import Features
from app.blueprint.fields import OwnField
from app.blueprint.section import Existing, Section, as_text, base_of
from app.erp.migrating.tool import Tool
from app.keycloak.realm_file import fragments
from app.keycloak.realm_file.fragments import Fragment


def _as_list(given: Any) -> Any:
    return [*map(as_text, given if isinstance(given, list) else [given])]


class Overlay(Section):
    """A fragment of a realm export, migrations and features, for the tenants that `when` chooses."""

    name: str = Field(pattern=r"^[A-Za-z][A-Za-z0-9_-]{0,39}$")
    when: dict[str, Annotated[list[str], BeforeValidator(_as_list), Field(min_length=1)]] = Field(min_length=1)
    realm: Existing | None = None
    migrations: Migrations | None = None
    features: Features = {}
    _fragment: Fragment = PrivateAttr(default_factory=Fragment)
    _tool: Tool | None = PrivateAttr(default=None)

    @field_validator("name")
    @classmethod
    def _is_free(cls, name: str) -> str:
        if name in ("core", "zatca", "import"):
            raise ValueError(f"{name} is the name of a history of migrations in [database]. Choose another")
        return name

    @model_validator(mode="after")
    def _read_the_migrations(self, info: ValidationInfo) -> Self:
        try:
            self._tool = self.migrations.tool(base_of(info)) if self.migrations else None
        except ValueError as error:
            raise ValueError(f"migrations: {error}") from None
        return self

    def read_fragment(self, variables: Collection[str]) -> None:
        if self.realm:
            self._fragment = fragments.read(self.realm, variables)

    def require_known(self, fields: Sequence[OwnField], packages: Sequence[str], declared: Mapping[str, Any]) -> None:
        """Raises ValueError if it names a field, a value or a feature that the blueprint does not have."""
        own = {each.name: each for each in fields}
        for name, values in self.when.items():
            if name not in (*own, "package", "cell"):
                raise ValueError(f"when: {name} is none of: {', '.join(['package', 'cell', *own])}")
            for value in filter(None, values):
                if name == "package" and value not in packages:
                    raise ValueError(f"when: the blueprint has no package {value}")
                if name in own and (fault := own[name].why_not(value)):
                    raise ValueError(f"when: {fault}")
        for sentence in features.faults_in(self.features, declared):
            raise ValueError(sentence)

    @property
    def fragment(self) -> Fragment:
        return self._fragment

    @property
    def tool(self) -> Tool | None:
        """The tool of its migrations, if it has any."""
        return self._tool

    @property
    def contents(self) -> list[object]:
        """Its part of the blueprint's digest."""
        return [self.name, self.when, self.features, self.fragment.digest, self.tool and self.tool.digest]

    def matches(self, value_of: Callable[[str], str]) -> bool:
        return all(value_of(name) in values for name, values in self.when.items())

    def implies(self, other: "Overlay") -> bool:
        """True if every tenant that has this overlay has the other too."""
        return all(name in self.when and set(self.when[name]) <= set(values) for name, values in other.when.items())

    def overlaps(self, other: "Overlay") -> bool:
        """True if a tenant can have both."""
        return all(not set(values).isdisjoint(other.when.get(name, values)) for name, values in self.when.items())
