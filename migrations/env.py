"""The environment in which `scripts/new-migration` drafts a revision. Upgrades need none."""

from alembic import context

given = context.config.attributes
context.configure(
    connection=given["connection"],
    version_table=given["version_table"],
    target_metadata=given["metadata"],
)
context.run_migrations()
