"""Tenants, owners and billing."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

from app.database.schema import auto_timestamp, metadata, one_of, optional_timestamp, required, serial
from app.tenants.spec import DatabaseSource, Origin, Stage

_Money = sa.Numeric(15, 3)

owners = sa.Table(
    "owners",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.func.gen_random_uuid()),
    required("email", sa.Text, unique=True),
    required("name", sa.Text),
    sa.Column("phone", sa.Text),
    auto_timestamp("created_at"),
)

tenants = sa.Table(
    "tenants",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    required("subdomain", sa.Text),
    required("company_name_en", sa.Text),
    sa.Column("company_name_ar", sa.Text),
    sa.Column("branch_name_en", sa.Text),
    sa.Column("branch_name_ar", sa.Text),
    required("owner_name", sa.Text),
    required("owner_email", sa.Text),
    sa.Column("phone", sa.Text),
    sa.Column("package", sa.Text),
    required("payment", sa.Text),
    required("checkout_id", sa.Uuid, unique=True),
    sa.Column("owner_id", sa.ForeignKey("owners.id"), index=True),
    sa.Column("run_id", sa.ForeignKey("runs.id"), unique=True),  # its latest
    sa.Column("web_client_id", sa.Text),
    sa.Column("mobile_client_id", sa.Text),
    auto_timestamp("created_at"),
    optional_timestamp("activated_at"),
    optional_timestamp("released_at"),  # nothing of it is left, and its subdomain is free again
    # False for a tenant from before the inventory, until its first check has taken stock.
    required("has_inventory", sa.Boolean, server_default=sa.true()),
    sa.Column("language", sa.Text),
    required("own_fields", JSONB, server_default="{}"),
    optional_timestamp("suspended_at"),
    required("revision", sa.Integer, server_default="0"),  # of its latest event
    # With the order's values, these hold the tenant's `Spec`.
    required("stage", sa.Text, server_default=Stage.PROVISIONING),
    required("origin", sa.Text),
    required("database_source", sa.Text),
    sa.Column("existing_database", sa.Text),
    required("database_prefix", sa.Text, server_default="erp_"),
    required("parts", JSONB),
    sa.Column("provision_version", sa.Integer),
    required("facts", JSONB, server_default="{}"),
    required("overrides", JSONB, server_default="[]"),
    sa.Column("sso", JSONB(none_as_null=True)),
    required("domains", JSONB, server_default="[]"),
    sa.Column("cell", sa.Text, server_default="main"),  # while it awaits room, the one that its order names, if any
    required("awaits_room", sa.Boolean, server_default=sa.false()),
    sa.Column("sandbox_of", sa.ForeignKey("tenants.id")),
    optional_timestamp("expires_at"),  # of a sandbox
    optional_timestamp("trial_ends_at"),  # null once the trial has been converted
    # Equal to `suspended_at` for as long as a suspension that billing caused lasts. No other run has to clear it.
    optional_timestamp("billing_suspended_at"),
    optional_timestamp("billing_due_at"),  # when a worker next looks at its trial or subscription, if it has one
    required("billing_done", ARRAY(sa.Text), server_default="{}"),  # the due actions that have been taken
    sa.Index("tenants_on_trial", "trial_ends_at", postgresql_where=sa.text("trial_ends_at IS NOT NULL")),
    sa.Index("tenants_billing_due", "billing_due_at", postgresql_where=sa.text("billing_due_at IS NOT NULL")),
    sa.Index(
        "tenants_expiring", "expires_at", postgresql_where=sa.text("expires_at IS NOT NULL AND released_at IS NULL")
    ),
    sa.Index("tenants_sandboxes", "sandbox_of", postgresql_where=sa.text("sandbox_of IS NOT NULL")),
    sa.Index("tenants_placed", "cell", postgresql_where=sa.text("released_at IS NULL AND NOT awaits_room")),
    sa.Index("tenants_waiting", "created_at", postgresql_where=sa.text("released_at IS NULL AND awaits_room")),
    sa.Index(None, "stage", "run_id"),
    sa.Index("tenants_one_live", "subdomain", unique=True, postgresql_where=sa.text("released_at IS NULL")),
    sa.Index("tenants_one_database", "existing_database", unique=True, postgresql_where=sa.text("released_at IS NULL")),
    sa.Index(None, "subdomain", "created_at"),
    sa.Index("tenants_as_ordered", "created_at", "id"),
    sa.Index("tenants_by_domain", "domains", postgresql_using="gin"),
    one_of("stage", Stage),
    one_of("origin", Origin),
    one_of("database_source", DatabaseSource),
    one_of("payment", ["offline", "online"]),
)

inventory = sa.Table(
    "inventory",
    metadata,
    sa.Column("tenant_id", sa.ForeignKey("tenants.id"), primary_key=True),
    sa.Column("key", sa.Text, primary_key=True),
    required("what", sa.Text),
    sa.Column("id", sa.Text, index=True),  # in the other system
    required("applied", JSONB),
    required("step", sa.Text),
    auto_timestamp("updated_at"),
)

# Not a sequence, which would leave gaps.
counters = sa.Table("counters", metadata, sa.Column("name", sa.Text, primary_key=True), required("value", sa.Integer))

invoices = sa.Table(
    "invoices",
    metadata,
    sa.Column("number", sa.Text, primary_key=True),
    required("tenant_id", sa.ForeignKey("tenants.id"), index=True),
    required("checkout_id", sa.Uuid, unique=True),
    sa.Column("run_id", sa.ForeignKey("runs.id")),  # of the change that issued it; none for the order's
    required("owner_id", sa.ForeignKey("owners.id"), index=True),
    required("billed_to", sa.Text),
    required("currency", sa.Text),
    required("vat_percent", sa.Numeric(5, 2)),
    auto_timestamp("issued_at"),
    optional_timestamp("voided_at"),
    sa.Column("credit_note", sa.Text, unique=True),
    optional_timestamp("credited_at"),
    sa.Index(None, "issued_at", "number"),
    sa.Index(None, "voided_at", postgresql_where=sa.text("voided_at IS NOT NULL")),
    sa.CheckConstraint("voided_at IS NULL OR credit_note IS NULL", name="void_or_credited"),
)

invoice_lines = sa.Table(
    "invoice_lines",
    metadata,
    sa.Column("invoice", sa.ForeignKey("invoices.number"), primary_key=True),
    sa.Column("position", sa.Integer, primary_key=True, autoincrement=False),
    required("description", sa.Text),
    required("net", _Money),
    required("vat", _Money),
)

subscriptions = sa.Table(
    "subscriptions",
    metadata,
    serial(),
    required("tenant_id", sa.ForeignKey("tenants.id")),
    required("package", sa.Text),
    auto_timestamp("started_at"),
    optional_timestamp("cancelled_at"),
    sa.Index("subscriptions_one_running", "tenant_id", unique=True, postgresql_where=sa.text("cancelled_at IS NULL")),
)

payments = sa.Table(
    "payments",
    metadata,
    serial(),
    required("tenant_id", sa.ForeignKey("tenants.id"), index=True),
    required("checkout_id", sa.Uuid, index=True),  # which can be paid before its invoice is issued
    required("status", sa.Text, index=True),
    required("is_in_full", sa.Boolean, server_default=sa.true()),  # false for another amount than was due
    required("source", sa.Text),  # "webhook", or who marked it as paid
    sa.Column("amount", _Money),
    sa.Column("currency", sa.Text),
    required("note", sa.Text),
    required("times", sa.Integer, server_default="1"),  # like refusals are counted, not piled up
    sa.Column("reference", sa.Text),  # the notice's `webhook-id`, which a repeat has too
    auto_timestamp("at"),
    sa.Index("payments_paid_once", "checkout_id", unique=True, postgresql_where=sa.text("status = 'accepted'")),
    sa.Index(
        "payments_refused_once", "checkout_id", "note", unique=True, postgresql_where=sa.text("status = 'refused'")
    ),
    sa.UniqueConstraint("tenant_id", "reference"),
    one_of("status", ["accepted", "refund_due", "refunded", "refused", "duplicate"]),
)

# A subscription that a payment provider runs. Its events can arrive before it is known whose it is.
provider_subscriptions = sa.Table(
    "provider_subscriptions",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("tenant_id", sa.ForeignKey("tenants.id"), index=True),
    auto_timestamp("seen_at"),
    optional_timestamp("checkout_at"),  # when the checkout that began it was reported
    required("checkout_paid", sa.Boolean, server_default=sa.false()),
)

subscription_events = sa.Table(
    "subscription_events",
    metadata,
    sa.Column("subscription_id", sa.ForeignKey("provider_subscriptions.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("id", sa.Text, primary_key=True),  # the provider's
    required("at", sa.DateTime(timezone=True)),  # by the provider's clock
    required("status", sa.Text),
    sa.Column("previous_status", sa.Text),
)

# Orders from the company's website. Each becomes a tenant when its buyer confirms their address.
signups = sa.Table(
    "signups",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),  # which its tenant gets too
    required("subdomain", sa.Text, index=True),
    required("fields", JSONB),
    required("trial", sa.Text),  # as the order asked for it
    required("placed_by", sa.Text),
    auto_timestamp("created_at"),
    required("state", sa.Text, server_default="unconfirmed"),
    sa.Column("tenant_id", sa.ForeignKey("tenants.id")),
    optional_timestamp("mailed_at"),
    sa.Column("mail_error", sa.Text),
    sa.Index(None, "created_at", "id"),
    one_of("state", ["unconfirmed", "confirmed", "unavailable"]),
)

uploads = sa.Table(
    "uploads",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.func.gen_random_uuid()),
    required("name", sa.Text),
    required("data", sa.LargeBinary),
    auto_timestamp("created_at"),
)

drift_checks = sa.Table(
    "drift_checks",
    metadata,
    sa.Column("tenant_id", sa.ForeignKey("tenants.id"), primary_key=True),
    required("state", sa.Text, server_default="unchecked"),
    required("differences", JSONB, server_default="[]"),
    sa.Column("error", sa.Text),
    sa.Column("blueprint", sa.Text),  # the digest of the one that it was checked against
    sa.Column("version", sa.Text),  # of the latest blueprint of which it was found to lack nothing
    auto_timestamp("created_at"),
    optional_timestamp("checked_at"),
    required("due_at", sa.DateTime(timezone=True), index=True),
    required("deferred", JSONB, server_default="[]"),  # as in `Plan`
    required("withdrawn", JSONB, server_default="[]"),
    required("shielded", JSONB, server_default="[]"),
    sa.Column("warning", sa.Text),  # the last one that was alerted, on a certificate
    required("resolved", ARRAY(sa.Text), server_default="{}"),  # the withdrawn migrations that a person has dealt with
    sa.Index(None, "state", "created_at", "tenant_id"),
    one_of("state", ["unchecked", "current", "behind", "for_a_person", "unreadable"]),
)

backups = sa.Table(
    "backups",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    required("tenant_id", sa.ForeignKey("tenants.id")),
    required("run_id", sa.ForeignKey("runs.id")),
    required("kind", sa.Text),
    required("state", sa.Text, server_default="writing"),
    auto_timestamp("taken_at"),
    required("bytes", sa.BigInteger, server_default="0"),
    required("parts", JSONB, server_default="[]"),
    required("is_complete", sa.Boolean, server_default=sa.false()),
    required("has_credentials", sa.Boolean, server_default=sa.false()),
    sa.Index(None, "tenant_id", "taken_at"),
    sa.Index(None, "state", "taken_at"),
    one_of("state", ["writing", "good", "damaged", "discarded"]),
)

backup_schedules = sa.Table(
    "backup_schedules",
    metadata,
    sa.Column("tenant_id", sa.ForeignKey("tenants.id"), primary_key=True),
    auto_timestamp("since"),
    required("was_alerted", sa.Boolean, server_default=sa.false()),  # that its backup is late
)

approvals = sa.Table(
    "approvals",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.func.gen_random_uuid()),
    required("operation", sa.Text),
    required("title", sa.Text),
    sa.Column("tenant_id", sa.ForeignKey("tenants.id")),
    sa.Column("tenant_revision", sa.Integer),
    required("permissions", sa.ARRAY(sa.Text)),
    sa.Column("input", sa.Text),  # encrypted, and kept only while the request is pending
    required("preview_id", sa.Text),
    required("preview", JSONB),
    required("requested_by", sa.Text),
    required("identities", sa.ARRAY(sa.Text)),  # of the requester
    required("reason", sa.Text),
    auto_timestamp("created_at"),
    required("status", sa.Text, server_default="pending"),
    sa.Column("decided_by", sa.Text),
    optional_timestamp("decided_at"),
    required("note", sa.Text, server_default=""),
    sa.Column("run_id", sa.Uuid),
    sa.Column("batch_id", sa.Uuid),
    sa.Index(None, "created_at", "id"),
    sa.Index("approvals_pending", "created_at", postgresql_where=sa.text("status = 'pending'")),
    one_of("status", ["pending", "approved", "rejected", "lapsed"]),
)

migrated_users = sa.Table(
    "migrated_users",
    metadata,
    sa.Column("tenant_id", sa.ForeignKey("tenants.id"), primary_key=True),
    sa.Column("erp_id", sa.Text, primary_key=True),
    sa.Column("old_id", sa.Text),
    sa.Column("new_id", sa.Text),
    sa.Column("email", sa.Text),
    required("name", sa.Text),
    required("groups", JSONB),
    required("is_admin", sa.Boolean),
    required("enabled", sa.Boolean),
    required("announced", sa.Boolean, server_default=sa.false()),
    required("rewritten", sa.Boolean, server_default=sa.false()),
    sa.Column("invited_by", sa.ForeignKey("runs.id")),
    sa.Column("not_invited", sa.Text),  # why that run mailed no link
    # For each column that named the user: how it spelled the old id, and in how many rows.
    required("mentions", JSONB, server_default="{}"),
)
