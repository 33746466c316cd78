"""Keep orders that await confirmation, the ends of trials, providers' subscriptions, and rate limits"""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

revision = "0017"
down_revision = "0016"


def upgrade() -> None:
    moment, now = sa.DateTime(timezone=True), sa.func.clock_timestamp()
    for name in ("trial_ends_at", "billing_suspended_at", "billing_due_at"):
        op.add_column("tenants", sa.Column(name, moment))
    op.add_column("tenants", sa.Column("billing_done", ARRAY(sa.Text), nullable=False, server_default="{}"))
    for index, column in (("tenants_on_trial", "trial_ends_at"), ("tenants_billing_due", "billing_due_at")):
        op.create_index(index, "tenants", [column], postgresql_where=sa.text(f"{column} IS NOT NULL"))
    op.create_table(
        "provider_subscriptions",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("tenant_id", sa.Uuid),
        sa.Column("seen_at", moment, nullable=False, server_default=now),
        sa.Column("checkout_at", moment),
        sa.Column("checkout_paid", sa.Boolean, nullable=False, server_default=sa.false()),
        sa.PrimaryKeyConstraint("id", name="provider_subscriptions_pkey"),
        sa.ForeignKeyConstraint(["tenant_id"], ["tenants.id"], name="provider_subscriptions_tenant_id_fkey"),
    )
    op.create_index("provider_subscriptions_tenant_id_idx", "provider_subscriptions", ["tenant_id"])
    op.create_table(
        "subscription_events",
        sa.Column("subscription_id", sa.Text, nullable=False),
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("at", moment, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("previous_status", sa.Text),
        sa.PrimaryKeyConstraint("subscription_id", "id", name="subscription_events_pkey"),
        sa.ForeignKeyConstraint(
            ["subscription_id"],
            ["provider_subscriptions.id"],
            name="subscription_events_subscription_id_fkey",
            ondelete="CASCADE",
        ),
    )
    op.create_table(
        "signups",
        sa.Column("id", sa.Uuid, nullable=False),
        sa.Column("subdomain", sa.Text, nullable=False),
        sa.Column("fields", JSONB, nullable=False),
        sa.Column("trial", sa.Text, nullable=False),
        sa.Column("placed_by", sa.Text, nullable=False),
        sa.Column("created_at", moment, nullable=False, server_default=now),
        sa.Column("state", sa.Text, nullable=False, server_default="unconfirmed"),
        sa.Column("tenant_id", sa.Uuid),
        sa.Column("mailed_at", moment),
        sa.Column("mail_error", sa.Text),
        sa.PrimaryKeyConstraint("id", name="signups_pkey"),
        sa.ForeignKeyConstraint(["tenant_id"], ["tenants.id"], name="signups_tenant_id_fkey"),
        sa.CheckConstraint("state IN ('unconfirmed', 'confirmed', 'unavailable')", name=op.f("signups_state_known")),
    )
    op.create_index("signups_subdomain_idx", "signups", ["subdomain"])
    op.create_index("signups_created_at_id_idx", "signups", ["created_at", "id"])
    op.create_table(
        "rate_limits",
        sa.Column("key", sa.Text, nullable=False),
        sa.Column("count", sa.Integer, nullable=False),
        sa.Column("resets_at", moment, nullable=False),
        sa.PrimaryKeyConstraint("key", name="rate_limits_pkey"),
    )
