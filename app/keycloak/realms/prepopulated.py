"""Creates a realm together with much of its contents, which is faster than a request for each resource.

The steps that want those resources still look them up, and create or correct whatever differs.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from app.keycloak.base import InRealm, merged
from app.keycloak.realms.realm import Realm
from app.saga.errors import StepError
from app.saga.inventory import working_at
from app.saga.resource import Resource
from app.saga.run import Json


@dataclass(frozen=True)
class PrepopulatedRealm(Realm):
    """A realm whose creating request includes the resources of later steps."""

    later: Callable[[], Mapping[str, Sequence[Resource]]] = field(kw_only=True, repr=False, compare=False)  # by step

    async def create(self) -> None:
        try:
            await self.realm.admin.root.post("realms", body=merged(await self._contents(), self.wanted()))
        except StepError as error:
            if error.status not in (400, 500):
                raise
            await super().create()  # the step that wants the resource at fault will say which it is
        self.realm.forget()

    async def _contents(self) -> Json:
        """Returns the body of the creating request.

        Each resource enters the inventory now, or one that the blueprint drops before its step would be left behind.
        """
        body: Json = {"displayName": self.display_name}
        for step, wanted in self.later().items():
            with working_at(step):
                for each in wanted:
                    if isinstance(each, InRealm) and each.realm is self.realm and await each.can_join():
                        each.join(body)
        return body
