"""Looks up DNS records."""

from urllib.parse import urlsplit

import dns.asyncresolver
import dns.exception
import dns.resolver

from app.saga.errors import Transient
from app.wording import first_line

TIMEOUT = 4  # seconds


async def txt_records(name: str, server: str | None = None) -> list[str]:
    """Returns a name's TXT records. Raises Transient if DNS does not say whether there are any.

    `server` is an IP address, perhaps with a port. Without it, the machine's own resolvers are asked.
    """
    try:
        resolver = dns.asyncresolver.Resolver(configure=server is None)
        if server:
            address = urlsplit(f"//{server}")
            resolver.nameservers, resolver.port = [address.hostname or ""], address.port or 53
        answer = await resolver.resolve(f"{name}.", "TXT", lifetime=TIMEOUT)
    except (dns.resolver.NXDOMAIN, dns.resolver.NoAnswer):
        return []
    except dns.exception.DNSException as error:
        cause = f"DNS gave no answer for {name}."
        raise Transient(cause, "Check the domain’s name servers, and TENANTRY_DNS_SERVER.", first_line(error)) from None
    return [b"".join(record.strings).decode(errors="replace") for record in answer]
