"""Updates a flow's steps in place.

The flow may be in use, so nothing is removed before all that is new has been added.
"""

import secrets
from collections.abc import Collection
from dataclasses import dataclass, field

from app.keycloak.admin import Api
from app.keycloak.base import first
from app.keycloak.realm_file.cleaning import MASKED
from app.keycloak.realm_file.live import RealmSnapshot
from app.keycloak.realm_file.model import ResourceType, walk
from app.saga.errors import Clash
from app.saga.run import Json


@dataclass(frozen=True)
class Steps:
    """Writes the steps of one flow and its subflows."""

    live: RealmSnapshot
    is_built_in: bool  # then Keycloak lets no step be added or removed
    _surplus: list[str] = field(default_factory=list)
    # The keys and values of the secrets that the file has not changed. Someone may have replaced them in the realm.
    unchanged_secrets: Collection[tuple[str, str]] = field(default=(), repr=False)

    @property
    def _api(self) -> Api:
        return self.live.api.at("authentication")

    async def put_in(self, flow_id: str, alias: str, steps: list[Json]) -> None:
        await self._fill(flow_id, alias, steps)
        for execution_id in () if self.is_built_in else self._surplus:
            await self._api.delete("executions", execution_id)

    async def _fill(self, flow_id: str, alias: str, steps: list[Json]) -> None:
        unused = await self._listed(alias)
        for step in steps:
            there = next((each for each in unused if self._is(step, each)), None)
            if there:
                unused.remove(there)
            elif self.is_built_in:
                continue
            there = there or await self._add(flow_id, alias, step)
            await self._configure(there, step["config"])
            if "flow" in step:
                await self._describe(there, step["flow"])
                await self._fill(there["flowId"], step["flowAlias"], step["steps"])
            placement = {"requirement": step["requirement"], "priority": step["priority"]}
            if there | placement != there:  # last, since a new one is disabled until then
                await self._api.put("flows", alias, "executions", body=there | placement)
        self._surplus.extend(each["id"] for each in unused)

    def _is(self, step: Json, listed: Json) -> bool:
        if "flow" not in step:
            return not listed.get("authenticationFlow") and listed["providerId"] == step["authenticator"]
        flow = first(self.live.export["authenticationFlows"], id=listed.get("flowId")) or {}
        return (listed["displayName"], flow.get("providerId")) == (step["flowAlias"], step["flow"]["providerId"])

    async def _listed(self, alias: str) -> list[Json]:
        return [each for each in await self._api.get("flows", alias, "executions") if each["level"] == 0]

    async def _add(self, flow_id: str, alias: str, step: Json) -> Json:
        before = {each["id"] for each in await self._listed(alias)}
        if flow := step.get("flow"):
            await self._free(flow["alias"])
            subflow = {"alias": flow["alias"], "type": flow["providerId"], "description": flow.get("description", "")}
            more = {"provider": step.get("authenticator"), "priority": step["priority"]}
            await self._api.add("flows", alias, "executions", "flow", body=subflow | more)
        else:
            new = {"parentFlow": flow_id, "authenticator": step["authenticator"], "priority": step["priority"]}
            await self._api.add("executions", body=new | {"requirement": "DISABLED"})
        return next(each for each in await self._listed(alias) if each["id"] not in before)

    async def _free(self, alias: str) -> None:
        """Frees an alias by renaming the subflow that has it.

        A subflow that moves is recreated, and the old one stays until its flow has been updated.
        """
        if (taken := first(self.live.export["authenticationFlows"], alias=alias)) is None:
            return
        ours = {entry.id for entry in self.live.api.inventory.entries.values()}
        flows = [each for each in self.live.resources if each.type is ResourceType.FLOW and each.own_id in ours]
        inside = {step.get("flowAlias") for flow in flows for _, step in walk(flow.raw["steps"])}
        if taken.get("builtIn") or not (alias in inside or taken["id"] in ours):
            remedy = "Rename one of the two, in the realm file or in Keycloak."
            raise Clash(
                f"The subflow {alias} is in the realm file, but the realm has another flow of that name.", remedy
            )
        aside = {"alias": f"{alias[:200]} - former {taken['id'][:8]}", "authenticationExecutions": []}
        await self._api.put("flows", taken["id"], body=taken | aside)

    async def _describe(self, there: Json, flow: Json) -> None:
        if not self.is_built_in and (there.get("description") or "") != flow.get("description", ""):
            found = await self._api.get("flows", there["flowId"])
            await self._api.put("flows", found["id"], body=found | {"description": flow.get("description", "")})

    async def _configure(self, there: Json, wanted: Json | None) -> None:
        found = there.get("authenticationConfig") and await self._api.find("config", there["authenticationConfig"])
        if found and wanted:
            secret = {key: value for key, value in found["config"].items() if value == MASKED}  # Keycloak keeps those
            kept = {key: MASKED for key in secret if (key, wanted["config"].get(key)) in self.unchanged_secrets}
            if found["config"] != (config := secret | wanted["config"] | kept):
                await self._api.put("config", found["id"], body=found | {"config": config})
        elif found:
            await self._api.delete("config", found["id"])
        elif wanted:
            for alias in (wanted["alias"], f"{wanted['alias'][:200]} {secrets.token_hex(3)}"):  # steps may share one
                if await self._api.post(
                    "executions", there["id"], "config", body={"alias": alias, "config": wanted["config"]}
                ):
                    break
