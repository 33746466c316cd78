"""The relying party's half of the code flow with PKCE."""

import base64
import hashlib
import secrets
from dataclasses import dataclass, field
from urllib.parse import urlencode

import httpx
from joserfc import jwt
from joserfc.errors import JoseError
from joserfc.jwk import KeySet

from app import http_client
from app.keycloak.brokering import Addresses
from app.saga.errors import Permanent, Transient
from app.saga.run import Json

TIMEOUT = 10
# A realm may sign with any of these. HMAC is left out, because its key is not public.
ALGORITHMS = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"]


@dataclass(frozen=True)
class Challenge:
    """A PKCE verifier, kept by the browser between leaving for Keycloak and coming back.

    `state` and `nonce` derive from it.
    """

    verifier: str = field(default_factory=lambda: secrets.token_urlsafe(48))

    @property
    def state(self) -> str:
        return _digest("state" + self.verifier)

    @property
    def nonce(self) -> str:
        return _digest("nonce" + self.verifier)


@dataclass(frozen=True)
class Tokens:
    """The tokens from a sign-in or a refresh."""

    identity: Json  # the ID token's verified claims
    access_token: str = field(repr=False)
    refresh_token: str = field(repr=False)


@dataclass(frozen=True)
class RelyingParty:
    """An OpenID Connect client of one realm."""

    addresses: Addresses
    realm: str
    client_id: str
    redirect_uri: str
    secret: str | None = field(default=None, repr=False)

    def sign_in_url(self, challenge: Challenge, **extra: str) -> str:
        query = {
            "client_id": self.client_id,
            "redirect_uri": self.redirect_uri,
            "response_type": "code",
            "scope": "openid",
            "state": challenge.state,
            "nonce": challenge.nonce,
            "code_challenge": _digest(challenge.verifier),
            "code_challenge_method": "S256",
        }
        return f"{self.addresses.for_browser(self.realm, 'auth')}?{urlencode(query | extra)}"

    async def redeem(self, challenge: Challenge, code: str, state: str) -> Tokens:
        """Exchanges a code for tokens.

        Raises Permanent if the sign-in is not good, and Transient if Keycloak cannot be asked.
        """
        if not secrets.compare_digest(state.encode(), challenge.state.encode()):
            raise Permanent("This sign-in was not started in this browser, or has expired.")
        grant = {"code": code, "redirect_uri": self.redirect_uri, "code_verifier": challenge.verifier}
        tokens = await self._tokens({"grant_type": "authorization_code"} | grant)
        if tokens.identity.get("nonce") != challenge.nonce:
            raise Permanent("Keycloak's token belongs to another sign-in.")
        return tokens

    async def refresh(self, refresh_token: str) -> Tokens:
        return await self._tokens({"grant_type": "refresh_token", "refresh_token": refresh_token})

    async def sign_out(self, refresh_token: str) -> None:
        await self._call("logout", {"refresh_token": refresh_token})

    async def verify(self, token: str, **required: str) -> Json:
        keys = KeySet.import_key_set((await self._call("certs")).json())
        expected = {"iss": self.addresses.issuer(self.realm)} | required
        checks: Json = {name: {"essential": True, "value": value} for name, value in expected.items()}
        try:
            claims = jwt.decode(token, keys, algorithms=ALGORITHMS).claims
            jwt.JWTClaimsRegistry(leeway=30, exp={"essential": True}, **checks).validate(claims)
        except (JoseError, ValueError) as error:
            raise Permanent(f"Keycloak's token is not valid: {error}") from error
        return claims

    async def _tokens(self, grant: dict[str, str]) -> Tokens:
        reply = (await self._call("token", grant)).json()
        identity = await self.verify(reply["id_token"], aud=self.client_id)
        return Tokens(identity, reply["access_token"], reply.get("refresh_token", ""))

    async def _call(self, endpoint: str, form: dict[str, str] | None = None) -> httpx.Response:
        client = {"client_id": self.client_id} | ({"client_secret": self.secret} if self.secret else {})
        url = self.addresses.for_server(self.realm, endpoint)
        try:
            async with http_client.client(timeout=TIMEOUT) as http:
                response = await (http.post(url, data=form | client) if form else http.get(url))
        except httpx.HTTPError as error:
            raise Transient("Keycloak cannot be reached.") from error
        if response.status_code in (400, 401):
            raise Permanent("Keycloak did not accept the sign-in.", detail=response.text)
        if not response.is_success:
            raise Transient(f"Keycloak answered {response.status_code}.")
        return response


def _digest(text: str) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(text.encode()).digest()).rstrip(b"=").decode()
