"""The blueprint's sections, and the checks on them."""

import hashlib
import re
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import phonenumbers
from babel.numbers import is_currency
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from app.database.migrate import History
from app.erp import seed as seeds
from app.files import bundled
from app.orchestration.document import ExtraStep

ADMIN_GROUP, ADMIN_ROLE = "admin", "tenant-admin"


def _address(*names: str) -> AfterValidator:
    def check(value: str) -> str:
        if unknown := set(re.findall(r"\{(.*?)\}", value)) - {"subdomain", "base_domain", *names}:
            raise ValueError(f"has the unknown placeholder {{{unknown.pop()}}}")
        if "*" in value or not re.match(r"\{app_url\}|[a-zA-Z][a-zA-Z0-9+.-]*:/", value):
            raise ValueError("must be a whole address, without a wildcard")
        return value

    return AfterValidator(check)


def _folder(value: object, info: ValidationInfo) -> Path:
    name = str(value)
    builtin = name.removeprefix("builtin:")
    folder: Path = bundled("migrations") / builtin if builtin != name else (info.context or {})["base"] / name
    if not folder.is_dir():
        raise ValueError(f"there is no folder {folder}")
    return folder


Text = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f]*$")]
Name = Annotated[str, Field(pattern=r"^\w[\w .:-]{0,99}$")]
Money = Annotated[Decimal, Field(ge=0, max_digits=12, decimal_places=3)]
Span = Annotated[float, Field(gt=0, le=36500)]
Folder = Annotated[Path, BeforeValidator(_folder)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, str_strip_whitespace=True)


class Mail(Section):
    sender: str = Field(pattern=r"^[\w.+-]+@[\w.-]+$")
    password_link_hours: Span


class Billing(Section):
    currency: str
    vat_percent: Decimal = Field(ge=0, le=100, decimal_places=2)
    setup_fee: Money
    pay_within_days: Span
    payment_url: Annotated[str, _address("checkout_id")]

    @field_validator("currency")
    @classmethod
    def _known(cls, value: str) -> str:
        if not is_currency(value.upper()):
            raise ValueError("must be an ISO 4217 code, such as SAR")
        return value.upper()


class Package(Section):
    title: Text
    price: Money


class Renamed(Section):
    """Each former name, with the present one."""

    roles: dict[Name, Name] = {}
    groups: dict[Name, Name] = {}


class Realm(Section):
    event_listeners: list[Name]
    event_expiry_days: int = Field(gt=0, le=36500)
    scope: str = Field(pattern=r"^[\w.:-]+$")
    roles: list[Name]
    groups: dict[Name, list[Name]]
    login: dict[str, bool | int | str | list[str]]
    themes: dict[Literal["loginTheme", "emailTheme", "accountTheme", "adminTheme"], Text]
    headers: dict[str, str]
    renamed: Renamed = Renamed()

    @model_validator(mode="after")
    def _new_names_exist(self) -> Self:
        for kind in ("roles", "groups"):
            if unknown := set(getattr(self.renamed, kind).values()) - set(getattr(self, kind)):
                raise ValueError(f"renamed.{kind} leads to {unknown.pop()}, which is not in realm.{kind}")
        return self

    @field_validator("groups")
    @classmethod
    def _roles_exist(cls, groups: dict[str, list[str]], info: ValidationInfo) -> dict[str, list[str]]:
        if ADMIN_ROLE not in groups.get(ADMIN_GROUP, ()):
            raise ValueError(f"needs a group {ADMIN_GROUP} that holds {ADMIN_ROLE}")
        for group, roles in groups.items():
            if unknown := set(roles) - set(info.data.get("roles", roles)):
                raise ValueError(f"{group} holds {unknown.pop()}, which is not in realm.roles")
        return groups

    @field_validator("login")
    @classmethod
    def _identity_is_ours(cls, login: dict[str, Any]) -> dict[str, Any]:
        if taken := {"id", "realm", "enabled", "attributes"} & set(login):
            raise ValueError(f"{taken.pop()} is set by Tenantry")
        return login


class Client(Section):
    redirect_uris: list[Annotated[str, _address("app_url")]] = Field(min_length=1)


class Clients(Section):
    web: Client
    mobile: Client


class Erp(Section):
    core: Folder
    zatca: Folder
    imports: Folder
    seed: Folder
    wait_minutes: Span

    @field_validator("core", "zatca", "imports")
    @classmethod
    def _has_one_head(cls, folder: Path) -> Path:
        try:
            head = History(folder, "").head
        except Exception as error:  # a revision is a program, and can fail in any way
            raise ValueError(f"its revisions cannot be loaded: {error}") from error
        if head is None:
            raise ValueError(f"{folder} holds no Alembic revision")
        return folder

    @field_validator("seed")
    @classmethod
    def _can_be_read(cls, folder: Path) -> Path:
        seeds.read_folder(folder)
        return folder

    @cached_property
    def histories(self) -> dict[str, History]:
        return {
            "core": History(self.core, "alembic_version"),
            "zatca": History(self.zatca, "alembic_version_zatca"),
            "import": History(self.imports, "alembic_version_import"),
        }

    @cached_property
    def seed_tables(self) -> list[seeds.Table]:
        return seeds.read_folder(self.seed)


class Blueprint(Section):
    product_name: Text
    base_domain: str = Field(pattern=r"^[A-Za-z0-9]([A-Za-z0-9.-]*[A-Za-z0-9])?$")
    app_url: Annotated[str, _address()]
    reserved: list[Annotated[str, AfterValidator(str.lower)]]
    phone_region: str
    default_branch: Text
    drift_check_hours: Span
    offboarding_grace_days: float = Field(ge=0, le=36500)
    mail: Mail
    billing: Billing
    packages: dict[Name, Package] = {}
    realm: Realm
    clients: Clients
    erp: Erp
    steps: list[ExtraStep] = []

    @field_validator("phone_region")
    @classmethod
    def _known(cls, value: str) -> str:
        if value.upper() not in phonenumbers.SUPPORTED_REGIONS:
            raise ValueError("must be a two-letter country code, such as SA")
        return value.upper()

    @model_validator(mode="after")
    def _packages_differ(self) -> Self:
        if len({name.lower() for name in self.packages}) < len(self.packages):
            raise ValueError("packages: two names differ only in case")
        return self

    @cached_property
    def digest(self) -> str:
        """Changes when the file does, or the ERP gains a migration or a seed row."""
        erp = [*(history.head for history in self.erp.histories.values()), *self.erp.seed_tables]
        return hashlib.sha256(f"{self.model_dump_json(exclude={'erp'})}{erp}".encode()).hexdigest()[:16]

    def address(self, template: str = "{app_url}", **values: str) -> str:
        template = template.replace("{app_url}", self.app_url.rstrip("/"))
        for name, value in (values | {"base_domain": self.base_domain}).items():
            template = template.replace(f"{{{name}}}", value)
        return template
