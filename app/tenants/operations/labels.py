"""The name of each action, as its button has it. Histories, the audit log and refusals use the same words."""

from functools import cache

from app.blueprint.terms import Terms
from app.saga.storage import audit
from app.tenants.operations.offboard.saga import DELETE_NOW
from app.tenants.operations.registry import OPERATIONS

# An action that is not here is labelled with its own name, such as "Pause".
_LABELS = {
    "submit": "Create tenant",
    "migrate": "Migrate a legacy tenant",
    "adopt-tenant": "Adopt",
    "repair-tenant": "Repair",
    "start-batch": "Start a batch",
    "check-fleet": "Check all tenants",
    "resolve-migrations": "Mark migrations as resolved",
    "correct": "Correct input",
    "skip": "Skip step",
    "mark-undone": "I have undone this by hand",
    "signal": "Send signal",
    "execute": "Start a run",
    "register": "Register a saga",
    "payment": "Mark as paid",
    "mark-paid": "Mark as paid",
    "refund": "Mark as refunded",
    "same-payment": "That was the same payment",
    "void-invoice": "Void invoice",
    "credit-invoice": "Credit invoice",
    "note": "Save note",
    "request-access": "Request access",
    "export-backup": "Export a backup",
    "erase-backups": "Erase backups",
    "approval-requested": "Request approval",
    "approval-approved": "Approve",
    "approval-rejected": "Reject",
    "approval-lapsed": "The request has lapsed",
    "subscription": "The subscription has changed",
    "billing-mail": "Mail the owner",
    "read-connection": "Read connection details",
}


@cache
def by_action(terms: Terms) -> dict[str, str]:
    """Returns the labels by the names that the audit log stores."""
    starts = {each.saga.name: each.label for each in OPERATIONS.values()}
    options = {each.name.replace("_", "-"): each.label for one in OPERATIONS.values() for each in one.options}
    return starts | options | _LABELS | {"retry-erp": terms.retry}


def of_action(action: str, terms: Terms) -> str:
    return by_action(terms).get(action) or action.replace("-", " ").capitalize()


def of_entry(entry: audit.Entry, terms: Terms) -> str:
    """Returns an entry's label, with the name of the signal that was sent or of the saga that was started."""
    label, signal = of_action(entry.action, terms), entry.detail.get("signal")
    if signal == DELETE_NOW:
        return of_action(DELETE_NOW, terms)
    if entry.action.startswith("approval-"):
        return f"{label}: {entry.detail['about']}"
    if entry.action == "execute":
        return f"{label} of {entry.saga}"
    return f"{label} {signal}" if signal else entry.detail.get("title", label)
