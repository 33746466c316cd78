"""Keep requests for approval, tokens' owners and lifetimes, and which releases can run on each revision"""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0016"
down_revision = "0015"


def upgrade() -> None:
    op.add_column("api_tokens", sa.Column("owner_id", sa.Text))
    op.add_column("api_tokens", sa.Column("owner_name", sa.Text))
    op.add_column("api_tokens", sa.Column("expires_at", sa.DateTime(timezone=True)))
    op.add_column("api_tokens", sa.Column("last_used_at", sa.DateTime(timezone=True)))
    op.execute("UPDATE api_tokens SET owner_name = created_by WHERE created_by <> 'tenantry up'")
    op.create_table(
        "approvals",
        sa.Column("id", sa.Uuid, nullable=False, server_default=sa.func.gen_random_uuid()),
        sa.Column("operation", sa.Text, nullable=False),
        sa.Column("title", sa.Text, nullable=False),
        sa.Column("tenant_id", sa.Uuid),
        sa.Column("tenant_revision", sa.Integer),
        sa.Column("permissions", sa.ARRAY(sa.Text), nullable=False),
        sa.Column("input", sa.Text),
        sa.Column("preview_id", sa.Text, nullable=False),
        sa.Column("preview", JSONB, nullable=False),
        sa.Column("requested_by", sa.Text, nullable=False),
        sa.Column("identities", sa.ARRAY(sa.Text), nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False, server_default=sa.func.clock_timestamp()),
        sa.Column("status", sa.Text, nullable=False, server_default="pending"),
        sa.Column("decided_by", sa.Text),
        sa.Column("decided_at", sa.DateTime(timezone=True)),
        sa.Column("note", sa.Text, nullable=False, server_default=""),
        sa.Column("run_id", sa.Uuid),
        sa.Column("batch_id", sa.Uuid),
        sa.PrimaryKeyConstraint("id", name="approvals_pkey"),
        sa.ForeignKeyConstraint(["tenant_id"], ["tenants.id"], name="approvals_tenant_id_fkey"),
        sa.CheckConstraint(
            "status IN ('pending', 'approved', 'rejected', 'lapsed')", name=op.f("approvals_status_known")
        ),
    )
    op.create_index("approvals_created_at_id_idx", "approvals", ["created_at", "id"])
    op.create_index("approvals_pending", "approvals", ["created_at"], postgresql_where=sa.text("status = 'pending'"))
    op.create_table(
        "compatibility",
        sa.Column("revision", sa.Text, nullable=False),
        sa.Column("oldest_compatible", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("revision", name="compatibility_pkey"),
    )
