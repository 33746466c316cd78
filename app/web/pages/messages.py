"""The inbox, the outbox, and the dead letters."""

from typing import Any
from uuid import UUID

from litestar import Response, get, post
from litestar.params import FromPath

from app.queries.overview import read_health
from app.saga.delivery import inbox, message_log
from app.web.http import Req, form, query, tenantry_of
from app.web.respond import page, redirect
from app.web.security import REPAIR, VIEW, principal_of

TABS = {"inbox": "Inbox", "set_aside": "Set aside", "outbox": "Outbox", "waiting": "Not yet sent"}


@get("/messages", opt=VIEW)
async def message_list(request: Req) -> Response[Any]:
    tenantry, typed, after = tenantry_of(request), query(request, "q"), query(request, "after")
    chosen = query(request, "tab") if query(request, "tab") in TABS else "inbox"
    async with tenantry.db.connect() as db:
        await tenantry.catalog.refresh(db)
        if chosen in ("outbox", "waiting"):
            found = await message_log.sent(db, after, only_waiting=chosen == "waiting", typed=typed)
        else:
            found = await message_log.received(db, typed, "" if chosen == "inbox" else chosen, after)
        health = await read_health(db)
    triggers = {name: each.trigger_topic for name, each in tenantry.catalog.latest.items()}
    context = {"tabs": TABS, "chosen": chosen, "q": typed, "triggers": triggers, "health": health}
    return page(request, "messages.html", page=found, readable=tenantry.subscriptions(), **context)


@post("/messages/replay", opt=REPAIR)
async def replay(request: Req) -> Response[Any]:
    tenantry, message_id = tenantry_of(request), (await form(request)).get("id", "").replace("\0", "")
    receipt = await inbox.replay(tenantry.engine, message_id, tenantry.subscriptions(), principal_of(request).name)
    return redirect(request, "/messages", receipt.result, ok=receipt.status == "handled")


@post("/messages/{message_id:uuid}/send", opt=REPAIR)
async def send_again(request: Req, message_id: FromPath[UUID]) -> Response[Any]:
    await message_log.send_again(tenantry_of(request).engine, message_id, principal_of(request).name)
    return redirect(request, "/messages?tab=outbox", "The message was queued again.")


routes = [message_list, replay, send_again]
