"""Store each tenant's spec on its record, and give runs a tenant id"""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    op.add_column("runs", sa.Column("tenant_id", sa.Uuid()))
    op.create_index(
        "runs_tenant_id_created_at_id_idx",
        "runs",
        ["tenant_id", "created_at", "id"],
        postgresql_where=sa.text("tenant_id IS NOT NULL"),
    )
