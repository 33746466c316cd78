"""CSV that Excel opens correctly, and in which no cell is a formula."""

import asyncio
import csv
import io
import json
from collections.abc import AsyncIterator, Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

from litestar.response import Stream

_BOM = "\ufeff"  # without it Excel takes UTF-8 for the machine's code page
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def cell(value: object) -> str:
    if isinstance(value, datetime):
        return f"{value.astimezone(UTC):%Y-%m-%d %H:%M:%S}"
    if isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False) if value else ""
    text = "" if value is None else str(value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r")) else text


def lines(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    # Quoted, so that an Excel which splits at semicolons starts no new cell inside one.
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows([cell(value) for value in row] for row in rows)
    return text.getvalue()


def download(name: str, columns: Sequence[str], pages: AsyncIterator[list[Any]] | None = None) -> Stream:
    async def content() -> AsyncIterator[str]:
        yield _BOM + lines([columns])
        # Shielded: a download that is broken off must not cancel a query, which would leak its connection.
        while pages and (rows := await asyncio.shield(asyncio.ensure_future(anext(pages, None)))) is not None:
            yield lines([getattr(row, column) for column in columns] for row in rows)

    headers = {"content-disposition": f'attachment; filename="{name}.csv"'}
    return Stream(content(), media_type="text/csv", headers=headers)
