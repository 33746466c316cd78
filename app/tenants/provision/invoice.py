"""Steps 1–4: the owner, the invoice and, where it is online, the payment."""

from datetime import timedelta
from uuid import UUID

from app.blueprint.parts import Part
from app.saga.definition import OnFailure, Skip, Wait, step
from app.saga.resource import Resource
from app.tenants.invoicing.issue_and_void import Invoice
from app.tenants.invoicing.owners import Owner
from app.tenants.invoicing.payments import PAID
from app.tenants.invoicing.subscriptions import Subscription
from app.tenants.provision import emails
from app.tenants.provision.owner_mail import ToOwner
from app.tenants.provision.state import TenantState
from app.tenants.spec import TRIAL

PAYMENT = Wait[TenantState](
    PAID,
    "payment",
    timeout=lambda t: timedelta(days=t.blueprint.billing.pay_within_days),
    on_timeout=OnFailure.UNDO,
    for_a_person=True,
)


@step("CreateBusinessOwner", "Record the owner", part=Part.BILLING)
def create_business_owner(t: TenantState) -> list[Resource]:
    return [Owner(t.services.db, t.id, t.owner_email, t.owner_name, t.phone)]


@step("CreateInvoice", "Issue the invoice", part=Part.BILLING)
def create_invoice(t: TenantState) -> list[Resource]:
    return [Invoice(t.services.db, t.id, UUID(t.owner_id), t.company_name_en, t.quote)]


@step("AddPackage", "Add the package", part=Part.BILLING)
def add_package(t: TenantState) -> list[Resource] | Skip:
    line = t.quote.package
    if not (t.package and line):
        return Skip("No package was ordered.")
    return [Subscription(t.id, t.package, t.invoice_number, line)]


@step("SendInvoiceEmail", "Mail the invoice and await payment", wait=PAYMENT, part=Part.BILLING)
def send_invoice_email(t: TenantState) -> list[Resource] | Skip:
    if t.payment == "offline":
        return Skip("Payment is offline.")
    if t.get(TRIAL):
        return Skip("The tenant begins with a trial.")
    return [ToOwner(t.services.mail(emails.invoice(t)), "correct")]
