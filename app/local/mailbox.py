"""The local mail server's handler."""

from typing import Any

from aiosmtpd.handlers import Mailbox

NO_SUCH_DOMAIN = "bounce.test"


class LocalMailbox(Mailbox):
    """Keeps mail for any address but those of one domain, so that a refused mail can be tried out."""

    async def handle_RCPT(self, _server: Any, _session: Any, envelope: Any, address: str, _options: Any) -> str:
        if address.endswith(f"@{NO_SUCH_DOMAIN}"):
            return "550 No such mailbox"
        envelope.rcpt_tos.append(address)
        return "250 OK"
