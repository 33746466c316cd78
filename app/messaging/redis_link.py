"""Connections to Redis, for wake-ups and for streams."""

from typing import Any
from urllib.parse import parse_qs, urlsplit

from redis import exceptions
from redis.asyncio import Connection, ConnectionPool, SSLConnection


class _ToAPrimary(Connection):
    """A connection that counts as lost when it finds itself at a replica.

    After a failover an open connection leads to a replica, and a new one to the primary.
    """

    async def read_response(self, *arguments: Any, **options: Any) -> Any:
        try:
            return await super().read_response(*arguments, **options)
        except exceptions.ReadOnlyError as error:
            await self.disconnect(nowait=True)
            raise exceptions.ConnectionError(str(error)) from error


class _ToAPrimaryOverTls(_ToAPrimary, SSLConnection):
    pass


def pool_for(url: str, *, timeout: float, connect_timeout: float) -> ConnectionPool:
    address = urlsplit(url)
    has_tls = address.scheme == "rediss"
    # By itself redis-py accepts any host's certificate from a trusted issuer.
    tls = {"ssl_check_hostname": True} if has_tls and parse_qs(address.query).get("ssl_cert_reqs") != ["none"] else {}
    pool = ConnectionPool.from_url(url, socket_timeout=timeout, socket_connect_timeout=connect_timeout, **tls)
    pool.connection_class = _ToAPrimaryOverTls if has_tls else _ToAPrimary
    return pool
