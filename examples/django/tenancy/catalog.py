"""A client for Tenantry's catalog. It caches each answer, and goes on with the last one while Tenantry is down."""

import logging
import time
from dataclasses import dataclass, fields, replace
from typing import Any

import requests
from django.conf import settings
from django.core.cache import cache

TIMEOUT = 3  # seconds; the catalog itself waits two for Keycloak
RETRY_AFTER = 5  # seconds without a request to a catalog that has failed

log = logging.getLogger(__name__)


class Unavailable(Exception):
    """The catalog gives no answer, and the cache has none."""


@dataclass(frozen=True)
class Tenant:
    """The part of the catalog's answer that the application uses."""

    tenant_id: str
    subdomain: str
    stage: str
    revision: int
    issuer: str
    database_url: str | None
    features: dict[str, bool | int]


def tenant_at(host: str) -> Tenant | None:
    """Returns the tenant that has this host name, or None if no tenant has it."""
    key = f"host:{host}"
    tenant = None
    if cached := cache.get(key):
        tenant = _tenant_in(cached["answer"])
        event = cache.get(f"event:{tenant.tenant_id}")
        if event and event["revision"] > tenant.revision:
            tenant = replace(tenant, stage=event["stage"])  # A suspension holds even if the catalog is down.
        elif time.time() - cached["at"] < settings.CATALOG_MAX_AGE:
            return tenant
    try:
        answer = _ask("connection", host=host, secrets="false")
    except Unavailable:
        if tenant is None:
            raise
        return tenant
    if answer is None:
        cache.delete(key)
        return None
    cache.set(key, {"answer": answer, "at": time.time()}, timeout=None)
    return _tenant_in(answer)


def client_secret(tenant: Tenant) -> str:
    """Returns the secret of the application's client in a tenant's realm. Only a sign-in needs it."""
    key = f"secret:{tenant.tenant_id}"
    try:
        answer = _ask(f"tenants/{tenant.subdomain}/connection")
    except Unavailable:
        answer = None
    if secret := answer and answer["client_secrets"].get(settings.OIDC_CLIENT_ID):
        cache.set(key, secret, timeout=None)
    elif not (secret := cache.get(key)):
        raise Unavailable
    return secret


def note_event(tenant_id: str, revision: int, stage: str) -> None:
    """Marks the cached answers with a lower revision as out of date. They are kept in case the catalog is down.

    Events can be repeated and can arrive in any order, so only the one with the highest revision counts.
    """
    key = f"event:{tenant_id}"
    if revision > cache.get(key, {"revision": -1})["revision"]:
        cache.set(key, {"revision": revision, "stage": stage}, timeout=None)


def _tenant_in(answer: dict[str, Any]) -> Tenant:
    return Tenant(**{each.name: answer[each.name] for each in fields(Tenant)})


def _ask(path: str, **params: str) -> dict[str, Any] | None:
    if cache.get("catalog-is-down"):
        raise Unavailable
    headers = {"Authorization": f"Bearer {settings.CATALOG_TOKEN}"}
    try:
        response = requests.get(f"{settings.CATALOG_URL}/api/{path}", params, headers=headers, timeout=TIMEOUT)
        if response.status_code == 404:
            return None
        response.raise_for_status()
        return response.json()
    except requests.RequestException as error:
        log.warning("The catalog gave no answer: %s", error)
        if isinstance(error, requests.ConnectionError | requests.Timeout):  # Or else every request would wait for it.
            cache.set("catalog-is-down", True, timeout=RETRY_AFTER)
        raise Unavailable from error
