"""Orders that are not tenants: those of a dry run, and those from the company's website."""

from datetime import timedelta
from typing import Any

from litestar import Response

from app.access.rate_limits import RateLimit
from app.blueprint.model import Blueprint
from app.blueprint.parts import Part
from app.saga.run import Json
from app.tenants import buyer_links, signups, trial
from app.tenants.order import Order
from app.tenants.price import quote
from app.web.http import Req, json_object, tenantry_of
from app.web.security import principal_of


async def from_a_website(request: Req, dry_run: bool) -> Response[Any]:
    tenantry, who = tenantry_of(request), principal_of(request)
    most = tenantry.settings.signup_rate_limit
    limit = RateLimit("signup", most, timedelta(minutes=1), f"This token may send {most:,} requests a minute.")
    async with tenantry.db.begin() as db:  # in a transaction of its own, so that a refused order counts too
        await limit.use(db, who.id or who.name)
    order, wish = trial.parse_order_with_trial(await json_object(request), tenantry.blueprint)
    async with tenantry.engine.transaction() as tx:
        if dry_run:
            is_new = await signups.check(tx.db, tenantry.services, order, wish) is None
            return Response(described(tenantry.blueprint, order, wish, is_new), status_code=200)
        signup_id, is_new = await signups.place(tx, order, wish, who.name)
    url = buyer_links.STATUS.url(tenantry.services, signup_id)
    reply = {"tenant_id": signup_id, "status_url": url} | described(tenantry.blueprint, order, wish, is_new)
    return Response(reply, status_code=201 if is_new else 200, headers={"location": url})


def described(blueprint: Blueprint, order: Order, wish: trial.Wish, is_new: bool) -> Json:
    """Returns the order as Tenantry has read it, with its price and the end that a trial would have if it began now."""
    price = quote(blueprint, order.package) if blueprint.has(Part.BILLING) else None
    return {
        "is_new": is_new,
        "app_url": blueprint.address(subdomain=order.subdomain),
        "amount": price and str(price.total),
        "currency": price and price.currency,
        trial.FIELD: wish.end_for(order, blueprint),
    } | order.flat()
