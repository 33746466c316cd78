"""Adding and removing a tenant's own domains."""
