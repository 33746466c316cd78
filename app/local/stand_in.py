"""A page that stands where the company's own web app will be: it signs in and shows the token's claims."""

import sys
from fnmatch import fnmatchcase
from string import Template
from typing import Any

import uvicorn
from litestar import Litestar, Request, Response, get
from litestar.params import FromPath
from litestar.response import Redirect

from app.blueprint.loading import load_blueprint
from app.blueprint.model import Blueprint
from app.cells import MAIN, load_cells
from app.database.connect import connection
from app.keycloak.oidc import Challenge, RelyingParty
from app.local.ports import HOST
from app.parsing import dns_label
from app.saga.errors import StepError
from app.settings import Settings, load_settings
from app.tenants.cell import cells_from
from app.web import security
from app.web.templating import render, static_files

COOKIE = "stand_in"


def _client_id(blueprint: Blueprint, subdomain: str, home: str) -> str:
    """Returns the id of the web client, or else of the realm file's first public one that may return to this page."""
    given = {name: value for name, value in blueprint.realm.variables.items() if isinstance(value, str)}
    variables = {name: blueprint.address(value, subdomain=subdomain) for name, value in given.items()}
    for client in () if blueprint.clients.web else blueprint.realm.file.realm.get("clients", ()):
        uris = [client.get("rootUrl", "") + uri if uri[:1] == "/" else uri for uri in client.get("redirectUris", ())]
        name, *uris = (Template(each).safe_substitute(variables) for each in (client["clientId"], *uris))
        if client.get("publicClient") and any(fnmatchcase(f"{home}/callback", uri) for uri in uris):
            return name
    return f"{subdomain}-angular-client"


def create_app(settings: Settings) -> Litestar:
    blueprint, cells = load_blueprint(settings.blueprint, settings.app_url), cells_from(load_cells(settings))

    async def client(subdomain: str) -> RelyingParty:
        async with connection(settings.database_url) as db:
            cell = await db.fetchval("SELECT cell FROM tenants WHERE subdomain = $1 AND released_at IS NULL", subdomain)
        home, addresses = (settings.app_url or "").replace("{subdomain}", subdomain), cells[cell or MAIN].addresses
        return RelyingParty(addresses, subdomain, _client_id(blueprint, subdomain, home), f"{home}/callback")

    def page(status: int, **context: Any) -> Response[str]:
        return Response(render("stand_in.html", **context), media_type="text/html", status_code=status)

    @get("/{subdomain:str}")
    async def sign_in(subdomain: FromPath[str], request: Request[Any, Any, Any]) -> Response[Any]:
        try:
            subdomain = dns_label(subdomain)
        except ValueError:
            return page(404, problem="There is no such tenant.")
        challenge = Challenge()
        # Without a hint, the realm's page takes a staff password, and has a button for the owner.
        hint = request.query_params.get("kc_idp_hint", "")
        response = Redirect((await client(subdomain)).sign_in_url(challenge, kc_idp_hint=hint))
        response.set_cookie(COOKIE, challenge.verifier, path=f"/{subdomain}", httponly=True)
        return response

    @get("/{subdomain:str}/callback")
    async def signed_in(subdomain: FromPath[str], request: Request[Any, Any, Any]) -> Response[str]:
        party, query = await client(subdomain), request.query_params
        try:
            challenge = Challenge(request.cookies.get(COOKIE) or Challenge().verifier)
            tokens = await party.redeem(challenge, query.get("code", ""), query.get("state", ""))
            return page(200, subdomain=subdomain, claims=await party.verify(tokens.access_token))
        except StepError as error:
            return page(400, subdomain=subdomain, problem=error.problem.cause)

    return Litestar([sign_in, signed_in, static_files()], before_send=[security.add_headers], openapi_config=None)


if __name__ == "__main__":
    uvicorn.run(create_app(load_settings()), host=HOST, port=int(sys.argv[1]), access_log=False)
