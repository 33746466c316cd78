"""Keep a record of each backup, and mark the tenants that are sandboxes"""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0015"
down_revision = "0014"


def upgrade() -> None:
    op.add_column(
        "tenants", sa.Column("sandbox_of", sa.Uuid, sa.ForeignKey("tenants.id", name="tenants_sandbox_of_fkey"))
    )
    op.add_column("tenants", sa.Column("expires_at", sa.DateTime(timezone=True)))
    op.create_index(
        "tenants_expiring",
        "tenants",
        ["expires_at"],
        postgresql_where=sa.text("expires_at IS NOT NULL AND released_at IS NULL"),
    )
    op.create_index("tenants_sandboxes", "tenants", ["sandbox_of"], postgresql_where=sa.text("sandbox_of IS NOT NULL"))
    op.create_table(
        "backups",
        sa.Column("id", sa.Uuid, nullable=False),
        sa.Column("tenant_id", sa.Uuid, nullable=False),
        sa.Column("run_id", sa.Uuid, nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("state", sa.Text, nullable=False, server_default="writing"),
        sa.Column("taken_at", sa.DateTime(timezone=True), nullable=False, server_default=sa.func.clock_timestamp()),
        sa.Column("bytes", sa.BigInteger, nullable=False, server_default="0"),
        sa.Column("parts", JSONB, nullable=False, server_default="[]"),
        sa.Column("is_complete", sa.Boolean, nullable=False, server_default=sa.false()),
        sa.Column("has_credentials", sa.Boolean, nullable=False, server_default=sa.false()),
        sa.PrimaryKeyConstraint("id", name="backups_pkey"),
        sa.ForeignKeyConstraint(["tenant_id"], ["tenants.id"], name="backups_tenant_id_fkey"),
        sa.ForeignKeyConstraint(["run_id"], ["runs.id"], name="backups_run_id_fkey"),
        sa.CheckConstraint("state IN ('writing', 'good', 'damaged', 'discarded')", name=op.f("backups_state_known")),
    )
    op.create_index("backups_tenant_id_taken_at_idx", "backups", ["tenant_id", "taken_at"])
    op.create_index("backups_state_taken_at_idx", "backups", ["state", "taken_at"])
    op.create_table(
        "backup_schedules",
        sa.Column("tenant_id", sa.Uuid, nullable=False),
        sa.Column("since", sa.DateTime(timezone=True), nullable=False, server_default=sa.func.clock_timestamp()),
        sa.Column("was_alerted", sa.Boolean, nullable=False, server_default=sa.false()),
        sa.PrimaryKeyConstraint("tenant_id", name="backup_schedules_pkey"),
        sa.ForeignKeyConstraint(["tenant_id"], ["tenants.id"], name="backup_schedules_tenant_id_fkey"),
    )
