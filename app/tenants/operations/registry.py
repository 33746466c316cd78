"""Registers the operations on a tenant."""

from importlib import import_module

from app.tenants.operation import Operation

# In the order of their buttons on a tenant's page.
FOLDERS = [
    "invite",
    "repair",
    "change",
    "suspension",
    "offboard",
    "owner_link",
    "override",
    "sso",
    "domain",
    "backup",
    "restore",
    "sandbox",
    "move",
    "rotate",
    "billing",
]

OPERATIONS: dict[str, Operation] = {
    operation.name: operation
    for folder in FOLDERS
    for operation in import_module(f"app.tenants.operations.{folder}.operation").OPERATIONS
}
