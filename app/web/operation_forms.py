"""Reads the form of an operation."""

from collections.abc import Mapping, Sequence

from litestar.datastructures import UploadFile

from app.files import decoded
from app.tenants import encryption
from app.tenants.operation import Field, Input
from app.web.http import Req, form, tenantry_of

# The names of hidden inputs have a hyphen, so that no field of a blueprint can have one of them.
SHOWN, ASKED, FILE, ENCRYPTED = "shown-", "asked-", "file-", "encrypted-"


async def read(request: Req, fields: Sequence[Field]) -> dict[str, str]:
    """Returns the form's values.

    A secret is never sent back to the browser as it was typed. From a preview to its confirmation it goes encrypted.
    """
    values, key = dict(await form(request)), tenantry_of(request).settings.derive("form-secret")
    for each in fields:
        if each.input is Input.SECRET:
            values[each.name] = (
                values.get(each.name) or encryption.decrypt(key, values.get(ENCRYPTED + each.name, "")) or ""
            )
            values[ENCRYPTED + each.name] = values[each.name] and encryption.encrypt(key, values[each.name])
        elif each.input is not Input.LINE and (text := await _uploaded(request, each) or values.get(each.name)):
            values[each.name] = "\n".join(text.strip().splitlines())  # A browser sends its own line ends back.
    return _as_meant([each for each in fields if each.input is Input.LINE], values)


async def _uploaded(request: Req, field: Field) -> str:
    is_multipart = request.content_type[0] == "multipart/form-data"
    upload = (await request.form()).get(FILE + field.name) if is_multipart else None
    raw = await upload.read() if isinstance(upload, UploadFile) else b""
    try:
        return decoded(raw).replace("\0", "")
    except UnicodeDecodeError:  # as older providers write their names
        return raw.decode("latin-1").replace("\0", "")


def _as_meant(fields: Sequence[Field], sent: Mapping[str, str]) -> dict[str, str]:
    """Returns a form's values, with those replaced that the person has not edited.

    Such a field keeps what someone else has set since. If it belongs to a field that was edited, it is emptied instead.
    That happens only once, so that the former value can be typed again.
    """
    values = dict(sent)
    edited = {each.name for each in fields if each.name in sent and sent[each.name] != sent.get(SHOWN + each.name)}
    for each in (each for each in fields if each.name in sent):
        if each.belongs_to in edited:
            values[ASKED + each.name] = "1"
            if each.name not in edited and ASKED + each.name not in sent:
                values[each.name] = ""
        elif each.name not in edited:
            values[each.name] = each.value or ""
    return values
