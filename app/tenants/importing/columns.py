"""Finds the header, and which column holds which field."""

import re
from collections.abc import Mapping, Sequence

from app import parsing
from app.tenants.importing.grid import HEADER_WITHIN, Cell, Line, unreadable
from app.tenants.order import LABELS, REQUIRED

_ALSO = {
    "subdomain": "النطاق الفرعي",
    "company_name_en": "company, company name English, English company name, اسم الشركة بالإنجليزية",
    "company_name_ar": "company name Arabic, Arabic company name, اسم الشركة بالعربية",
    "branch_name_en": "branch, branch name English, English branch name, اسم الفرع بالإنجليزية",
    "branch_name_ar": "branch name Arabic, Arabic branch name, اسم الفرع بالعربية",
    "owner_name": "owner, اسم المالك",
    "owner_email": "e-mail, e-mail address, owner e-mail address, البريد الإلكتروني",
    "phone": "phone number, owner phone, mobile, telephone, الهاتف, الجوال, رقم الجوال",
    "package": "الباقة",
    "payment": "payment method, الدفع",
    "language": "اللغة",
}


def _key(heading: str) -> str:
    return re.sub(r"\b(optional|required|in)\b|['’]s\b|[\W_]", "", parsing.code(heading[:100]))


def _headings(labels: Mapping[str, str]) -> dict[str, str]:
    also = {_key(heading): name for name in labels for heading in _ALSO.get(name, name).split(",")}
    return also | {_key(heading): name for name, label in labels.items() for heading in (name, label)}


_FIELDS = _headings(LABELS)  # enough to find the header


def known(cells: Sequence[Cell], headings: Mapping[str, str] = _FIELDS) -> dict[int, str]:
    """Returns the field of each column that has a known heading."""
    keys = {index: _key(cell) for index, cell in enumerate(cells) if isinstance(cell, str)}
    return {index: headings[key] for index, key in keys.items() if key in headings}


def header_among(lines: Sequence[Line]) -> int | None:
    counts = [len(set(known(cells).values())) for _, cells in lines[:HEADER_WITHIN]]
    return counts.index(max(counts)) if max(counts, default=0) >= 2 else None


def of_header(line: Line, labels: Mapping[str, str] = LABELS, required: Sequence[str] = REQUIRED) -> dict[int, str]:
    number, cells = line
    found = known(cells, _headings(labels))
    if missing := [labels[name] for name in required if name not in found.values()]:
        raise unreadable(f"The header on line {number} has no column for: {', '.join(missing)}.")
    for name in labels:
        if len(twice := [f"“{cells[index]}”" for index in found if found[index] == name]) > 1:
            raise unreadable(f"The columns {' and '.join(twice)} both mean {labels[name]}. Remove or rename one.")
    return found
