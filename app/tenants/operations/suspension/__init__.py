"""suspend-tenant and resume-tenant."""
