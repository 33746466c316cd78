"""change-tenant: another name, package, field or owner."""
