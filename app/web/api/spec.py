"""The OpenAPI description. Handlers read their own bodies, so what they take is declared here."""

from dataclasses import dataclass
from importlib.metadata import version

from litestar import Router
from litestar.openapi import OpenAPIConfig, ResponseSpec
from litestar.openapi.plugins import JsonRenderPlugin
from litestar.openapi.spec import (
    Components,
    OpenAPI,
    OpenAPIMediaType,
    OpenAPIType,
    Operation,
    RequestBody,
    Schema,
    SecurityScheme,
)

from app.blueprint.model import Blueprint
from app.tenants import trial
from app.tenants.order import required_in
from app.web.security import VIEW

TEXT = Schema(type=OpenAPIType.STRING)
OBJECT = Schema(type=OpenAPIType.OBJECT)


@dataclass
class Error:
    detail: str
    errors: dict[str, str]


_MEANINGS = {
    401: "No valid token",
    403: "The token lacks the role",
    404: "No such thing",
    409: "Not allowed in the present status",
    413: "Too large",
    422: "Bad input",
    429: "A rate limit has been reached",
    503: "A system that the answer needs is down",
}


def errors(*statuses: int) -> dict[int, ResponseSpec]:
    return {status: ResponseSpec(Error, False, _MEANINGS[status]) for status in (401, 403, *statuses)}


def takes(required: tuple[str, ...] = (), **properties: Schema) -> type[Operation]:
    """Declares a request body that is a JSON object with these properties."""
    return takes_body(
        "application/json",
        Schema(type=OpenAPIType.OBJECT, properties=dict(properties), required=list(required) or None),
        bool(required),
    )


def takes_body(media_type: str, schema: Schema, required: bool = True) -> type[Operation]:
    @dataclass
    class WithBody(Operation):
        def __post_init__(self) -> None:
            self.request_body = RequestBody({media_type: OpenAPIMediaType(schema)}, required=required)

    return WithBody


def with_the_blueprints_fields(described: OpenAPI, blueprint: Blueprint) -> None:
    order = takes(required_in(blueprint), **dict.fromkeys([*blueprint.labels, trial.FIELD], TEXT))()
    if operation := (described.paths or {})["/api/tenants"].post:
        operation.request_body = order.request_body


def config() -> OpenAPIConfig:
    """Returns the configuration that serves /api/openapi.json to those who have a token."""
    return OpenAPIConfig(
        "Tenantry",
        version("tenantry"),
        use_handler_docstrings=True,
        components=Components(security_schemes={"token": SecurityScheme("http", scheme="bearer")}),
        security=[{"token": []}],
        render_plugins=[JsonRenderPlugin()],
        openapi_router=Router("/api", route_handlers=[], opt=VIEW, include_in_schema=False),
    )
