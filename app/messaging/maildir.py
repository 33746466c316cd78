"""Reads the Maildir that the local mailbox fills."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from email import message_from_bytes, policy
from pathlib import Path

from app.saga.errors import NotFound


@dataclass(frozen=True)
class Received:
    """An e-mail in the local mailbox."""

    id: str
    at: datetime
    sender: str
    to: str
    subject: str
    text: str


def newest(maildir: Path, limit: int = 100, skip: int = 0) -> list[Received]:
    paths = sorted(_files(maildir).values(), key=lambda path: path.stat().st_mtime, reverse=True)
    return [_read(path) for path in paths[skip : skip + limit]]


def by_id(maildir: Path, mail_id: str) -> Received:
    path = _files(maildir).get(mail_id)
    if path is None:
        raise NotFound("There is no such mail.")
    return _read(path)


def _files(maildir: Path) -> dict[str, Path]:
    return {_id(path): path for part in ("new", "cur") for path in (maildir / part).glob("[!.]*")}


def _id(path: Path) -> str:
    return "-".join(re.findall(r"\w+", path.name)[:2])  # a name ends in the host's, and perhaps in flags


def _read(path: Path) -> Received:
    message = message_from_bytes(path.read_bytes(), policy=policy.default)
    body = message.get_body(("plain", "html"))
    at = datetime.fromtimestamp(path.stat().st_mtime, UTC)
    sender, to, subject = (str(message.get(name, "")) for name in ("From", "To", "Subject"))
    return Received(_id(path), at, sender, to, subject, body.get_content() if body else "")
