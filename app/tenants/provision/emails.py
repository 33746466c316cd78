"""The e-mails that an owner gets."""

import hashlib
from collections.abc import Callable
from functools import partial

from app.messaging.smtp import OutgoingEmail
from app.saga.run import Json
from app.tenants import buyer_links
from app.tenants.price import PACKAGE_SUFFIX, Line, Quote, money
from app.tenants.provision.owner_mail import MISTYPED
from app.tenants.provision.state import TenantState


def invoice(t: TenantState) -> OutgoingEmail:
    return _email(t, "invoice")


def welcome(t: TenantState) -> OutgoingEmail:
    return _email(t, "welcome")


def values_for(t: TenantState) -> dict[str, Callable[[], object]]:
    """Returns what every e-mail to the owner can use. Each value is read only if a template uses it."""
    values: dict[str, Callable[[], object]] = {"status_url": lambda: buyer_links.STATUS.url(t.services, t.id)}
    values |= {name: partial(t.value_of, name) for name in t.blueprint.placeholders}
    return values | {"sign_in_url": lambda: t.sign_in_url}


def _email(t: TenantState, kind: str) -> OutgoingEmail:
    values = values_for(t) | {"invoice": partial(_invoice, t)}
    written = t.blueprint.mail.email_templates.write(kind, t.value_of("language"), t.blueprint.default_language, values)
    key = f"{kind}.{t.tenant_id}"
    if t.all_values.get(MISTYPED):  # What went to the mistyped address is sent again.
        key += f".{hashlib.sha256(t.owner_email.encode()).hexdigest()[:8]}"
    return OutgoingEmail(key, t.owner_email, written.subject, written.text, written.html)


def _invoice(t: TenantState) -> Json | None:
    if not t.invoice_number:
        return None
    quote, billing = t.quote, t.blueprint.billing
    link = billing.payment_url_for(t.blueprint.packages.get(t.package or ""), quote.setup is not None)
    # Only where the link needs it, so that the subdomain can otherwise still be corrected.
    subdomain = t.subdomain if "{subdomain}" in link else ""
    return {
        "number": t.invoice_number,
        "is_first": quote.setup is not None,
        "lines": [_line(quote, line) for line in quote.lines],
        "vat_percent": f"{quote.vat_percent.normalize():f}",
        "vat": money(quote.vat, quote.currency),
        "total": money(quote.total, quote.currency),
        "days": f"{billing.pay_within_days:g}",
        "payment_url": t.blueprint.address(link, checkout_id=t.checkout_id, subdomain=subdomain),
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
