"""Alerts by mail."""

from collections.abc import Sequence
from dataclasses import dataclass

from app.messaging.ledger import Ledger, Mail
from app.messaging.smtp import Mailer, OutgoingEmail
from app.saga.storage.outgoing import Message


@dataclass(frozen=True)
class MailAlerts:
    """Delivers each alert by e-mail to the configured recipients."""

    mailer: Mailer
    ledger: Ledger
    recipients: Sequence[str]
    console_url: str

    async def deliver(self, message: Message) -> None:
        alert = message.payload
        text = "\n\n".join(filter(None, [alert["cause"], alert["remedy"], self.console_url + alert["path"]]))
        for number, recipient in enumerate(self.recipients):
            email = OutgoingEmail(
                f"alert.{message.id}.{number}", recipient, f"[Tenantry] {alert['title']}", text + "\n"
            )
            await Mail(self.mailer, self.ledger, email).ensure()
