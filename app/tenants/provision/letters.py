"""The mail that an owner gets."""

from app.messaging.smtp import Letter
from app.tenants.price import money
from app.tenants.provision.state import Provisioning


def invoice(t: Provisioning) -> Letter:
    quote, billing = t.quote, t.blueprint.billing
    lines = "\n".join(f"  {line.description}: {money(line.net, quote.currency)}" for line in quote.lines)
    vat = money(quote.vat, quote.currency)
    # Only where the link needs it, so that the subdomain can otherwise still be corrected.
    subdomain = t.subdomain if "{subdomain}" in billing.payment_url else ""
    text = f"""\
Dear {t.owner_name},

Here is invoice {t.invoice_number} for {t.company_name_en}.

{lines}
  VAT at {quote.vat_percent.normalize():f}%: {vat}
  Total: {money(quote.total, quote.currency)}

Please pay within {billing.pay_within_days:g} days:

{t.blueprint.address(billing.payment_url, checkout_id=t.checkout_id, subdomain=subdomain)}

We set up your account as soon as the payment arrives.

{t.blueprint.product_name}
"""
    subject = f"Invoice {t.invoice_number} from {t.blueprint.product_name}"
    return Letter(f"invoice.{t.tenant_id}", t.owner_email, subject, text)


def welcome(t: Provisioning) -> Letter:
    product = t.blueprint.product_name
    text = f"""\
Dear {t.owner_name},

{product} is ready for {t.company_name_en}:

{t.app_url}

Sign in as {t.owner_email}. If you have no password yet, a separate mail has a link to set one.

{product}
"""
    return Letter(f"welcome.{t.tenant_id}", t.owner_email, f"Welcome to {product}, {t.company_name_en}", text)
