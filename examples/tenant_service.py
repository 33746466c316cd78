"""A service of the company's own, which serves every tenant and imports nothing from Tenantry.

    TENANTRY_URL=http://127.0.0.1:8000 TENANTRY_TOKEN=tnt_… AUDIENCE=atlas-api python examples/tenant_service.py 8010
    curl -H "Authorization: Bearer $ACCESS_TOKEN" http://127.0.0.1:8010/tables

TENANTRY_TOKEN has the role `service`. The catalog is asked at each request, so a new or suspended tenant needs no
restart. A busier service would keep each answer until an event with a higher `revision` comes.
"""

import json
import os
import re
import sys
from typing import Any

import asyncpg
import httpx
import uvicorn
from joserfc import jws, jwt
from joserfc.errors import JoseError
from joserfc.jwk import KeySet
from litestar import Litestar, Request, get
from litestar.exceptions import NotAuthorizedException, PermissionDeniedException

TABLES = "SELECT tablename FROM pg_tables WHERE schemaname = 'public' ORDER BY 1"
# A realm may sign with any of these. HMAC is left out, because its key is not public.
ALGORITHMS = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"]
LEEWAY = 30  # seconds by which this machine's clock may differ from Keycloak's


async def admit(token: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Verifies a token, and returns its tenant and claims.

    The token only names a tenant: the catalog says where its keys are.
    """
    try:
        issuer = json.loads(jws.extract_compact(token.encode()).payload)["iss"]
        [realm] = re.findall(r"/realms/([A-Za-z0-9][A-Za-z0-9._-]*)$", issuer)
    except (JoseError, ValueError, KeyError, TypeError):
        raise NotAuthorizedException("This is no tenant’s token.") from None
    async with httpx.AsyncClient() as http:
        ours = {"authorization": f"Bearer {os.environ['TENANTRY_TOKEN']}"}
        found = await http.get(f"{os.environ['TENANTRY_URL']}/api/tenants/{realm}/connection", headers=ours)
        if found.status_code == 404:
            raise NotAuthorizedException("This is no tenant’s token.")
        tenant = found.raise_for_status().json()
        if tenant["stage"] != "active":
            raise PermissionDeniedException("This tenant is not active.")
        keys = (await http.get(f"{tenant['issuer']}/protocol/openid-connect/certs")).raise_for_status().json()
    expected = {"iss": tenant["issuer"], "aud": os.environ["AUDIENCE"], "typ": "Bearer"}
    checks: dict[str, Any] = {name: {"essential": True, "value": value} for name, value in expected.items()}
    try:
        claims = jwt.decode(token, KeySet.import_key_set(keys), algorithms=ALGORITHMS).claims
        jwt.JWTClaimsRegistry(leeway=LEEWAY, exp={"essential": True}, **checks).validate(claims)
    except (JoseError, ValueError):
        raise NotAuthorizedException("The token is not valid.") from None
    return tenant, claims


@get("/tables")
async def tables(request: Request[Any, Any, Any]) -> dict[str, Any]:
    tenant, claims = await admit(request.headers.get("authorization", "").removeprefix("Bearer "))
    database = await asyncpg.connect(tenant["database_url"])
    try:
        names = [row["tablename"] for row in await database.fetch(TABLES)]
    finally:
        await database.close()
    return {"tenant": tenant["subdomain"], "user": claims["sub"], "tables": names}


if __name__ == "__main__":
    uvicorn.run(Litestar([tables]), port=int(sys.argv[1]), access_log=False)
