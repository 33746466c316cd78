"""Suspend, change and adopt tenants, and give a tenant several invoices"""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.add_column("api_tokens", sa.Column("first_read_at", sa.DateTime(timezone=True)))

    op.add_column("tenants", sa.Column("suspended_at", sa.DateTime(timezone=True)))
    op.add_column("tenants", sa.Column("revision", sa.Integer(), server_default="0", nullable=False))
    op.add_column("tenants", sa.Column("facts", postgresql.JSONB(), server_default="{}", nullable=False))
    op.add_column("tenants", sa.Column("is_adopted", sa.Boolean(), server_default=sa.false(), nullable=False))
    op.add_column("tenants", sa.Column("adopted_database", sa.Text()))
    op.create_index(
        "tenants_one_adopted",
        "tenants",
        ["adopted_database"],
        unique=True,
        postgresql_where=sa.text("released_at IS NULL"),
    )
    op.create_index("tenants_suspended", "tenants", ["run_id"], postgresql_where=sa.text("suspended_at IS NOT NULL"))

    for table in ("invoices", "payments"):
        op.add_column(table, sa.Column("checkout_id", sa.Uuid()))
        op.execute(f"UPDATE {table} SET checkout_id = t.checkout_id FROM tenants t WHERE t.id = tenant_id")
        op.alter_column(table, "checkout_id", nullable=False)
    op.add_column("invoices", sa.Column("run_id", sa.Uuid()))
    op.create_foreign_key(op.f("invoices_run_id_fkey"), "invoices", "runs", ["run_id"], ["id"])
    op.drop_constraint(op.f("invoices_tenant_id_key"), "invoices")
    op.create_index(op.f("invoices_tenant_id_idx"), "invoices", ["tenant_id"])
    op.create_unique_constraint(op.f("invoices_checkout_id_key"), "invoices", ["checkout_id"])

    op.add_column("payments", sa.Column("is_in_full", sa.Boolean(), server_default=sa.true(), nullable=False))
    op.create_index(op.f("payments_checkout_id_idx"), "payments", ["checkout_id"])
    op.drop_index("payments_paid_once")
    op.drop_index("payments_refused_once")
    op.create_index(
        "payments_paid_once", "payments", ["checkout_id"], unique=True, postgresql_where=sa.text("status = 'accepted'")
    )
    op.create_index(
        "payments_refused_once",
        "payments",
        ["checkout_id", "note"],
        unique=True,
        postgresql_where=sa.text("status = 'refused'"),
    )
    op.drop_constraint(op.f("payments_status_known"), "payments")
    op.create_check_constraint(
        op.f("payments_status_known"), "payments", "status IN ('accepted', 'refund_due', 'refunded', 'refused')"
    )

    op.drop_constraint(op.f("subscriptions_pkey"), "subscriptions")
    op.add_column("subscriptions", sa.Column("id", sa.BigInteger(), sa.Identity(), nullable=False))
    op.create_primary_key(op.f("subscriptions_pkey"), "subscriptions", ["id"])
    op.create_index(
        "subscriptions_one_running",
        "subscriptions",
        ["tenant_id"],
        unique=True,
        postgresql_where=sa.text("cancelled_at IS NULL"),
    )
