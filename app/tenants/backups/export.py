"""Turns a backup into a zip file for the customer, as a stream. It can be read without Tenantry."""

import json
import zipfile
from collections.abc import AsyncIterable, AsyncIterator
from datetime import UTC

from app.keycloak.copying.reading import LOST_CREDENTIALS
from app.saga.run import Json
from app.tenants.backups.records import DATABASE, REALM
from app.tenants.backups.stored import StoredBackup

_DATABASE = """database.dump is the database, in the custom format of pg_dump.
To load it into PostgreSQL {version} or later:

    createdb {name}
    pg_restore --no-owner --no-privileges --dbname={name} database.dump

To read it as SQL instead: pg_restore --file=database.sql database.dump
"""
_REALM = """realm.json has the users, groups, roles and sign-in settings, in Keycloak's export format. To load it:

    kc.sh import --file realm.json

It has no private keys, client secrets or second factors. {passwords}
"""


async def as_zip(backup: StoredBackup, with_password_hashes: bool) -> AsyncIterator[bytes]:
    files: dict[str, AsyncIterable[bytes]] = {"README.txt": _readme(backup, with_password_hashes)}
    if DATABASE in backup.record.parts:
        files["database.dump"] = backup.dump()
    if REALM in backup.record.parts:
        files["realm.json"] = _realm(backup, with_password_hashes)
    output = _Output()
    with zipfile.ZipFile(output, "w") as archive:  # type: ignore[call-overload]
        for name, chunks in files.items():
            entry = zipfile.ZipInfo(name, backup.record.taken_at.astimezone(UTC).timetuple()[:6])
            entry.compress_type = zipfile.ZIP_STORED if name.endswith(".dump") else zipfile.ZIP_DEFLATED
            with archive.open(entry, "w", force_zip64=True) as file:
                async for chunk in chunks:
                    file.write(chunk)
                    if written := output.take():
                        yield written
    yield output.take()


async def _readme(backup: StoredBackup, with_password_hashes: bool) -> AsyncIterator[bytes]:
    spec, parts = backup.spec, backup.record.parts
    sections = [f"The data of {spec['company_name_en']}, from {backup.record.name}.\n"]
    if DATABASE in parts:
        sections.append(_DATABASE.format(version=backup.dump_info.written_by, name=spec["subdomain"].replace("-", "_")))
    if REALM in parts:
        passwords = "It has password hashes, so keep it safe." if with_password_hashes else "It has no passwords."
        sections.append(_REALM.format(passwords=passwords))
    yield "\n".join(sections).encode()


async def _realm(backup: StoredBackup, with_password_hashes: bool) -> AsyncIterator[bytes]:
    realm: Json = (await backup.realm()).without_secrets() | {"enabled": True, "smtpServer": {}}
    service_accounts = [json.dumps(each) for each in realm.pop("users", ())]
    yield f'{json.dumps(realm, indent=2)[:-2]},\n  "users": [\n{",".join(service_accounts)}'.encode()
    separator = ",\n" if service_accounts else ""
    async for user in backup.users():
        yield f"{separator}{json.dumps(_exported(user, with_password_hashes))}".encode()
        separator = ",\n"
    yield b"\n  ]\n}\n"


def _exported(user: Json, with_password_hashes: bool) -> Json:
    kept = [each for each in user.get("credentials", ()) if each["type"] == "password" and with_password_hashes]
    return {key: value for key, value in user.items() if key != LOST_CREDENTIALS} | {"credentials": kept}


class _Output:
    """A file that cannot seek, from which what has been written is taken away."""

    def __init__(self) -> None:
        self._written = bytearray()

    def write(self, data: bytes) -> int:
        self._written += data
        return len(data)

    def flush(self) -> None:
        return None

    def take(self) -> bytes:
        taken, self._written = bytes(self._written), bytearray()
        return taken
