"""Authentication flows, and binding one to a client."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from app.keycloak.base import InRealm, OwnedResource, first
from app.keycloak.clients import Client
from app.saga.run import Json


@dataclass(frozen=True)
class Execution:
    """An authenticator or, with children, a subflow of that name."""

    name: str
    requirement: str
    children: Sequence["Execution"] = ()


@dataclass(frozen=True)
class Flow(OwnedResource):
    """A top-level authentication flow."""

    NAMED_BY = "alias"

    alias: str
    executions: Sequence[Execution]

    def describe(self) -> str:
        return f"Authentication flow {self.alias}"

    @property
    def inventory_name(self) -> str:
        return self.slot or f"flow:{self.alias}"

    def wanted(self) -> Json:
        return {"alias": self.alias, "executions": " → ".join(_outline(self.executions))}

    async def look(self) -> Json | None:
        return first(await self.realm.find("authentication", "flows"), alias=self.alias)

    async def look_by_id(self, known_id: str) -> Json | None:
        return first(await self.realm.find("authentication", "flows"), id=known_id)

    async def find(self) -> Json | None:
        flow = await super().find()
        if flow is None:
            return None
        listed = await self.realm.get("authentication", "flows", flow["alias"], "executions")
        lines = (_line(each["level"], _name(each), each["requirement"]) for each in listed)
        return flow | {"executions": " → ".join(lines), "listed": listed}

    async def id(self) -> str:
        return str((await self.existing())["id"])

    async def create(self) -> None:
        await self.realm.post("authentication", "flows", body=self._body(self._key_mark))  # it has no attributes

    def join(self, new_realm: Json) -> None:
        top, *below = _as_imported(self._body(self._key_mark), self.executions)
        self._join(new_realm.setdefault("authenticationFlows", []), top)
        new_realm["authenticationFlows"] += below

    async def correct(self, found: Json) -> None:
        """Empties the flow and refills it, since adding an execution twice adds two, and order is easily upset."""
        if found["alias"] != self.alias:
            body = self._body(found.get("description", "")) | {"id": found["id"]}
            await self.realm.put("authentication", "flows", found["id"], body=body)
        if found["executions"] != self.wanted()["executions"]:
            for each in found["listed"]:
                if each["level"] == 0:
                    await self.realm.delete("authentication", "executions", each["id"])
            await self._fill(found["id"], self.alias, self.executions)

    async def delete(self, found: Json) -> None:
        await self.realm.delete("authentication", "flows", found["id"])

    def _body(self, description: str) -> Json:
        return {
            "alias": self.alias,
            "description": description,
            "providerId": "basic-flow",
            "topLevel": True,
            "builtIn": False,
        }

    async def _fill(self, flow_id: str, alias: str, executions: Sequence[Execution]) -> None:
        api = self.realm.at("authentication")
        for position, each in enumerate(executions, start=1):
            placement = {"requirement": each.requirement, "priority": position * 10}
            if not each.children:
                await api.post("executions", body={"parentFlow": flow_id, "authenticator": each.name} | placement)
                continue
            subflow = {"alias": each.name, "type": "basic-flow", "priority": placement["priority"]}
            await api.post("flows", alias, "executions", "flow", body=subflow)
            added = first(await api.get("flows", alias, "executions"), displayName=each.name) or {}
            await api.put("flows", alias, "executions", body=added | placement)
            await self._fill(added["flowId"], each.name, each.children)


@dataclass(frozen=True)
class BrowserFlowBinding(InRealm):
    """Makes a flow the browser flow of a client."""

    client: Client
    flow: Flow

    def describe(self) -> str:
        return f"Flow {self.flow.alias} as the browser flow of {self.client.client_id}"

    @property
    def inventory_name(self) -> str:
        return f"{self.client.inventory_name}/browser-flow"

    async def find(self) -> Json | None:
        client = await self.client.find() or {}
        bound = client.get("authenticationFlowBindingOverrides", {}).get("browser")
        flow = await self.flow.ours() if bound else None
        return {} if flow and flow["id"] == bound else None

    async def create(self) -> None:
        binding = {"authenticationFlowBindingOverrides": {"browser": await self.flow.id()}}
        await Client(self.realm, self.client.client_id, binding).correct(await self.client.existing())

    def join(self, new_realm: Json) -> None:
        client, flow = self.client.joined(new_realm), first(new_realm.get("authenticationFlows"), alias=self.flow.alias)
        if client and flow:
            client["authenticationFlowBindingOverrides"] = {"browser": flow["id"]}


def _as_imported(flow: Json, executions: Sequence[Execution]) -> Iterator[Json]:
    """Yields the flow and then its subflows, in the format of an import."""
    yield flow | {
        "authenticationExecutions": [
            {"requirement": each.requirement, "priority": position * 10, "authenticatorFlow": bool(each.children)}
            | {"flowAlias" if each.children else "authenticator": each.name}
            for position, each in enumerate(executions, start=1)
        ]
    }
    for each in executions:
        if each.children:
            subflow = {"alias": each.name, "description": "", "providerId": "basic-flow", "topLevel": False}
            yield from _as_imported(subflow, each.children)


def _outline(executions: Sequence[Execution], level: int = 0) -> Iterator[str]:
    for each in executions:
        yield _line(level, each.name, each.requirement)
        yield from _outline(each.children, level + 1)


def _line(level: int, name: str, requirement: str) -> str:
    return f"{'·' * level}{name} ({requirement.lower()})"


def _name(listed: Json) -> str:
    return str(listed["displayName"] if listed.get("authenticationFlow") else listed["providerId"])
