"""Adapts the statements of a script, above all of a dump, to a database that Tenantry has just created."""

import re
from collections.abc import Sequence
from dataclasses import replace

from app.erp.migrating.sql_text import NAME, Statement, Unreadable

_PUBLIC = r'(?:public|"public")'
_JOURNAL = r'(?:SCHEMA (?:IF EXISTS )?"?tenantry"?(?: |$)|"?tenantry"?\."?migrations\b)'
# The file has been decoded, and the driver sends UTF-8 whatever the session is told.
_ENCODING = re.compile(r"(?is)SET\s+(SESSION\s+|LOCAL\s+)?(client_encoding|NAMES)\b.*")
# These are there already and not the tenant's to drop, or they are Tenantry's to decide.
_NOT_FROM_A_DUMP = re.compile(
    rf"(?:DROP SCHEMA (?:IF EXISTS )?|CREATE SCHEMA ){_PUBLIC}|DROP EXTENSION .*|SET lock_timeout .*"
    rf"|(?:CREATE|ALTER|DROP|COPY|INSERT|COMMENT|GRANT|REVOKE) [A-Z, ]*{_JOURNAL}.*",
    re.DOTALL,
)
_FOR_ROLE = re.compile(rf"(?<=^ALTER DEFAULT PRIVILEGES) FOR ROLE {NAME}")
_OWNER = re.compile(rf"(?s)ALTER .* OWNER TO ({NAME})")
_GRANTEE = re.compile(rf"(?s)(?:GRANT|REVOKE|ALTER DEFAULT PRIVILEGES) .* (?:TO|FROM) ({NAME})(?: WITH GRANT OPTION)?")
_DROPS_PUBLIC = re.compile(rf"(?is)DROP\s+SCHEMA\s+(IF\s+EXISTS\s+)?{_PUBLIC}(\s.*)?")


def is_a_dump(text: str) -> bool:
    return "-- PostgreSQL database dump" in text[:2000] or "pg_catalog.set_config('search_path', '', false)" in text


def adapted(kept: Sequence[Statement], every: Sequence[Statement], from_a_dump: bool) -> list[Statement]:
    """Says for each of the `kept` statements what runs in its place. Their own text stays, for the checksum."""
    owners = _owners(every)
    creates_public = any(each.outline == "CREATE SCHEMA PUBLIC" for each in every)

    def instead(statement: Statement) -> str | None:
        text = statement.text
        if _ENCODING.fullmatch(text) or (from_a_dump and _NOT_FROM_A_DUMP.fullmatch(text)):
            return ""
        if creates_public and _DROPS_PUBLIC.fullmatch(text):
            return f"{text}; CREATE SCHEMA public"
        if not from_a_dump:
            return None
        text = _FOR_ROLE.sub("", text)
        if (grantee := _GRANTEE.fullmatch(text)) and grantee[1] in owners:  # it need not exist on this server
            return f"DO $grant$ BEGIN {text}; EXCEPTION WHEN undefined_object THEN NULL; END $grant$"
        return None if text == statement.text else text

    if from_a_dump:
        _refuse_unconditional_drops(kept)
    return [each if (text := instead(each)) is None else replace(each, instead=text) for each in kept]


def grantees(every: Sequence[Statement]) -> list[str]:
    """Returns the roles that a script grants rights to, and that the server must therefore have."""
    named = {found[1] for each in every if (found := _GRANTEE.fullmatch(each.text))} - _owners(every)
    return sorted(name for name in named if not re.fullmatch(r'(?i)"?(public|pg_\w+|(current|session)_\w+)"?', name))


def _owners(every: Sequence[Statement]) -> set[str]:
    return {found[1] for each in every if (found := _OWNER.fullmatch(each.text))}


def _refuse_unconditional_drops(kept: Sequence[Statement]) -> None:
    """Refuses a dump made with --clean but without --if-exists, which drops everything before it creates anything."""
    first = next((each for each in kept if not each.outline.startswith(("SET ", "SELECT "))), None)
    if first and re.match(r"DROP |ALTER .* DROP ", first.outline) and "IF EXISTS" not in first.outline:
        raise Unreadable(first.line, "it drops what a new database lacks. Dump with --if-exists, or without --clean.")
