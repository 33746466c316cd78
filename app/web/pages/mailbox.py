"""The local mailbox of `tenantry up`. Its e-mails hold password links, so it is for admins."""

import asyncio
from pathlib import Path
from typing import Any

from litestar import Response, get
from litestar.params import FromPath

from app.database.paging import PAGE_SIZE, Page
from app.messaging import maildir
from app.saga.errors import NotFound
from app.web.http import Req, query, tenantry_of
from app.web.respond import Context, live_page, page
from app.web.security import ADMINISTER


@get("/mailbox", opt=ADMINISTER)
async def mail_list(request: Req) -> Response[Any]:
    folder, after = _folder(request), query(request, "after")
    skip = int(after[:9]) if after.isdecimal() else 0

    async def read() -> Context:
        mails = await asyncio.to_thread(maildir.newest, folder, PAGE_SIZE + 1, skip)
        return {"page": Page(mails[:PAGE_SIZE], str(skip + PAGE_SIZE) if mails[PAGE_SIZE:] else None)}

    return await live_page(request, "mailbox/list", read)


@get("/mailbox/{mail_id:str}", opt=ADMINISTER)
async def mail_page(request: Req, mail_id: FromPath[str]) -> Response[Any]:
    return page(request, "mailbox/mail.html", mail=await asyncio.to_thread(maildir.by_id, _folder(request), mail_id))


def _folder(request: Req) -> Path:
    folder = tenantry_of(request).settings.mail_dir
    if folder is None:
        raise NotFound("Mail goes to a real server here, so there is no local mailbox.")
    return folder


routes = [mail_list, mail_page]
