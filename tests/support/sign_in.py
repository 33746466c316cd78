"""Signs in to a tenant's client as a browser would, without one."""

import base64
import hashlib
import html
import json
import re
import secrets

import httpx

PASSWORD = "correct horse battery"


def sign_in(world, tenant, email, kind="angular", password=PASSWORD, hint="business-owners"):
    """Returns the access token's claims, or the text of the page at which the sign-in stopped."""
    realm, client_id = tenant["subdomain"], f"{tenant['subdomain']}-{kind}-client"
    [redirect_uri] = world.get(realm, "clients", clientId=client_id)[0]["redirectUris"]
    token, page = _code_flow(world, realm, client_id, redirect_uri, email, password, hint)
    return json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "==")) if token else page


def edit_own_address(world, realm, email, new):
    """As the account page does. Returns the address that the account has afterwards."""
    page = f"{world.keycloak_url}/realms/{realm}/account/"
    token, stopped_at = _code_flow(world, realm, "account-console", page, email, PASSWORD, "")
    assert token, stopped_at
    with httpx.Client(headers={"authorization": f"Bearer {token}", "accept": "application/json"}, timeout=60) as api:
        account = api.get(page).raise_for_status().json()
        api.post(page, json={name: account[name] for name in ("username", "firstName", "lastName")} | {"email": new})
        return api.get(page).json()["email"]


def _code_flow(world, realm, client_id, redirect_uri, email, password, hint):
    endpoint, verifier = f"{world.keycloak_url}/realms/{realm}/protocol/openid-connect", secrets.token_urlsafe(48)
    challenge = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest()).rstrip(b"=").decode()
    common = {"client_id": client_id, "redirect_uri": redirect_uri}
    query = common | {"response_type": "code", "scope": "openid", "kc_idp_hint": hint}
    query |= {"code_challenge": challenge, "code_challenge_method": "S256"}
    with httpx.Client(timeout=60) as browser:

        def follow(response):
            while True:
                for cookie in browser.cookies.jar:  # a browser, too, sends these to loopback over HTTP
                    cookie.secure = False
                if not response.is_redirect or response.headers["location"].startswith(redirect_uri):
                    return response
                response = browser.get(response.headers["location"])

        form = follow(browser.get(f"{endpoint}/auth", params=query))
        if not (action := re.search(r'action="([^"]+)"', form.text)):
            return None, form.text
        ended = follow(browser.post(html.unescape(action[1]), data={"username": email, "password": password}))
        if not ended.is_redirect:
            return None, ended.text
        code = re.search(r"[?&]code=([^&]+)", ended.headers["location"])[1]
        grant = common | {"grant_type": "authorization_code", "code": code, "code_verifier": verifier}
        return browser.post(f"{endpoint}/token", data=grant).raise_for_status().json()["access_token"], ""


def owner_signs_in(world, tenant, **options):
    world.set_password("business-owners", tenant["owner_email"], PASSWORD)
    claims = sign_in(world, tenant, tenant["owner_email"], **options)
    assert isinstance(claims, dict), claims
    return claims
