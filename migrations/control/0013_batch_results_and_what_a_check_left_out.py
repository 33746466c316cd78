"""Keep each batch item's result, who stopped a batch, and the migrations that a check found deferred or withdrawn"""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

revision = "0013"
down_revision = "0012"


def upgrade() -> None:
    op.add_column("batch_items", sa.Column("result", sa.Text))
    op.add_column("batches", sa.Column("stopped_by", sa.Text))
    op.execute("UPDATE batches SET stopped_by = substring(stopped FROM '^Stopped by (.*)[.]$') WHERE stopped <> ''")
    op.add_column("drift_checks", sa.Column("deferred", JSONB, nullable=False, server_default="[]"))
    op.add_column("drift_checks", sa.Column("withdrawn", JSONB, nullable=False, server_default="[]"))
    op.add_column("drift_checks", sa.Column("resolved", ARRAY(sa.Text), nullable=False, server_default="{}"))
    # A suspended tenant may have been called current although a migration waits for it.
    op.execute(
        "UPDATE drift_checks SET state = 'unchecked', due_at = now() FROM tenants"
        " WHERE tenants.id = tenant_id AND suspended_at IS NOT NULL AND state = 'current'"
    )
