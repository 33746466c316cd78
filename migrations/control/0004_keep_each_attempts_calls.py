"""Keep each attempt's calls, and the action that fits a cause"""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("attempts", sa.Column("calls", postgresql.JSONB(), server_default="[]", nullable=False))
    op.add_column("attempts", sa.Column("effects", postgresql.JSONB(), server_default="{}", nullable=False))
    op.add_column("causes", sa.Column("action", sa.Text(), server_default="retry", nullable=False))
    op.create_index(op.f("access_requests_tenant_id_idx"), "access_requests", ["tenant_id"])
    unfinished = sa.text("activated_at IS NULL AND released_at IS NULL")
    op.create_index("tenants_unfinished", "tenants", ["run_id"], postgresql_where=unfinished)
