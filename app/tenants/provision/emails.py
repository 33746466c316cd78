"""The e-mails that an owner gets."""

import hashlib
from functools import partial

from app.messaging.smtp import OutgoingEmail
from app.saga.run import Json
from app.tenants.price import PACKAGE_SUFFIX, Line, Quote, money
from app.tenants.provision.owner_mail import MISTYPED, sign_in_url
from app.tenants.provision.state import TenantState


def invoice(t: TenantState) -> OutgoingEmail:
    return _email(t, "invoice")


def welcome(t: TenantState) -> OutgoingEmail:
    return _email(t, "welcome")


def _email(t: TenantState, kind: str) -> OutgoingEmail:
    mail = t.blueprint.mail
    values = {name: partial(t.value_of, name) for name in t.blueprint.placeholders}
    values["sign_in_url"] = partial(sign_in_url, t)
    written = mail.email_templates.write(
        kind, t.value_of("language"), next(iter(mail.language_names)), values | {"invoice": partial(_invoice, t)}
    )
    key = f"{kind}.{t.tenant_id}"
    if t.all_values.get(MISTYPED):  # What went to the mistyped address is sent again.
        key += f".{hashlib.sha256(t.owner_email.encode()).hexdigest()[:8]}"
    return OutgoingEmail(key, t.owner_email, written.subject, written.text, written.html)


def _invoice(t: TenantState) -> Json | None:
    if not t.invoice_number:
        return None
    quote, billing = t.quote, t.blueprint.billing
    # Only where the link needs it, so that the subdomain can otherwise still be corrected.
    subdomain = t.subdomain if "{subdomain}" in billing.payment_url else ""
    return {
        "number": t.invoice_number,
        "is_first": quote.setup is not None,
        "lines": [_line(quote, line) for line in quote.lines],
        "vat_percent": f"{quote.vat_percent.normalize():f}",
        "vat": money(quote.vat, quote.currency),
        "total": money(quote.total, quote.currency),
        "days": f"{billing.pay_within_days:g}",
        "payment_url": t.blueprint.address(billing.payment_url, checkout_id=t.checkout_id, subdomain=subdomain),
    }


def _line(quote: Quote, line: Line) -> Json:
    """Returns a line with its kind and the package's title, from which a template words it in its own language."""
    is_setup = line is quote.setup
    return {
        "description": line.description,
        "net": money(line.net, quote.currency),
        "kind": "setup" if is_setup else "package",
        "package": "" if is_setup else line.description.removesuffix(PACKAGE_SUFFIX),
    }
