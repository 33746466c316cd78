"""Sends mail."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from email.headerregistry import Address
from email.message import EmailMessage
from email.utils import formatdate
from urllib.parse import unquote, urlsplit

import aiosmtplib

from app.saga import calls
from app.saga.errors import Permanent, StepError, Transient
from app.wording import trouble_with

SMTP = "smtp"  # its name as a dependency
TIMEOUT = 20

_PORTS = {"smtp": 25, "smtp+starttls": 587, "smtps": 465}


@dataclass(frozen=True)
class OutgoingEmail:
    """An e-mail to be sent."""

    key: str  # the same for every try at the same e-mail; the Message-ID is made from it
    to: str
    subject: str
    text: str
    html: str = ""


@dataclass(frozen=True)
class Mailer:
    """An SMTP client, with the sender's address."""

    scheme: str
    host: str
    port: int
    username: str
    password: str = field(repr=False)
    sender: str
    sender_name: str

    @classmethod
    def from_url(cls, url: str, sender: str, sender_name: str) -> "Mailer":
        parts = urlsplit(url)
        login = unquote(parts.username or ""), unquote(parts.password or "")
        return cls(
            parts.scheme,
            parts.hostname or "",
            parts.port or _PORTS[parts.scheme],
            *login,
            sender,
            sender_name,
        )

    @property
    def upgrades_if_offered(self) -> bool:
        """True if STARTTLS is used where the server offers it.

        A password is worth that. Without one, a relay's self-signed certificate should stop no mail.
        """
        return self.scheme == "smtp" and bool(self.username)

    def message_id(self, key: str) -> str:
        return f"<{key}@{self.sender.rpartition('@')[2]}>"

    async def send(self, letter: OutgoingEmail) -> None:
        message = EmailMessage()
        message["From"] = Address(self.sender_name, addr_spec=self.sender)
        message["To"] = Address(username=letter.to.rpartition("@")[0], domain=letter.to.rpartition("@")[2])
        # The e-mail package decodes anything that looks like an encoded word, line breaks included.
        message["Subject"] = " ".join(letter.subject.split()).replace("=?", "= ?")
        message["Date"] = formatdate(usegmt=True)
        message["Message-ID"] = self.message_id(letter.key)
        message["Auto-Submitted"] = "auto-generated"
        message.set_content(letter.text, cte="quoted-printable")
        if letter.html:
            message.add_alternative(letter.html, subtype="html", cte="quoted-printable")
        with calls.call(SMTP, f"Send “{message['Subject']}” to {letter.to}") as call:
            try:
                async with self._session() as client:
                    await client.send_message(message, sender=self.sender, recipients=[letter.to])
            except StepError as error:
                answer = getattr(error.__cause__, "recipients", [error.__cause__])[0]
                call.end(getattr(answer, "code", None), getattr(answer, "message", str(answer)))
                raise
            call.end(250)

    async def probe(self) -> None:
        async with self._session() as client:
            await client.noop()

    @asynccontextmanager
    async def _session(self) -> AsyncIterator[aiosmtplib.SMTP]:
        client = aiosmtplib.SMTP(
            hostname=self.host,
            port=self.port,
            username=self.username or None,
            password=self.password or None,
            use_tls=self.scheme == "smtps",
            start_tls=None if self.upgrades_if_offered else self.scheme == "smtp+starttls",
            timeout=TIMEOUT,
        )
        try:
            await client.connect()
            yield client
            with suppress(aiosmtplib.SMTPException):  # the mail is accepted by now
                await client.quit()
        except aiosmtplib.SMTPAuthenticationError as error:
            if error.code < 500:
                raise Transient(f"The mail server cannot check a login now: {error.code} {error.message}") from error
            remedy = "Check the user name and password in TENANTRY_SMTP_URL."
            raise Permanent("The mail server did not accept Tenantry's password.", remedy, str(error)) from error
        except aiosmtplib.SMTPRecipientsRefused as error:
            raise _refusal(error.recipients[0]) from error
        except aiosmtplib.SMTPResponseException as error:
            raise _refusal(error) from error
        except (aiosmtplib.SMTPException, OSError) as error:
            cause = trouble_with(f"The mail server at {self.host}:{self.port}", error)
            raise Transient(
                cause, "Check that the mail server is running, and that TENANTRY_SMTP_URL is right.", str(error)
            ) from error
        finally:
            client.close()


def _refusal(error: aiosmtplib.SMTPResponseException) -> Permanent | Transient:
    kind = Permanent if error.code >= 500 else Transient
    cause = f"The mail server refused the message: {error.code} {error.message}"
    return kind(cause, "Check the address and the mail server's rules, then retry.")
