"""The blueprint as a whole, and its smaller sections."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Annotated, Any, Self

import phonenumbers
from babel import Locale, UnknownLocaleError
from pydantic import AfterValidator, AliasChoices, Field, field_validator, model_validator

from app.blueprint import parts
from app.blueprint.billing import Billing as Billing
from app.blueprint.billing import Money as Money
from app.blueprint.billing import Package as Package
from app.blueprint.billing import Subscriptions, Trials
from app.blueprint.email_templates import EmailTemplates
from app.blueprint.erp import Erp
from app.blueprint.features import Features
from app.blueprint.fields import CELL, LABELS, LANGUAGE, PART_OF, OwnField
from app.blueprint.overlays import Overlay
from app.blueprint.parts import Part
from app.blueprint.realm import Realm
from app.blueprint.section import PLACEHOLDER, Folder, Name, Section, Span, Text, an_address, is_unset, require_known
from app.blueprint.status_texts import StatusTexts
from app.blueprint.terms import DATABASE_TERMS, ERP_TERMS, Terms
from app.cells import MAIN
from app.erp.migrating.tool import Tool
from app.orchestration.document import ExtraStep

# What a variable or a mail may use, besides the order's fields.
OF_A_TENANT = ("tenant_id", "app_url", "base_domain", "product_name")
_OF_A_NOTICE = ("confirm_url", "status_url", "payment_url", "suspension_date", "offboarding_date")
_AN_INVOICE = {
    "lines": [{"description": "A line", "net": "1.00"}],
    **dict.fromkeys(("number", "is_first", "vat_percent", "vat", "total", "days", "payment_url"), "1"),
}


class Mail(Section):
    """The blueprint's section for e-mail."""

    sender: str = Field(default="no-reply@example.com", pattern=r"^[\w.+-]+@[\w.-]+$")
    password_link_hours: Span = 72
    templates: Folder | None = None
    languages: list[Name] = []  # the first is for an order that names none

    @cached_property
    def email_templates(self) -> EmailTemplates:
        return EmailTemplates(self.templates)

    @cached_property
    def status_texts(self) -> StatusTexts:
        return StatusTexts.load(self.templates)

    @property
    def notices(self) -> list[str]:
        """Names each language in which a customer would get part of their e-mails or pages in another."""
        found = []
        for code in self.languages[1:]:
            lacking = [f"{kind}.{code}.txt" for kind in self.email_templates.not_in(code, self.languages[0])]
            if self.status_texts.best_language(code).partition("-")[0] != code.partition("-")[0]:
                lacking.append(f"status.{code}.toml")
            found += [f"Another language is used in place of: {', '.join(lacking)}."] if lacking else []
        return found

    @cached_property
    def language_names(self) -> dict[str, str]:
        """The name of each language in which e-mail can be sent, by its code."""
        codes = self.languages or sorted(self.email_templates.languages, key=lambda code: code != "en")
        return {code: _name_of(code) for code in codes}


def _name_of(language: str) -> str:
    try:
        return Locale.parse(language, sep="-").english_name or language
    except (ValueError, UnknownLocaleError):
        raise ValueError(f"mail: {language} is no language’s code, such as en or pt-BR") from None


def _a_column(name: str) -> str:
    if len(name.split(".")) not in (2, 3) or not all(name.split(".")):
        raise ValueError("must be a table and its column, such as orders.created_by")
    return name


class Backups(Section):
    """The blueprint's section for backups, and for what is made from them."""

    every_hours: Span = 24
    keep_days: Span = 30
    former_copy_days: float = Field(default=7, ge=0, le=36500)  # for which a moved tenant's source is kept
    user_id_columns: list[Annotated[str, AfterValidator(_a_column)]] = []  # which a sandbox gets new ids in


class Client(Section):
    """The settings of one of a tenant's clients."""

    redirect_uris: list[Annotated[str, an_address("app_url")]] = Field(min_length=1)


class Clients(Section):
    """The web and mobile clients that each tenant gets."""

    web: Client | None = None
    mobile: Client | None = None


class Blueprint(Section):
    """The description of what a company gives each tenant."""

    product_name: Text = "Example ERP"
    base_domain: str = Field(default="example.com", pattern=r"^[A-Za-z0-9]([A-Za-z0-9.-]*[A-Za-z0-9])?$")
    app_url: Annotated[str, an_address()] = "https://{subdomain}.{base_domain}"
    reserved: list[Annotated[str, AfterValidator(str.lower)]] = []
    phone_region: str = "SA"
    default_branch: Text = "Main branch"
    drift_check_hours: Span = 24
    offboarding_grace_days: float = Field(default=30, ge=0, le=36500)
    shared_owners: bool = True
    company_and_branch: bool = True
    mail: Mail = Mail()
    billing: Billing = Billing()
    backups: Backups = Field(default=Backups(), exclude=True)  # It gives a tenant nothing, so it is not in the digest.
    trials: Trials = Field(default=Trials(), exclude=True)
    subscriptions: Subscriptions = Field(default=Subscriptions(), exclude=True)
    packages: dict[Name, Package] = {}
    realm: Realm = Realm()
    clients: Clients = Clients()
    erp: Erp = Field(default=Erp(), validation_alias=AliasChoices("database", "erp"))
    fields: list[OwnField] = Field(default=[], max_length=50)
    steps: list[ExtraStep] = []
    features: Features = Field(default={}, exclude_if=is_unset)
    overlays: list[Overlay] = Field(default=[], max_length=100, exclude=True)
    _cells: Sequence[str] = (MAIN,)

    def model_post_init(self, context: Any) -> None:
        self._cells = (context or {}).get("cells", self._cells)

    @property
    def cells(self) -> Sequence[str]:
        """The cells that an order may name. They come from the installation, and not from the file."""
        return self._cells

    @property
    def terms(self) -> Terms:
        """The words for a tenant's database. Only one with the ERP's companies, branches and users is “the ERP”."""
        return ERP_TERMS if self.has(Part.COMPANY_ROWS) else DATABASE_TERMS

    @model_validator(mode="before")
    @classmethod
    def _has_one_database_section(cls, given: Any) -> Any:
        if isinstance(given, dict) and {"database", "erp"} <= given.keys():
            raise ValueError("[erp] is an older name for [database]. Keep only one of the two")
        return given

    @field_validator("phone_region")
    @classmethod
    def _known(cls, value: str) -> str:
        if value.upper() not in phonenumbers.SUPPORTED_REGIONS:
            raise ValueError("must be a two-letter country code, such as SA")
        return value.upper()

    @model_validator(mode="after")
    def _its_parts_agree(self) -> Self:
        if len({name.lower() for name in self.packages}) < len(self.packages):
            raise ValueError("packages: two names differ only in case")
        if self.packages and not self.has(Part.BILLING):
            raise ValueError("packages: need [billing]. For a plan without a price, add one of [[fields]]")
        names, labels = [each.name for each in self.fields], [label.lower() for label in self.labels.values()]
        if len(set(names)) < len(names) or len(set(labels)) < len(labels):
            raise ValueError("fields: two have the same name or label")
        for name, value in self.realm.variables.items():
            try:
                require_known(PLACEHOLDER.findall(value) if isinstance(value, str) else (), self.placeholders)
            except ValueError as error:
                raise ValueError(f"realm.variables.{name}: {error}") from None
        sample = {name: lambda: "text" for name in (*self.placeholders, *_OF_A_NOTICE)}
        self.mail.email_templates.validate(sample | {"invoice": lambda: _AN_INVOICE})
        _ = self.mail.status_texts  # Reading them checks them.
        return self

    @model_validator(mode="after")
    def _read_the_overlays(self) -> Self:
        for number, overlay in enumerate(self.overlays):
            try:
                if overlay.name in [each.name for each in self.overlays[:number]]:
                    raise ValueError("two overlays have this name")
                if overlay.migrations and not self.has(Part.ERP):
                    raise ValueError("migrations: need a [database] section")
                overlay.require_known(self.fields, list(self.packages), self.features)
                overlay.read_fragment(self.realm.variables)
            except ValueError as error:
                raise ValueError(f"overlays.{overlay.name}: {error}") from None
        return self

    @cached_property
    def parts(self) -> frozenset[Part]:
        realm, stated = self.realm, self.realm.model_fields_set
        given = {
            Part.BILLING: "billing" in self.model_fields_set,
            Part.SHARED_OWNERS: self.shared_owners,
            Part.COMPANY: self.company_and_branch,
            Part.ERP: "erp" in self.model_fields_set,
            Part.ZATCA: self.erp.zatca,
            Part.IMPORTS: self.erp.imports,
            Part.SEED: self.erp.seed,
            Part.WEB: self.clients.web,
            Part.MOBILE: self.clients.mobile,
            Part.TEMPLATE: realm.template,
            Part.LISTENERS: "event_listeners" in stated,
            Part.EVENTS: "event_expiry_days" in stated,
            Part.LOGIN: "login" in stated or not realm.file.has_rules_for_names,
            Part.HEADERS: "headers" in stated,
            Part.THEMES: "themes" in stated,
            Part.ROLES: realm.roles or realm.groups,
        }
        return frozenset(part for part, is_on in given.items() if is_on)

    def has(self, part: str) -> bool:
        return part in parts.in_force(self.parts, self.parts)

    @cached_property
    def labels(self) -> dict[str, str]:
        """The label of each field that an order has."""
        built_in = {name: label for name, label in LABELS.items() if self.has(PART_OF.get(name, ""))}
        language = LANGUAGE if len(self.mail.language_names) > 1 else {}
        return built_in | language | (CELL if self.cells[1:] else {}) | {each.name: each.label for each in self.fields}

    @property
    def default_language(self) -> str:
        return next(iter(self.mail.language_names))

    @property
    def placeholders(self) -> list[str]:
        return [*OF_A_TENANT, *LABELS, *LANGUAGE, *(each.name for each in self.fields)]

    @property
    def notices(self) -> list[str]:
        """Notices of what is left out of the blueprint's files, or added to them."""
        of_overlays = (notice for each in self.overlays for notice in each.fragment.notices)
        of_tools = (notice for tool in self.migration_tools.values() for notice in tool.notices)
        return [
            *self.realm.file.notices,
            *of_overlays,
            *of_tools,
            *self.mail.notices,
            *self.billing.notices_for(self.packages),
        ]

    @property
    def migration_tools(self) -> dict[str, Tool]:
        """The tool of each history of the company's own migrations. An overlay's goes by the overlay's name."""
        return self.erp.tools | {each.name: each.tool for each in self.overlays if each.tool}

    @property
    def migration_faults(self) -> list[str]:
        """The mistakes in its migration commands that only a tenant would otherwise meet."""
        names, tools = [each.name for each in self.fields], self.migration_tools
        return [f"The {schema} schema: {fault}" for schema, tool in tools.items() for fault in tool.faults_with(names)]

    @property
    def defaults(self) -> dict[str, str]:
        """The default of each own field that has one."""
        return {each.name: each.default for each in self.fields if each.default}

    def overlays_for(self, value_of: Callable[[str], str]) -> list[Overlay]:
        """Returns the overlays of the tenant that has these values, in the order in which they are merged."""
        return [each for each in self.overlays if each.matches(value_of)]

    @cached_property
    def digest(self) -> str:
        """A checksum that changes with the file and its realm file, and with each new migration or seed row."""
        own = self.model_dump_json(exclude={"erp": True, "realm": {"template"}, "mail": {"templates"}})
        contents = [sorted(self.parts), self.realm.file.digest, *self.erp.contents]
        contents += [each.contents for each in self.overlays]
        return hashlib.sha256(f"{own}{contents}".encode()).hexdigest()[:16]

    @property
    def version(self) -> str:
        return self.digest[:7]

    def address(self, template: str = "{app_url}", **values: str) -> str:
        template = template.replace("{app_url}", self.app_url.rstrip("/"))
        for name, value in (values | {"base_domain": self.base_domain}).items():
            template = template.replace(f"{{{name}}}", value)
        return template
