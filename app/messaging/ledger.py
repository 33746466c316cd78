"""The record of sent mail, which keeps a retry from sending an e-mail again."""

from dataclasses import dataclass
from datetime import timedelta

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncEngine

from app.database.schema import auto_timestamp, metadata, required
from app.messaging.smtp import SMTP, Mailer, OutgoingEmail
from app.saga import calls
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import Json

mails = sa.Table(
    "mails",
    metadata,
    sa.Column("key", sa.Text, primary_key=True),
    required("recipient", sa.Text),
    required("subject", sa.Text),
    auto_timestamp("sent_at"),
)


@dataclass(frozen=True)
class Ledger:
    """Records which e-mails have been sent, by their keys."""

    db: AsyncEngine

    async def has(self, key: str, within: timedelta | None = None) -> bool:
        recent = mails.c.sent_at > sa.func.now() - within if within else sa.true()
        async with self.db.connect() as db:
            return bool(await db.scalar(sa.select(sa.exists().where(mails.c.key == key, recent))))

    async def note(self, key: str, recipient: str, subject: str) -> None:
        """Records an e-mail as sent.

        It uses a transaction of its own: the mail has gone, whatever becomes of the step.
        """
        entry = insert(mails).values(key=key, recipient=recipient, subject=subject)
        async with self.db.begin() as db:
            await db.execute(entry.on_conflict_do_update("mails_pkey", set_={"sent_at": sa.func.now()}))


@dataclass(frozen=True)
class Mail(Resource):
    """An e-mail that a step sends once."""

    needs = (SMTP,)
    is_irreversible = True

    mailer: Mailer
    ledger: Ledger
    letter: OutgoingEmail

    def describe(self) -> str:
        return f"Mail “{self.letter.subject}” to {self.letter.to}"

    async def ensure(self) -> Json:
        if not await self.ledger.has(self.letter.key):
            await self.mailer.send(self.letter)
            await self.ledger.note(self.letter.key, self.letter.to, self.letter.subject)
            calls.note(self.describe(), calls.Effect.CREATED)
        calls.note(self.describe(), calls.Effect.ALREADY_SO)  # unless it was just sent
        return {}

    async def preview_undo(self) -> list[Consequence]:
        sent = await self.ledger.has(self.letter.key)
        return [Consequence(Fate.IRREVERSIBLE, self.describe(), "It cannot be unsent.")] if sent else []
