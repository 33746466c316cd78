"""Roles come from Keycloak or from a token; routes ask for permissions."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum


class Role(StrEnum):
    """A role in the console and the API."""

    VIEWER = "viewer"
    ONBOARDING = "onboarding"
    OPERATOR = "operator"
    APPROVER = "approver"
    ADMIN = "admin"
    # These two are only for tokens.
    SERVICE = "service"
    SIGNUP = "signup"


PEOPLES_ROLES = tuple(role for role in Role if role not in (Role.SERVICE, Role.SIGNUP))


class Permission(StrEnum):
    """Something that a route requires of its caller."""

    VIEW = "view"
    SUBMIT = "submit"
    REPAIR = "repair"
    APPROVE = "approve"
    ADMINISTER = "administer"
    REQUEST = "request"
    LIST = "list"
    CONNECT = "connect"
    ORDER = "order"


HOLDERS = {
    Permission.VIEW: PEOPLES_ROLES,
    Permission.SUBMIT: (Role.ONBOARDING, Role.ADMIN),
    Permission.REPAIR: (Role.OPERATOR, Role.ADMIN),
    Permission.APPROVE: (Role.APPROVER, Role.ADMIN),
    Permission.ADMINISTER: (Role.ADMIN,),
    Permission.REQUEST: (Role.ONBOARDING, Role.OPERATOR, Role.APPROVER, Role.ADMIN),
    Permission.LIST: (*PEOPLES_ROLES, Role.SERVICE),
    Permission.CONNECT: (Role.SERVICE, Role.ADMIN),
    Permission.ORDER: (Role.ONBOARDING, Role.ADMIN, Role.SIGNUP),
}


@dataclass(frozen=True)
class Principal:
    """An authenticated person or token."""

    name: str
    roles: frozenset[Role]
    id: str | None = None  # stays the same when the name changes: Keycloak's for a person, or a token's own
    aliases: frozenset[str] = frozenset()  # of a token: its id, and its owner's id and name

    @property
    def identities(self) -> frozenset[str]:
        """The ids and names that it is known by. Two principals that share one are the same person."""
        return self.aliases or frozenset({self.id or self.name, self.name})

    def may(self, permission: Permission) -> bool:
        return not self.roles.isdisjoint(HOLDERS[permission])

    def why_not(self, permission: Permission) -> str | None:
        return None if self.may(permission) else f"This needs the role {' or '.join(HOLDERS[permission])}."


def known_roles(names: Iterable[str]) -> frozenset[Role]:
    return frozenset(Role(name) for name in names if name in tuple(Role))
