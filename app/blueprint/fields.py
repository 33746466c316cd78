"""The fields of an order: the built-in ones, and the company's own."""

import re
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from app.blueprint.parts import Part
from app.blueprint.section import Section, Text, as_text, is_unset

LABELS = {
    "subdomain": "Subdomain",
    "company_name_en": "Company name",
    "company_name_ar": "Company name in Arabic",
    "branch_name_en": "Branch name",
    "branch_name_ar": "Branch name in Arabic",
    "owner_name": "Owner’s name",
    "owner_email": "Owner’s e-mail",
    "phone": "Phone",
    "package": "Package",
    "payment": "Payment",
}
LANGUAGE = {"language": "Language"}  # where mail can be had in several
CELL = {"cell": "Cell"}  # where there are several
PART_OF = dict.fromkeys(("company_name_ar", "branch_name_en", "branch_name_ar"), Part.COMPANY)
PART_OF |= dict.fromkeys(("package", "payment"), Part.BILLING)

# Beside an order's fields, these stand in forms, replies, exports, variables or mail.
_TAKEN = """id row csrf reason own_fields tenant_id run_id erp_run_id checkout_id web_client_id mobile_client_id
stage status progress realm database app_url base_domain product_name invoice amount currency is_new created_at
""".split()  # noqa: SIM905


class OwnField(Section):
    """A field that the company adds to an order."""

    name: str = Field(pattern=r"^[a-z][a-z0-9_]{0,39}$")
    label: Text
    hint: str = Field(default="", max_length=200)
    choices: list[Text] = []
    pattern: str = ""
    required: bool = False
    default: Annotated[str, BeforeValidator(as_text)] = Field(default="", max_length=200, exclude_if=is_unset)

    @field_validator("name")
    @classmethod
    def _is_free(cls, name: str) -> str:
        if name in (*LABELS, *LANGUAGE, *CELL, *_TAKEN):
            raise ValueError(f"{name} is a name of Tenantry’s own")
        return name

    @field_validator("pattern")
    @classmethod
    def _compiles(cls, pattern: str) -> str:
        try:
            re.compile(pattern)
        except re.error as error:
            raise ValueError(f"is no regular expression: {error}") from None
        return pattern

    @model_validator(mode="after")
    def _default_is_valid(self) -> Self:
        if self.default and (fault := self.why_not(self.default)):
            raise ValueError(f"default: {fault}")
        return self

    def why_not(self, value: str) -> str | None:
        """Says why no tenant can have this value."""
        if self.choices and value not in self.choices:
            return f"{value} is none of the choices of {self.name}: {', '.join(self.choices)}"
        if self.pattern and not re.fullmatch(self.pattern, value):
            return f"{value} does not match the pattern of {self.name}"
        return None
