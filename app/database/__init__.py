"""PostgreSQL plumbing that every layer shares: connections, column shorthands, locks and Alembic."""
