"""The addresses of a buyer's pages. Each has an id with its HMAC, so it cannot be guessed and need not be stored."""

import base64
import binascii
import hmac
from dataclasses import dataclass
from uuid import UUID

from app.saga.errors import NotFound
from app.tenants.services import Services

PREFIX = "/order"  # of all that a buyer needs, so that a proxy can expose this and nothing else


@dataclass(frozen=True)
class SignedLink:
    """One kind of page. The token of one kind opens no other."""

    path: str

    def token(self, services: Services, subject: UUID) -> str:
        mac = bytes.fromhex(services.derive_secret(f"buyer-link:{self.path}:{subject}"))[:20]
        return base64.urlsafe_b64encode(subject.bytes + mac).decode()

    def path_to(self, services: Services, subject: UUID) -> str:
        return f"{self.path}/{self.token(services, subject)}"

    def url(self, services: Services, subject: UUID) -> str:
        return services.buyer_url + self.path_to(services, subject)

    def subject_of(self, services: Services, token: str) -> UUID:
        try:
            subject = UUID(bytes=base64.urlsafe_b64decode(token)[:16])
            if hmac.compare_digest(token, self.token(services, subject)):
                return subject
        except (binascii.Error, ValueError):
            pass
        raise NotFound("There is no such order.")


STATUS, CONFIRM = SignedLink(f"{PREFIX}/status"), SignedLink(f"{PREFIX}/confirm")
