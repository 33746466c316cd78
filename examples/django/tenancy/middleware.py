"""The middleware that finds each request's tenant by its host name."""

from collections.abc import Callable

from django.http import HttpRequest, HttpResponse
from django.http.request import split_domain_port
from django.urls import reverse

from tenancy import catalog
from tenancy.database import using_database
from tenancy.refusals import refusal, unavailable

Handler = Callable[[HttpRequest], HttpResponse]


def tenant_middleware(get_response: Handler) -> Handler:
    """Sets `request.tenant`, and serves the request from that tenant's database if the tenant is active."""

    def middleware(request: HttpRequest) -> HttpResponse:
        if request.path == reverse("events"):  # Events are about every tenant.
            return get_response(request)
        host, _ = split_domain_port(request.get_host())
        try:
            tenant = catalog.tenant_at(host)
        except catalog.Unavailable:
            return unavailable(request)
        if tenant is None:
            return refusal(request, 404, "There is no workspace at this address", "Check how it is spelled.")
        if tenant.stage != "active" or not tenant.database_url:
            return refusal(request, 403, "This workspace is not active", "Ask its owner to contact us.")
        request.tenant = tenant
        with using_database(tenant.database_url):
            return get_response(request)

    return middleware
