"""An empty workbook to fill in."""

import io
from collections.abc import Mapping, Sequence

import openpyxl
from openpyxl.styles import Font

from app.tenants.order import LABELS, REQUIRED


def as_xlsx(labels: Mapping[str, str] = LABELS, required: Sequence[str] = REQUIRED) -> bytes:
    book = openpyxl.Workbook()
    sheet = book.worksheets[0]
    sheet.title, sheet.freeze_panes = "Tenants", "A2"
    sheet.append([label if name in required else f"{label} (optional)" for name, label in labels.items()])
    for cell in sheet[1]:
        cell.font = Font(bold=True)
        column = sheet.column_dimensions[cell.coordinate[:-1]]
        column.width, column.number_format = 32, "@"  # text, so that phone numbers stay as typed
    saved = io.BytesIO()
    book.save(saved)
    return saved.getvalue()
