"""The blueprint's `[realm]`."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from app.blueprint.section import Existing, Name, Section, Text
from app.keycloak.realm_file import reading, values
from app.keycloak.realm_file.model import group_at
from app.keycloak.realm_file.reading import RealmFile
from app.saga.run import Json

ADMIN_GROUP, ADMIN_ROLE = "admin", "tenant-admin"


class Renamed(Section):
    """Maps the former names of roles and groups to their present ones."""

    roles: dict[Name, Name] = {}
    groups: dict[Name, Name] = {}


class FromEnvironment(Section):
    """A secret, which the blueprint only names."""

    env: str = Field(pattern=r"^\w+$")


class Realm(Section):
    """The blueprint's section for each tenant's realm."""

    template: Existing | None = None
    variables: dict[Annotated[str, Field(pattern=r"^[\w.-]+$")], str | FromEnvironment] = {}
    owner_roles: list[Text] = []
    owner_groups: list[Text] | None = None
    event_listeners: list[Name] = ["jboss-logging"]
    event_expiry_days: int = Field(default=90, gt=0, le=36500)
    scope: str = Field(default="tenant", pattern=r"^[\w.:-]+$")
    roles: list[Name] = []
    groups: dict[Name, list[Name]] = {}
    login: dict[str, bool | int | str | list[str]] = {}
    themes: dict[Literal["loginTheme", "emailTheme", "accountTheme", "adminTheme"], Text] = {}
    headers: dict[str, str] = {}
    renamed: Renamed = Renamed()

    @field_validator("groups")
    @classmethod
    def _roles_exist(cls, groups: dict[str, list[str]], info: ValidationInfo) -> dict[str, list[str]]:
        has_its_own_owner = info.data.get("owner_roles") or info.data.get("owner_groups") is not None
        if not has_its_own_owner and ADMIN_ROLE not in groups.get(ADMIN_GROUP, ()):
            raise ValueError(f"needs a group {ADMIN_GROUP} that holds {ADMIN_ROLE}, unless owner_groups is given")
        for group, roles in groups.items():
            if unknown := set(roles) - set(info.data.get("roles", roles)):
                raise ValueError(f"{group} holds {unknown.pop()}, which is not in realm.roles")
        return groups

    @field_validator("login")
    @classmethod
    def _identity_is_ours(cls, login: dict[str, Any]) -> dict[str, Any]:
        if taken := {"id", "realm", "enabled", "attributes"} & set(login):
            raise ValueError(f"{taken.pop()} is set by Tenantry")
        return login

    @model_validator(mode="after")
    def _names_exist(self) -> Self:
        paths = [f"/{name}" for name in self.groups]
        if twice := sorted({*self.roles, *paths} & {*self.file.roles, *self.file.groups}):
            raise ValueError(f"{twice[0]} is both here and in the template")
        groups = [*paths, *self.file.groups]
        named = {
            "renamed.roles leads to": (self.renamed.roles.values(), self.all_roles),
            "renamed.groups leads to": (self.renamed.groups.values(), [path[1:] for path in groups]),
            "owner_roles has": (self.owner_roles, self.all_roles),
            "owner_groups has": (self.owners_paths, groups),
        }
        for where, (names, known) in named.items():
            if unknown := sorted(set(names) - set(known)):
                raise ValueError(f"{where} {unknown[0]}, which the realm does not have")
        return self

    @cached_property
    def file(self) -> RealmFile:
        """The realm file, which is empty if there is no template."""
        return reading.read(self.template, self.variables) if self.template else RealmFile({})

    @property
    def all_roles(self) -> list[str]:
        return [*self.roles, *(name for name in self.file.roles if "${" not in name)]

    @property
    def owners_paths(self) -> list[str]:
        if self.owner_groups is None:
            return [f"/{ADMIN_GROUP}"] if ADMIN_GROUP in self.groups else []
        return [f"/{path.strip('/')}" for path in self.owner_groups]

    @property
    def owners_escaped_paths(self) -> list[str]:
        """The same paths with `~/` for each slash that is part of a group's name."""
        return [group_at(path, self.file.resources).escaped_path for path in self.owners_paths]

    @property
    def settings(self) -> Json:
        """The realm settings that this section gives, as an export has them."""
        stated, seconds = self.model_fields_set, self.event_expiry_days * 86400
        events = {"eventsEnabled": True, "eventsExpiration": seconds, "adminEventsEnabled": True}
        return {
            **self.login,
            **{str(kind): name for kind, name in self.themes.items()},
            **({"browserSecurityHeaders": self.headers} if self.headers else {}),
            **({"eventsListeners": self.event_listeners} if "event_listeners" in stated else {}),
            **(
                events | {"attributes": {"adminEventsExpiration": str(seconds)}}
                if "event_expiry_days" in stated
                else {}
            ),
        }

    @property
    def own_settings(self) -> list[str]:
        """The paths of those settings, which the template therefore does not give."""
        return list(values.leaves(self.settings))
