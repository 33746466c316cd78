"""Settings, from `TENANTRY_*` variables. What differs between companies' products is in the blueprint."""

import hashlib
import hmac
import ipaddress
import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import parse_qsl, unquote, urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict
from standardwebhooks import Webhook

from app.database import urls
from app.wording import fault_of

PREFIX = "TENANTRY_"
USUAL_NAMES = {"tenant_database_url": "erp_database_url", "tenant_database_limit": "erp_limit"}


class ConfigError(Exception):
    """An error in the configuration. Its text is a sentence for the person who started the command."""


def _url(*schemes: str) -> AfterValidator:
    def check(value: str) -> str:
        parts = urlsplit(value)
        if parts.scheme not in schemes:
            raise ValueError(f"must start with {' or '.join(f'{scheme}://' for scheme in schemes)}")
        try:
            _ = parts.port
        except ValueError:
            raise ValueError("has a bad port, or a password that is not percent-encoded") from None
        return value

    return AfterValidator(check)


def _signing_key(value: str) -> str:
    try:
        Webhook(value)
    except Exception:
        raise ValueError("must be whsec_ followed by a key in base64") from None
    return value


def _broker(value: str) -> str:
    if urlsplit(value).scheme not in ("redis", "rediss", "amqp", "amqps", "kafka", "kafkas"):
        raise ValueError("must start with redis://, rediss://, amqp://, amqps://, kafka:// or kafkas://")
    return value


def _postgres(value: str) -> str:
    if urlsplit(value).scheme not in ("postgresql", "postgres", "postgresql+asyncpg"):
        raise ValueError("must start with postgresql://")
    urls.driver_options(value)
    return value


def _ip_and_port(value: str) -> str:
    try:
        address = urlsplit(f"//{value}")
        _ = ipaddress.ip_address(address.hostname or ""), address.port
    except ValueError:
        raise ValueError(
            "must be an IP address, perhaps with a port, such as 192.0.2.53 or [2001:db8::53]:53"
        ) from None
    return value


def _host_and_port(value: str) -> str:
    with suppress(ValueError):
        address = urlsplit(f"//{value}")
        if address.hostname and address.netloc == value and "@" not in value and address.port != 0:
            return value
    raise ValueError("must be a host, perhaps with a port, such as db.example.com:6432")


def _backup_url(value: str) -> str:
    parts = urlsplit(value)
    if parts.scheme == "file" and (parts.netloc or not parts.path.startswith("/")):
        raise ValueError("must have three slashes and a whole path, as in file:///var/backups/tenantry")
    if parts.scheme == "s3" and not parts.hostname:
        raise ValueError("must name a bucket, as in s3://backups/tenantry")
    if unknown := [name for name, _ in parse_qsl(parts.query) if name not in ("endpoint", "region")]:
        raise ValueError(f"has the unknown option {unknown[0]}. It takes endpoint and region")
    return value


def _json(value: Any) -> Any:
    return json.loads(value) if isinstance(value, str) else value


def _split(value: Any) -> Any:
    return value.lower().replace(",", " ").split() if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return [each.strip() for each in value.split(",")] if isinstance(value, str) else value


PostgresUrl = Annotated[str, AfterValidator(_postgres)]
HttpUrl = Annotated[str, _url("http", "https")]
BaseUrl = Annotated[HttpUrl, AfterValidator(lambda url: url.rstrip("/"))]
Address = Annotated[str, AfterValidator(_host_and_port)]
SigningKey = Annotated[str, AfterValidator(_signing_key)]


class Settings(BaseSettings):
    """The settings of one installation."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, str_strip_whitespace=True)

    secret_key: str = Field(min_length=32)
    database_url: PostgresUrl
    erp_database_url: PostgresUrl | None = None
    redis_url: Annotated[str, _url("redis", "rediss")]
    smtp_url: Annotated[str, _url("smtp", "smtp+starttls", "smtps")]
    keycloak_url: BaseUrl
    keycloak_public_url: BaseUrl | None = None
    keycloak_client_id: str = "tenantry"
    keycloak_client_secret: str
    keycloak_database_url: PostgresUrl | None = None  # read-only, for the passwords and keys in a backup
    console_url: BaseUrl = "http://127.0.0.1:8000"
    buyer_url: BaseUrl | None = None  # at which a proxy exposes the buyers' pages; by default the console's
    signup_rate_limit: int = Field(default=60, ge=1)  # requests a minute, for each token with the role signup
    blueprint: Path | None = None
    cells: Path | None = None
    app_url: BaseUrl | None = None  # overrides the blueprint's
    mail_dir: Path | None = None  # a Maildir for the console to show
    payment_webhook_secret: SigningKey | None = None
    stripe_webhook_secret: Annotated[str, Field(pattern=r"^whsec_\S+$")] | None = None
    webhook_url: HttpUrl | None = None
    webhook_secret: SigningKey | None = None
    alert_email: Annotated[str, Field(pattern=r"^[^\s,@]+@[^\s,@]+(\s*,\s*[^\s,@]+@[^\s,@]+)*$")] | None = None
    broker_url: Annotated[str, AfterValidator(_broker)] | None = None  # by default, streams on `redis_url`
    erp_service: str = Field(default="builtin", pattern=r"^(builtin|json|masstransit:[A-Za-z_][\w.]*)$")
    outside_participants: Annotated[list[Literal["approval", "identity"]], NoDecode, BeforeValidator(_split)] = []
    register_by_message: bool = False  # whoever can publish to the broker may then define sagas
    http_allowed_hosts: Annotated[list[str], NoDecode, BeforeValidator(_split)] = []
    http_secrets: Annotated[dict[str, Annotated[str, Field(min_length=8)]], NoDecode, BeforeValidator(_json)] = {}
    dns_server: Annotated[str, AfterValidator(_ip_and_port)] | None = None  # for the proof of a tenant's domain
    backup_url: Annotated[str, _url("file", "s3"), AfterValidator(_backup_url)] | None = None
    backup_key: Annotated[str, Field(min_length=32)] | None = None
    backup_old_keys: Annotated[list[str], NoDecode, BeforeValidator(_listed)] = []
    postgres_bin: Path | None = None  # a folder with pg_dump and pg_restore, if they are in no usual place
    tenant_database_address: Address | None = None  # at which the application reaches the tenants' database server
    require_approval: Annotated[list[str], NoDecode, BeforeValidator(_split)] = []
    worker_concurrency: int = Field(default=50, ge=1)  # runs in each cell
    keycloak_limit: int = Field(default=8, ge=1)  # steps that may call it at a time, over all workers
    erp_limit: int = Field(default=8, ge=1)
    smtp_limit: int = Field(default=8, ge=1)
    keep_details_days: float = Field(default=90, ge=1, le=36500)
    log_level: Literal["DEBUG", "INFO", "WARNING", "ERROR"] = "INFO"
    # The usual names of `erp_database_url` and `erp_limit`. The code reads those two, which were released first.
    tenant_database_url: PostgresUrl | None = None
    tenant_database_limit: int | None = Field(default=None, ge=1)

    @model_validator(mode="after")
    def _apply_usual_names(self) -> "Settings":
        for usual, first in USUAL_NAMES.items():
            if (value := getattr(self, usual)) is None:
                continue
            if first in self.model_fields_set and getattr(self, first) != value:
                raise ValueError(f"{PREFIX}{first.upper()} is an older name for {PREFIX}{usual.upper()}. Set only one")
            setattr(self, first, value)
        return self

    @model_validator(mode="after")
    def _webhook_is_signed(self) -> "Settings":
        if self.webhook_url and not self.webhook_secret:
            raise ValueError(f"{PREFIX}WEBHOOK_URL needs {PREFIX}WEBHOOK_SECRET")
        return self

    @model_validator(mode="after")
    def _backups_are_encrypted(self) -> "Settings":
        if self.backup_url and not self.backup_key:
            raise ValueError(f"{PREFIX}BACKUP_URL needs {PREFIX}BACKUP_KEY")
        return self

    def __repr_args__(self) -> Any:
        return []  # nearly every value holds a password

    def derive(self, purpose: str) -> str:
        """Derives a secret that never needs storing: the same key and purpose always give the same one."""
        return hmac.new(self.secret_key.encode(), purpose.encode(), hashlib.sha256).hexdigest()

    def secrets(self) -> list[str]:
        addresses = (self.database_url, self.erp_database_url, self.redis_url, self.smtp_url, self.broker_url)
        passwords = [
            password
            for url in (*addresses, self.keycloak_database_url, self.backup_url)
            if url
            for password in passwords_in(url)
        ]
        signing = (self.payment_webhook_secret, self.stripe_webhook_secret, self.webhook_secret)
        keys = (self.secret_key, self.keycloak_client_secret, *signing, *self.http_secrets.values())
        return worth_scrubbing([*keys, self.backup_key, *self.backup_old_keys, *passwords])


def passwords_in(url: str) -> list[str]:
    """Returns the passwords in a URL, both as written and decoded."""
    written = [urlsplit(url).password or "", (url.startswith("postgres") and urls.parsed(url).password) or ""]
    return [*written, *map(unquote, written)]


def worth_scrubbing(secrets: Iterable[str | None]) -> list[str]:
    """Returns the secrets that are long enough to scrub. A very short one would blank out ordinary words."""
    return [secret for secret in set(secrets) if secret and len(secret) >= 8]


def settings_of_up(data_dir: Path) -> dict[str, str] | None:
    """Returns the settings of the stack that is running on this folder, if there is one."""
    try:
        env = json.loads((data_dir / "stack.json").read_text())["env"]
    except FileNotFoundError:
        return None
    return {name.removeprefix(PREFIX).lower(): value for name, value in env.items()}


def load_settings(**overrides: Any) -> Settings:
    try:
        return Settings(**overrides)
    except ValidationError as error:
        raise ConfigError(" ".join(map(_sentence, error.errors()))) from None


def _sentence(error: ErrorDetails) -> str:
    name = PREFIX + str(error["loc"][0]).upper() + ": " if error["loc"] else ""
    return name + ("not set." if error["type"] == "missing" else fault_of(error))
