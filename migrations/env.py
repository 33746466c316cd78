"""The one Alembic environment. `app.database.migrate` hands it a connection and a folder of revisions."""

from alembic import context

given = context.config.attributes
context.configure(
    connection=given["connection"],
    version_table=given["version_table"],
    target_metadata=given.get("metadata"),
)
context.run_migrations()
