"""copy-tenant makes a sandbox: a tenant of its own that begins with another’s data."""
