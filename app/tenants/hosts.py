"""The host names at which a tenant is served: the one in the blueprint's `app_url`, and its own domains. No I/O."""

import ipaddress
import re
from collections.abc import Sequence
from contextlib import suppress
from urllib.parse import urlsplit

import idna

from app import parsing
from app.blueprint.model import Blueprint

MOST_DOMAINS = 20  # of one tenant
_LONGEST = 230  # which leaves room for the label of the TXT record


def parse(value: object) -> str:
    """Parses a host name as it is typed, pasted from a browser or sent in a Host header. Returns its ASCII form."""
    text = parsing.required(parsing.line(value, 300))
    if "*" in text:
        raise ValueError("Must be one host name, without a wildcard.")
    try:
        name = (urlsplit(text if "://" in text else f"//{text}").hostname or "").removesuffix(".")
        host = idna.encode(name, uts46=True).decode()
    except ValueError:
        raise ValueError("Must be a host name, such as app.example.com.") from None
    with suppress(ValueError):
        host = "" if ipaddress.ip_address(host) else host
    if "." not in host or len(host) > _LONGEST:
        raise ValueError(f"Must be a host name of at most {_LONGEST} characters, such as app.example.com.")
    return host


def of_tenant(blueprint: Blueprint, subdomain: str, domains: Sequence[str]) -> list[str]:
    """Returns a tenant's hosts. Where `app_url` tells tenants apart by its path, its host is no tenant's."""
    pattern = _pattern(blueprint)
    return [*([pattern.replace("{subdomain}", subdomain)] if "{subdomain}" in pattern else []), *domains]


def subdomain_in(blueprint: Blueprint, host: str) -> str | None:
    """Returns the subdomain of the tenant whose `app_url` has this host, or would have it."""
    before, placeholder, after = _pattern(blueprint).partition("{subdomain}")
    found = re.fullmatch(rf"{re.escape(before)}([a-z0-9-]+){re.escape(after)}", host) if placeholder else None
    return found[1] if found else None


def is_the_products(blueprint: Blueprint, host: str) -> bool:
    """True for a host that the blueprint gives out itself, and that no tenant can claim."""
    return host in (_pattern(blueprint), blueprint.base_domain.lower()) or subdomain_in(blueprint, host) is not None


def app_url_at(blueprint: Blueprint, host: str) -> str:
    """Returns the address of the application under one of a tenant's own domains."""
    if "{subdomain}" not in _pattern(blueprint):
        return f"https://{host}"
    usual = urlsplit(blueprint.address())
    return f"{usual.scheme}://{host}{f':{usual.port}' if usual.port else ''}{usual.path}"


def _pattern(blueprint: Blueprint) -> str:
    return urlsplit(blueprint.address()).hostname or ""
