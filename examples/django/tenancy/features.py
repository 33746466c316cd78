"""The decorator that gates a view by one of the blueprint's features."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from django.http import HttpRequest, HttpResponse

from tenancy.refusals import refusal

View = Callable[..., HttpResponse]


def feature_required(name: str) -> Callable[[View], View]:
    def decorator(view: View) -> View:
        @wraps(view)
        def gated(request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
            if not request.tenant.features.get(name):
                return refusal(request, 403, "Your plan does not include this page", "Contact us to change your plan.")
            return view(request, *args, **kwargs)

        return gated

    return decorator
