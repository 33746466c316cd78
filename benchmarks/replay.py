"""A bare script that makes one recorded tenant's requests again, under another name. It keeps no state."""

import json
import re
from typing import Any

import aiosmtplib
import asyncpg
import httpx

from benchmarks.recording import Call

_UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_NAMES = ("name", "clientId", "alias", "displayName", "username")


class Replay:
    def __init__(self, calls: list[Call], name: str, http: httpx.AsyncClient, smtp_port: int) -> None:
        self.name, self.http, self.smtp_port = name, http, smtp_port
        # Connections that were opened for this tenant; those in Tenantry's own pool were open before.
        opened = {id(call.result) for call in calls if call.kind == "connect"}
        self.calls = [c for c in calls if c.kind in ("keycloak", "mail", "connect") or id(_connection(c)) in opened]
        self.calls = [c for c in self.calls if c.kind != "prepare" and not (c.kind == "execute" and c.arguments[2:])]
        sent = " ".join(json.dumps(call.arguments[1:], default=str) for call in calls if call.kind == "keycloak")
        self.needed = set(_UUID.findall(sent))

    async def as_tenant(self, name: str) -> None:
        names: dict[str, str] = {self.name: name}
        connections: dict[int, asyncpg.Connection] = {}

        def renamed(value: Any) -> Any:
            if isinstance(value, str):
                return _UUID.sub(lambda found: names.get(found[0], found[0]), value).replace(self.name, name)
            return value

        for call in self.calls:
            first, *rest = call.arguments
            if call.kind == "keycloak":
                await self._keycloak(call, renamed, names)
            elif call.kind == "mail":
                await aiosmtplib.send(
                    rest[0].text.encode(),
                    sender="a@example.com",
                    recipients=[renamed(rest[0].to)],
                    hostname="127.0.0.1",
                    port=self.smtp_port,
                )
            elif call.kind == "connect":
                connections[id(call.result)] = await asyncpg.connect(renamed(first))
            elif call.kind == "close":
                await connections[id(first)].close()
            elif call.kind == "execute":
                await connections[id(first)].execute(renamed(rest[0]))
            else:
                query, values = (first._query, rest) if call.kind == "fetch" else (rest[0], rest[1])
                await connections[id(_connection(call))].fetch(renamed(query), *map(renamed, values))

    async def _keycloak(self, call: Call, renamed: Any, names: dict[str, str]) -> None:
        _, method, path, body, params = call.arguments
        content = None if body is None else renamed(json.dumps(body))
        reply = await self.http.request(
            method, renamed(path), content=content, params={k: renamed(v) for k, v in params.items()}
        )
        assert reply.status_code == call.result.status_code, (method, path, reply.text)
        if reply.status_code == 200 and self.needed.intersection(_UUID.findall(call.result.text)) - names.keys():
            _pair_ids(json.loads(call.result.text.replace(self.name, names[self.name])), reply.json(), names)


def _connection(call: Call) -> Any:
    return call.arguments[0]._connection if call.kind == "fetch" else call.arguments[0]


def _pair_ids(old: Any, new: Any, names: dict[str, str]) -> None:
    """Learns which of the new tenant's ids stands for which of the recorded one's."""
    if isinstance(old, list):
        by_name = {tuple(each.get(key) for key in _NAMES): each for each in new}
        for each in old:
            _pair_ids(each, by_name.get(tuple(each.get(key) for key in _NAMES), {}), names)
    else:
        names |= {old[key]: new[key] for key in ("id", "flowId", "containerId") if key in old and key in new}
