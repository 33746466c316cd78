"""The views that sign people in and out at their tenant's realm, with Authlib."""

import logging
from collections.abc import Callable
from functools import wraps

import requests
from authlib.integrations.django_client import DjangoOAuth2App, OAuth, OAuthError
from django.conf import settings
from django.contrib import auth
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import reverse
from django.utils.http import url_has_allowed_host_and_scheme
from django.views.decorators.http import require_POST

from tenancy import catalog
from tenancy.refusals import refusal, unavailable

View = Callable[[HttpRequest], HttpResponse]

log = logging.getLogger(__name__)


def _client(tenant: catalog.Tenant, secret: str | None = None) -> DjangoOAuth2App:
    return OAuth().register(
        "keycloak",
        client_id=settings.OIDC_CLIENT_ID,
        client_secret=secret,
        server_metadata_url=f"{tenant.issuer}/.well-known/openid-configuration",
        client_kwargs={"scope": "openid email profile", "code_challenge_method": "S256", "default_timeout": 10},
    )


def _explaining_failures(view: View) -> View:
    @wraps(view)
    def explained(request: HttpRequest) -> HttpResponse:
        try:
            return view(request)
        except OAuthError as error:
            log.warning("A sign-in failed: %s", error)
            return refusal(request, 400, "The sign-in did not succeed", "Go back to the first page, and try again.")
        except (catalog.Unavailable, requests.RequestException) as error:
            log.warning("Keycloak or the client's secret is unavailable: %r", error)
            return unavailable(request)

    return explained


@_explaining_failures
def sign_in(request: HttpRequest) -> HttpResponse:
    wanted = request.GET.get("next")
    request.session["next"] = wanted if url_has_allowed_host_and_scheme(wanted, allowed_hosts=None) else "/"
    return _client(request.tenant).authorize_redirect(request, request.build_absolute_uri(reverse("callback")))


@_explaining_failures
def callback(request: HttpRequest) -> HttpResponse:
    """Verifies the ID token and opens a session. The session is in this tenant's database, so no other knows it."""
    token = _client(request.tenant, catalog.client_secret(request.tenant)).authorize_access_token(request)
    claims, wanted = token["userinfo"], request.session.pop("next", "/")
    users = auth.get_user_model().objects
    user, _ = users.update_or_create(username=claims["sub"], defaults={"email": claims.get("email", "")})
    auth.login(request, user)
    request.session["id_token"] = token["id_token"]
    return HttpResponseRedirect(wanted)


@require_POST
@_explaining_failures
def sign_out(request: HttpRequest) -> HttpResponse:
    id_token = request.session.get("id_token")
    auth.logout(request)
    home = request.build_absolute_uri("/")
    return _client(request.tenant).logout_redirect(request, home, id_token, client_id=settings.OIDC_CLIENT_ID)
