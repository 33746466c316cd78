"""PostgreSQL's URLs, as libpq reads them. asyncpg would send each parameter that it does not know to the server."""

import ssl
from functools import cache
from typing import Any
from urllib.parse import quote, unquote, urlencode, urlsplit

import sqlalchemy as sa

_IGNORED = {  # they tune a connection, and protect nothing
    *("keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count", "tcp_user_timeout"),
    *("fallback_application_name", "load_balance_hosts", "client_encoding", "sslcompression", "sslsni"),
}
# What asyncpg cannot do, each with the values that do not ask for it.
_BEYOND_US = {
    "channel_binding": ("disable", "prefer"),
    "gssencmode": ("disable", "prefer"),
    "sslcertmode": ("allow",),
    "gssdelegation": ("0",),
    **dict.fromkeys(("require_auth", "requirepeer", "sslcrldir", "hostaddr"), ()),
}
_OF_THE_LOGIN = ("passfile", "service", "sslcert", "sslkey", "sslpassword")


def parsed(url: str | sa.URL) -> sa.URL:
    """Parses a URL, or raises ValueError.

    The login and the database always end up in their own fields, and several hosts in the query.
    """
    if isinstance(url, sa.URL):
        return url
    parts = urlsplit(url)
    pairs = (each.partition("=") for each in parts.query.split("&") if each)
    query = {unquote(name): unquote(value) for name, _, value in pairs}  # a plus is no space here
    hosts = [urlsplit(f"//{each}") for each in parts.netloc.rpartition("@")[2].split(",")]
    try:
        names, ports = [_host_of(each.netloc) for each in hosts], [each.port for each in hosts]
    except ValueError:
        raise ValueError("has a bad port, or a password that is not percent-encoded") from None
    if len(hosts) > 1 or "/" in names[0] or {"host", "port"} & set(query):
        query = {"host": ",".join(names), "port": ",".join(str(port or 5432) for port in ports)} | query
        names, ports = [""], [None]
    return sa.URL.create(
        "postgresql",
        query.pop("user", unquote(parts.username or "")) or None,
        query.pop("password", unquote(parts.password or "")) or None,
        names[0] or None,
        ports[0],
        query.pop("dbname", query.pop("database", unquote(parts.path[1:]))) or None,
        query,
    )


def dsn(url: str | sa.URL) -> str:
    """The URL as libpq reads it."""
    found = parsed(url)
    start = found.set(drivername="postgresql", query={}).render_as_string(hide_password=False)
    return f"{start}?{urlencode(sorted(found.query.items()), quote_via=quote, safe=',/')}".removesuffix("?")


def for_others(url: sa.URL, address: str | None = None) -> str:
    """Returns the URL without the parameters that belong to Tenantry's own login, perhaps at another host and port."""
    if address:
        other = parsed(f"postgresql://{address}")
        url = url.difference_update_query(["host", "hostaddr", "port"])._replace(host=other.host, port=other.port)
    return dsn(url.difference_update_query(_OF_THE_LOGIN))


def driver_options(url: str | sa.URL) -> dict[str, Any]:
    """Returns the arguments for `asyncpg.connect`. Raises ValueError for a protection that it cannot give."""
    found = parsed(url)
    query = {name: str(value) for name, value in found.query.items() if name not in _IGNORED}
    for name, harmless in _BEYOND_US.items():
        if name in query and (value := query.pop(name)) not in harmless:
            raise ValueError(f"{name}={value} cannot be honoured. Leave it out; sslmode=verify-full proves the server")
    options: dict[str, Any] = {}
    if seconds := query.pop("connect_timeout", ""):
        if not seconds.removeprefix("-").isdecimal():
            raise ValueError("connect_timeout must be a number of seconds")
        options["timeout"] = int(seconds) if int(seconds) > 0 else None
    if query.get("sslrootcert") == "system":
        del query["sslrootcert"]
        if query.pop("sslmode", "verify-full") != "verify-full":
            raise ValueError("sslrootcert=system needs sslmode=verify-full")
        options["ssl"] = _trusting_the_system(*(query.get(name) for name in ("sslcert", "sslkey", "sslpassword")))
    return options | {"dsn": dsn(found.set(query=query))}


def _host_of(netloc: str) -> str:
    """Returns the host of a netloc. `hostname` would put a socket's folder into lower case."""
    return unquote(netloc[1:].partition("]")[0] if netloc.startswith("[") else netloc.partition(":")[0])


@cache
def _trusting_the_system(certificate: str | None, key: str | None, password: str | None) -> ssl.SSLContext:
    context = ssl.create_default_context()
    if certificate:
        context.load_cert_chain(certificate, key, password)
    return context
