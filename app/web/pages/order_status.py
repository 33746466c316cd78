"""The buyer's pages: an order's status, and the confirmation of its address. Their links stand in for a session."""

import hashlib
from typing import Any
from uuid import UUID

from litestar import Response, get, post
from litestar.params import FromPath
from litestar.response import Redirect

from app.access.rate_limits import TooManyRequests
from app.queries import order_status
from app.queries.order_status import OrderStatus, Status
from app.saga.run import Json
from app.tenants import signups
from app.tenants.buyer_links import CONFIRM, PREFIX, STATUS
from app.tenants.price import money, quote
from app.web import buyer
from app.web.buyer import Texts
from app.web.http import Req, query, tenantry_of
from app.web.security import OPEN
from app.web.templating import link, static_files
from app.wording import date_in

_NOTICES = ("sent_again", "sent_too_often")


@get(STATUS.path + "/{token:str}", opt=OPEN)
async def status_page(request: Req, token: FromPath[str]) -> Response[Any]:
    tenantry = tenantry_of(request)
    found = await order_status.read(tenantry.engine, STATUS.subject_of(tenantry.services, token.removesuffix(".json")))
    texts = Texts(request, found.order.language)
    shown = _in_words(found, texts)
    if buyer.wants_json(request):
        return buyer.as_json(shown)
    version = hashlib.sha256(repr(shown).encode()).hexdigest()[:16]
    if request.htmx and query(request, "seen") == version:  # Nothing is swapped, so the focus stays where it is.
        return Response(None, status_code=204)
    notice = query(request, "notice")
    return buyer.page(
        "status.live" if request.htmx else "status",
        texts,
        **shown,
        path=request.url.path,
        version=version,
        notice=notice if notice in _NOTICES else "",
    )


@post(STATUS.path + "/{token:str}/send-again", opt=OPEN)
async def send_again(request: Req, token: FromPath[str]) -> Response[Any]:
    signup_id = STATUS.subject_of(tenantry_of(request).services, token)
    try:
        async with tenantry_of(request).engine.transaction() as tx:
            await signups.mail_again(tx, signup_id)
    except TooManyRequests:
        return _to_status(request, signup_id, "sent_too_often")
    return _to_status(request, signup_id, "sent_again")


@get(CONFIRM.path + "/{token:str}", opt=OPEN)
async def ask_to_confirm(request: Req, token: FromPath[str]) -> Response[Any]:
    """Opening the link confirms nothing, since mail scanners open links too."""
    tenantry = tenantry_of(request)
    signup_id = CONFIRM.subject_of(tenantry.services, token)
    found = await order_status.read(tenantry.engine, signup_id)
    if found.status not in (Status.UNCONFIRMED, Status.UNDELIVERABLE):
        return _to_status(request, signup_id)
    order, blueprint = found.order, tenantry.blueprint
    package = blueprint.packages.get(order.package or "")
    price = quote(blueprint, order.package) if package else None
    bought = package and price and {"package": package.title, "amount": money(price.total, price.currency)}
    return buyer.page("confirm", Texts(request, order.language), order=order, bought=bought, path=request.url.path)


@post(CONFIRM.path + "/{token:str}", opt=OPEN)
async def confirm(request: Req, token: FromPath[str]) -> Response[Any]:
    signup_id = CONFIRM.subject_of(tenantry_of(request).services, token)
    async with tenantry_of(request).engine.transaction() as tx:
        await signups.confirm(tx, signup_id)
    return _to_status(request, signup_id)


def _to_status(request: Req, order_id: UUID, notice: str = "") -> Response[Any]:
    return Redirect(link(STATUS.path_to(tenantry_of(request).services, order_id), notice=notice), status_code=303)


def _in_words(found: OrderStatus, texts: Texts) -> Json:
    """Returns all that the page shows, which is also its JSON."""
    order, payment, end = found.order, found.payment, found.trial_ends_at
    notes = []
    if found.status is Status.SUBSCRIPTION_LAPSED and found.suspends_at:
        notes.append(texts("suspends_on", date=date_in(texts.language, found.suspends_at)))
    elif end and (found.suspends_at or found.steps):
        notes.append(texts("trial_ends_on", date=date_in(texts.language, end)))
    if found.status in (Status.TRIAL_ENDED, Status.UNPAID, Status.PAYMENT_FAILED, Status.SUBSCRIPTION_LAPSED):
        notes.append(texts("pay_to_go_on" if payment else "contact_us"))
    if found.closes_at:
        notes.append(texts("closes_on", date=date_in(texts.language, found.closes_at)))
    return {
        "status": found.status,
        "language": texts.language,
        "product_name": texts.product,
        "subdomain": order.subdomain,
        "company_name": order.company_name_ar
        if texts.language == "ar" and order.company_name_ar
        else order.company_name_en,
        "title": texts(f"{found.status}_title"),
        "message": " ".join([texts(found.status, email=order.owner_email, subdomain=order.subdomain), *notes]),
        "progress": found.progress,
        "steps": [{"title": texts(f"step_{key}"), "is_done": is_done} for key, is_done in found.steps],
        "payment_url": payment and payment.url,
        "amount_due": payment and payment.amount,
        "app_url": found.app_url,
        "trial_ends_at": end and end.isoformat(),
    }


routes = [status_page, send_again, ask_to_confirm, confirm, static_files(f"{PREFIX}/static")]
