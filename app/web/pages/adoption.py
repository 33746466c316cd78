"""Adopting realms and databases, one or a list."""

import csv
import re
from collections.abc import Mapping
from typing import Any

from litestar import Response, get, post

from app.blueprint.fields import CELL
from app.blueprint.model import Blueprint
from app.saga.errors import Invalid, TooLarge
from app.saga.run import Json
from app.tenants import previews
from app.tenants.adoption import adopting
from app.web.http import Req, form, tenantry_of
from app.web.respond import page, redirect
from app.web.security import ADMINISTER, asked_by


@get("/tenants/adopt", opt=ADMINISTER)
async def adoption_form(request: Req) -> Response[Any]:
    return _page(request, {}, {}, [])


@post("/tenants/adopt", opt=ADMINISTER)
async def adopt(request: Req) -> Response[Any]:
    """Shows a dry run, and adopts once the form confirms that very dry run."""
    tenantry, values = tenantry_of(request), await form(request)
    try:
        tried = [
            await adopting.dry_run(tenantry.engine, each) for each in _adoption_requests(values, tenantry.blueprint)
        ]
    except Invalid as error:
        return _page(request, values, error.errors, [])
    if "start" not in values or all(each.obstacles for each in tried):
        return _page(request, values, {}, tried)
    if previews.is_outdated(values.get("preview"), _fingerprint(tried)):
        return _page(request, values, {}, tried, previews.OUTDATED)
    if tried[1:]:
        return redirect(request, f"/batches/{await adopting.start_many(tenantry.engine, tried, asked_by(request))}")
    async with tenantry.engine.transaction() as tx:
        await adopting.start_item(tx, {"state": tried[0].state, "obstacles": []}, asked_by(request))
    return redirect(request, f"/tenants/{tried[0].subdomain}")


def _labels(blueprint: Blueprint) -> dict[str, str]:
    return (
        adopting.FIELDS | {each.name: each.label for each in blueprint.fields} | (CELL if blueprint.cells[1:] else {})
    )


def _adoption_requests(values: Mapping[str, str], blueprint: Blueprint) -> list[Json]:
    labels, lines = _labels(blueprint), values.get("list", "").strip().splitlines()
    if not lines:
        return [adopting.parse({name: values.get(name) for name in labels}, blueprint)]
    if values.get("subdomain", "").strip():
        raise Invalid({"list": "Fill in either the fields above or this list."})
    try:
        rows = [_cells(line) for line in lines if line.strip()]
        return adopting.parse_list([dict(zip([*labels, "more"], row, strict=False)) for row in rows], blueprint)
    except (csv.Error, TooLarge) as error:
        raise Invalid({"list": str(error)}) from None
    except Invalid as error:
        faults = [(*key.split(".", 1), sentence) for key, sentence in list(error.errors.items())[:5]]
        told = (f"Line {line}, {labels.get(name, 'after the last field')}: {said}" for line, name, said in faults)
        raise Invalid({"list": " ".join(told)}) from None


def _cells(line: str) -> list[str]:
    """Splits a line of the list at its tabs, or else at its commas.

    A company's name may have a comma without quotation marks, as in `Smith, Jones Ltd` or `Acme, Inc.`. What follows
    that comma has a space or ends in a full stop, which tells it from the database's name.
    """
    cells = next(csv.reader([line], delimiter="\t" if "\t" in line else ",", skipinitialspace=True))
    if "\t" not in line and '"' not in line:
        while cells[2:] and re.search(r"\s|\.$", cells[2].strip()):
            cells[1:3] = [f"{cells[1]}, {cells[2]}"]
    return cells


def _fingerprint(tried: list[adopting.DryRun]) -> str:
    """Returns a fingerprint of what would be adopted, and with which values.

    Each dry run generates a new tenant id, so that is left out.
    """
    return previews.fingerprint([(each.state | {"tenant_id": None}, bool(each.obstacles)) for each in tried])


def _page(
    request: Req, values: Mapping[str, str], errors: Mapping[str, str], tried: list[adopting.DryRun], problem: str = ""
) -> Response[Any]:
    context = {"labels": _labels(tenantry_of(request).blueprint), "values": values, "errors": errors, "tried": tried}
    status = 409 if problem else 422 if errors else 200
    return page(request, "tenants/adopt.html", status, preview=_fingerprint(tried), problem=problem, **context)


routes = [adoption_form, adopt]
