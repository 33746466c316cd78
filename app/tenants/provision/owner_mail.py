"""The owner's password link, and what an operator is told when mail to the owner is refused."""

from dataclasses import dataclass, replace

from aiosmtplib import SMTPRecipientsRefused

from app.blueprint.parts import Part
from app.keycloak.users import LinkNotSent, User
from app.saga.errors import Remedial, StepError
from app.saga.resource import Consequence, Wrapper
from app.saga.run import Json
from app.tenants.provision.owner_account import PasswordLink
from app.tenants.provision.state import TenantState

MISTYPED = "mistyped_owner_email"  # in the state of a run whose `owner_email` is a correction

_REMEDIES: dict[Remedial, str] = {
    "correct": "If the owner’s address is mistyped, choose “Correct input”.",
    "retry": "If the owner’s address is mistyped, choose “Skip step”, and then correct it on the tenant’s page.",
}


def password_link(t: TenantState, account: User | None = None, occasion: str = "") -> PasswordLink:
    """Returns the password link for the owner, or for a new owner's account. It leads on to the application."""
    client_id = t.broker_client.client_id if t.has(Part.SHARED_OWNERS) else None
    return PasswordLink(t.services, account or t.password_account, t.sign_in_url, client_id, occasion)


@dataclass(frozen=True)
class ToOwner(Wrapper):
    """An e-mail to the owner. If its address is refused, the remedy says how to correct that."""

    is_irreversible = True

    action: Remedial = "retry"  # "correct" in a run whose input can be corrected

    async def ensure(self) -> Json:
        try:
            return await self.inner.ensure()
        except StepError as error:
            if isinstance(error, LinkNotSent) or isinstance(error.__cause__, SMTPRecipientsRefused):
                remedy = f"{error.problem.remedy} {_REMEDIES[self.action]}"
                error.problem = replace(error.problem, remedy=remedy, action=self.action)
            raise

    async def preview_undo(self) -> list[Consequence]:
        return await self.inner.preview_undo()
