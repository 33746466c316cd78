"""Reads from Keycloak's own database what its API withholds: password hashes, second factors and private keys.

The tables are Keycloak's private schema. Every column is named here, so one that a later version lacks is an error.
"""

import json
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

import asyncpg

from app.database.connect import UNREACHABLE, connection
from app.keycloak.copying.contents import Path, at, components_in
from app.saga.errors import Permanent, Transient
from app.saga.run import Json
from app.wording import first_line, trouble_with

_SETTING = "TENANTRY_KEYCLOAK_DATABASE_URL, or the cell’s keycloak_database_url"
_USERS = """
SELECT jsonb_strip_nulls(jsonb_build_object(
    'id', u.id, 'username', username, 'firstName', first_name, 'lastName', last_name, 'email', email,
    'emailVerified', email_verified, 'enabled', enabled, 'createdTimestamp', created_timestamp,
    'notBefore', not_before, 'federationLink', federation_link,
    'attributes', (SELECT jsonb_object_agg(name, listed) FROM (
        SELECT name, jsonb_agg(coalesce(long_value, value)) AS listed
        FROM user_attribute WHERE user_id = u.id GROUP BY 1
    ) each_name),
    'requiredActions', (SELECT jsonb_agg(required_action) FROM user_required_action WHERE user_id = u.id),
    'credentials', (SELECT jsonb_agg(jsonb_build_object(
        'id', id, 'type', type, 'userLabel', user_label, 'createdDate', created_date,
        'secretData', secret_data, 'credentialData', credential_data
    ) ORDER BY priority) FROM credential WHERE user_id = u.id),
    'federatedIdentities', (SELECT jsonb_agg(jsonb_build_object(
        'identityProvider', identity_provider, 'userId', federated_user_id, 'userName', federated_username
    )) FROM federated_identity WHERE user_id = u.id),
    'realmRoles', (SELECT jsonb_agg(r.name) FROM user_role_mapping JOIN keycloak_role r ON r.id = role_id
        WHERE user_id = u.id AND NOT client_role),
    'clientRoles', (SELECT jsonb_object_agg(client_id, names) FROM (
        SELECT c.client_id, jsonb_agg(r.name) AS names FROM user_role_mapping
        JOIN keycloak_role r ON r.id = role_id JOIN client c ON c.id = r.client WHERE user_id = u.id GROUP BY 1
    ) each_client),
    'clientConsents', (SELECT jsonb_agg(jsonb_build_object(
        'clientId', c.client_id, 'createdDate', created_date, 'lastUpdatedDate', last_updated_date,
        'grantedClientScopes', (SELECT jsonb_agg(s.name) FROM user_consent_client_scope
            JOIN client_scope s ON s.id = scope_id WHERE user_consent_id = given.id)
    )) FROM user_consent given JOIN client c ON c.id = given.client_id WHERE user_id = u.id),
    'groups', (SELECT jsonb_agg(group_id) FROM user_group_membership WHERE user_id = u.id)
)) FROM user_entity u WHERE realm_id = $1 AND service_account_client_link IS NULL
"""
_COMPONENT = "SELECT name, array_agg(value) FROM component_config WHERE component_id = $1 GROUP BY name"
# For each other place in an export that can hold a mask: the key with its holder's id, and the query for its value.
_SECRETS = {
    "identityProviders": (
        "internalId",
        "SELECT value FROM identity_provider_config WHERE identity_provider_id = $1 AND name = $2",
    ),
    "authenticatorConfig": (
        "id",
        "SELECT value FROM authenticator_config_entry WHERE authenticator_id = $1 AND name = $2",
    ),
    "clients": ("id", "SELECT value FROM client_attributes WHERE client_id = $1 AND name = $2"),
    "smtpServer": ("id", "SELECT value FROM realm_smtp_config WHERE realm_id = $1 AND name = $2"),
}


@dataclass(frozen=True)
class KeycloakDatabase:
    """One read-only snapshot of Keycloak's database."""

    db: asyncpg.Connection

    async def require_realm(self, realm_id: str, name: str) -> None:
        if not await self.db.fetchval("SELECT true FROM realm WHERE id = $1 AND name = $2", realm_id, name):
            cause = f"The database that should be Keycloak’s does not have realm {name}."
            raise Permanent(cause, f"Check that {_SETTING} leads to this Keycloak’s own database.")

    async def secret_at(self, realm: Json, path: Path) -> Any:
        """Returns the value behind a mask in a realm's export, or None if it is in no place that is known here."""
        if path[0] not in _SECRETS:
            return None
        id_key, query = _SECRETS[str(path[0])]
        return await self.db.fetchval(query, at(realm, path[:-2]).get(id_key), path[-1])

    async def component_configs(self, realm: Json) -> list[tuple[Path, Any]]:
        """Returns each component's whole configuration. An export does not even mask generated keys: it omits them."""
        return [
            ([*path, "config"], dict(map(tuple, await self.db.fetch(_COMPONENT, at(realm, path)["id"]))))
            for path in components_in(realm)
        ]

    async def users(self, realm_id: str, group_paths: Mapping[str, str]) -> AsyncIterator[Json]:
        async for (text,) in self.db.cursor(_USERS, realm_id, prefetch=500):
            user = json.loads(text)
            yield user | {"groups": [group_paths[each] for each in user.get("groups", ()) if each in group_paths]}

    async def try_every_query(self) -> None:
        for query in (_USERS, _COMPONENT):
            await self.db.fetch(query, "")
        for _, query in _SECRETS.values():
            await self.db.fetch(query, "", "")


@asynccontextmanager
async def snapshot(url: str) -> AsyncIterator[KeycloakDatabase]:
    try:
        async with (
            connection(url, jit="off", statement_timeout="0") as db,
            db.transaction(isolation="repeatable_read", readonly=True),
        ):
            yield KeycloakDatabase(db)
    except (asyncpg.UndefinedTableError, asyncpg.UndefinedColumnError) as error:
        cause = f"Keycloak’s database is not as this release of Tenantry expects: {first_line(error)}."
        raise Permanent(cause, f"Check {_SETTING}. If Keycloak was upgraded, upgrade Tenantry too.") from error
    except UNREACHABLE as error:
        raise Transient(trouble_with("Keycloak’s database", error), f"Check {_SETTING}.") from error
