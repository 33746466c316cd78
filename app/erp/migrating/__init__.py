"""A company's own migrations: SQL, Alembic, or any command."""
