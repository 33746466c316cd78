"""Authentication flows, and binding one to a client."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from app.keycloak.base import InRealm, first
from app.keycloak.clients import Client
from app.saga.run import Json


@dataclass(frozen=True)
class Execution:
    """An authenticator or, with children, a subflow of that name."""

    name: str
    requirement: str
    children: Sequence["Execution"] = ()


@dataclass(frozen=True)
class Flow(InRealm):
    alias: str
    executions: Sequence[Execution]

    def describe(self) -> str:
        return f"Authentication flow {self.alias}"

    def wanted(self) -> Json:
        return {"executions": " → ".join(_outline(self.executions))}

    async def find(self) -> Json | None:
        listed = await self.realm.find("authentication", "flows", self.alias, "executions")
        if listed is None:
            return None
        lines = (_line(each["level"], _name(each), each["requirement"]) for each in listed)
        return {"executions": " → ".join(lines), "listed": listed}

    async def id(self) -> str:
        await self.existing()
        flow = first(await self.realm.get("authentication", "flows"), alias=self.alias) or {}
        return str(flow["id"])

    async def create(self) -> None:
        body = {"alias": self.alias, "providerId": "basic-flow", "topLevel": True, "builtIn": False}
        await self.realm.post("authentication", "flows", body=body)

    async def correct(self, found: Json) -> None:
        """Empties and refills it: adding an execution twice adds two, and order is easily upset."""
        for each in found["listed"]:
            if each["level"] == 0:
                await self.realm.delete("authentication", "executions", each["id"])
        await self._fill(await self.id(), self.alias, self.executions)

    async def _fill(self, flow_id: str, alias: str, executions: Sequence[Execution]) -> None:
        api = self.realm.at("authentication")
        for position, each in enumerate(executions, start=1):
            place = {"requirement": each.requirement, "priority": position * 10}
            if not each.children:
                await api.post("executions", body={"parentFlow": flow_id, "authenticator": each.name} | place)
                continue
            subflow = {"alias": each.name, "type": "basic-flow", "priority": place["priority"]}
            await api.post("flows", alias, "executions", "flow", body=subflow)
            added = first(await api.get("flows", alias, "executions"), displayName=each.name) or {}
            await api.put("flows", alias, "executions", body=added | place)
            await self._fill(added["flowId"], each.name, each.children)


@dataclass(frozen=True)
class BrowserFlowBinding(InRealm):
    client: Client
    flow: Flow

    def describe(self) -> str:
        return f"Flow {self.flow.alias} as the browser flow of {self.client.client_id}"

    async def find(self) -> Json | None:
        client = await self.client.find() or {}
        bound = client.get("authenticationFlowBindingOverrides", {}).get("browser")
        flow = await self.realm.find("authentication", "flows", bound) if bound else None
        return flow if flow and flow["alias"] == self.flow.alias else None

    async def create(self) -> None:
        binding = {"authenticationFlowBindingOverrides": {"browser": await self.flow.id()}}
        await Client(self.realm, self.client.client_id, binding).correct(await self.client.existing())


def _outline(executions: Sequence[Execution], level: int = 0) -> Iterator[str]:
    for each in executions:
        yield _line(level, each.name, each.requirement)
        yield from _outline(each.children, level + 1)


def _line(level: int, name: str, requirement: str) -> str:
    return f"{'·' * level}{name} ({requirement.lower()})"


def _name(listed: Json) -> str:
    return str(listed["displayName"] if listed.get("authenticationFlow") else listed["providerId"])
