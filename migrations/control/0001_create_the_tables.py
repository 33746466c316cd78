"""Create the tables"""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "api_tokens",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("hash", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("roles", sa.ARRAY(sa.Text()), nullable=False),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("revoked_at", sa.DateTime(timezone=True), nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("api_tokens_pkey")),
        sa.UniqueConstraint("hash", name=op.f("api_tokens_hash_key")),
    )
    op.create_table(
        "batches",
        sa.Column("id", sa.Uuid(), server_default=sa.text("gen_random_uuid()"), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("title", sa.Text(), nullable=False),
        sa.Column("actor", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("trial", sa.Integer(), nullable=False),
        sa.Column("stopped", sa.Text(), nullable=True),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("finished_at", sa.DateTime(timezone=True), nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("batches_pkey")),
    )
    op.create_index(op.f("batches_created_at_id_idx"), "batches", ["created_at", "id"], unique=False)
    op.create_index(
        "batches_open", "batches", ["created_at"], unique=False, postgresql_where=sa.text("finished_at IS NULL")
    )
    op.create_table(
        "breakers",
        sa.Column("dependency", sa.Text(), nullable=False),
        sa.Column("cause", sa.Text(), nullable=False),
        sa.Column("opened_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False),
        sa.Column("probed_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False),
        sa.PrimaryKeyConstraint("dependency", name=op.f("breakers_pkey")),
    )
    op.create_table(
        "causes",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("title", sa.Text(), nullable=False),
        sa.Column("remedy", sa.Text(), nullable=False),
        sa.Column("note", sa.Text(), server_default="", nullable=False),
        sa.Column(
            "first_seen", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("last_seen", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("causes_pkey")),
    )
    op.create_index(op.f("causes_last_seen_idx"), "causes", ["last_seen"], unique=False)
    op.create_table(
        "counters",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("value", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("name", name=op.f("counters_pkey")),
    )
    op.create_table(
        "definitions",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("document", postgresql.JSONB(astext_type=sa.Text()), nullable=False),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("definitions_pkey")),
        sa.UniqueConstraint("name", "version", name=op.f("definitions_name_version_key")),
    )
    op.create_table(
        "login_links",
        sa.Column("hash", sa.Text(), nullable=False),
        sa.Column("expires_at", sa.DateTime(timezone=True), nullable=False),
        sa.PrimaryKeyConstraint("hash", name=op.f("login_links_pkey")),
    )
    op.create_table(
        "mails",
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("recipient", sa.Text(), nullable=False),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("sent_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False),
        sa.PrimaryKeyConstraint("key", name=op.f("mails_pkey")),
    )
    op.create_table(
        "owners",
        sa.Column("id", sa.Uuid(), server_default=sa.text("gen_random_uuid()"), nullable=False),
        sa.Column("email", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("phone", sa.Text(), nullable=True),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("owners_pkey")),
        sa.UniqueConstraint("email", name=op.f("owners_email_key")),
    )
    op.create_table(
        "runs",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("saga", sa.Text(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("parent_id", sa.Uuid(), nullable=True),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("step", sa.Text(), nullable=False),
        sa.Column("steps", sa.JSON(), nullable=False),
        sa.Column("state", postgresql.JSONB(astext_type=sa.Text()), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("fence", sa.Integer(), nullable=False),
        sa.Column("due_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("signals", postgresql.JSONB(astext_type=sa.Text()), nullable=False),
        sa.Column("spent", sa.Double(), nullable=False),
        sa.Column("idle", sa.Double(), nullable=False),
        sa.Column("pruned", sa.Boolean(), nullable=False),
        sa.Column("held", sa.Boolean(), nullable=False),
        sa.Column("blocked_on", sa.Text(), nullable=True),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column(
            "updated_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("finished_at", sa.DateTime(timezone=True), nullable=True),
        sa.CheckConstraint(
            "(finished_at IS NOT NULL) = (status IN ('completed', 'compensated', 'abandoned'))",
            name=op.f("runs_finished_is_final"),
        ),
        sa.CheckConstraint(
            "due_at IS NOT NULL OR status NOT IN ('pending', 'running', 'retrying', 'waiting', 'compensating')",
            name=op.f("runs_never_forgotten"),
        ),
        sa.CheckConstraint(
            "status IN ('pending', 'running', 'retrying', 'waiting', 'paused', 'failed', 'compensating', 'compensation_failed', 'completed', 'compensated', 'abandoned')",
            name=op.f("runs_status_known"),
        ),
        sa.CheckConstraint("NOT held OR due_at IS NOT NULL", name=op.f("runs_held_has_a_lease")),
        sa.ForeignKeyConstraint(["parent_id"], ["runs.id"], name=op.f("runs_parent_id_fkey")),
        sa.PrimaryKeyConstraint("id", name=op.f("runs_pkey")),
        sa.UniqueConstraint("saga", "key", name=op.f("runs_saga_key_key")),
    )
    op.create_index(
        op.f("runs_blocked_on_idx"),
        "runs",
        ["blocked_on"],
        unique=False,
        postgresql_where=sa.text("blocked_on IS NOT NULL"),
    )
    op.create_index(op.f("runs_created_at_id_idx"), "runs", ["created_at", "id"], unique=False)
    op.create_index(
        op.f("runs_due_at_idx"), "runs", ["due_at"], unique=False, postgresql_where=sa.text("due_at IS NOT NULL")
    )
    op.create_index(op.f("runs_parent_id_idx"), "runs", ["parent_id"], unique=False)
    op.create_index(op.f("runs_saga_created_at_id_idx"), "runs", ["saga", "created_at", "id"], unique=False)
    op.create_index(op.f("runs_status_created_at_id_idx"), "runs", ["status", "created_at", "id"], unique=False)
    op.create_index(
        "runs_to_prune",
        "runs",
        ["finished_at"],
        unique=False,
        postgresql_where=sa.text("finished_at IS NOT NULL AND NOT pruned"),
    )
    op.create_table(
        "sessions",
        sa.Column("hash", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("roles", sa.ARRAY(sa.Text()), nullable=False),
        sa.Column("refresh_token", sa.Text(), nullable=True),
        sa.Column(
            "checked_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("expires_at", sa.DateTime(timezone=True), nullable=False),
        sa.PrimaryKeyConstraint("hash", name=op.f("sessions_pkey")),
    )
    op.create_table(
        "tallies",
        sa.Column("at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False),
        sa.Column("saga", sa.Text(), nullable=False),
        sa.Column("before", sa.Text(), nullable=True),
        sa.Column("after", sa.Text(), nullable=False),
        sa.Column("times", sa.BigInteger(), server_default="1", nullable=False),
    )
    op.create_table(
        "uploads",
        sa.Column("id", sa.Uuid(), server_default=sa.text("gen_random_uuid()"), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("data", sa.LargeBinary(), nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("uploads_pkey")),
    )
    op.create_table(
        "workers",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("definitions", postgresql.JSONB(astext_type=sa.Text()), nullable=False),
        sa.Column("health", postgresql.JSONB(astext_type=sa.Text()), nullable=False),
        sa.Column("seen_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("workers_pkey")),
    )
    op.create_table(
        "attempts",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("run_id", sa.Uuid(), nullable=False),
        sa.Column("step", sa.Text(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column(
            "started_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("finished_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("ending", sa.Text(), nullable=True),
        sa.Column("error", postgresql.JSONB(none_as_null=True, astext_type=sa.Text()), nullable=True),
        sa.Column("given", postgresql.JSONB(astext_type=sa.Text()), server_default="{}", nullable=False),
        sa.Column("made", postgresql.JSONB(astext_type=sa.Text()), server_default="{}", nullable=False),
        sa.Column("summary", postgresql.JSONB(astext_type=sa.Text()), server_default="[]", nullable=False),
        sa.CheckConstraint("action IN ('do', 'undo')", name=op.f("attempts_action_known")),
        sa.CheckConstraint(
            "ending IN ('succeeded', 'skipped', 'failed', 'exhausted', 'outage', 'released', 'lost', 'cancelled')",
            name=op.f("attempts_ending_known"),
        ),
        sa.CheckConstraint("(finished_at IS NULL) = (ending IS NULL)", name=op.f("attempts_finished_has_an_ending")),
        sa.ForeignKeyConstraint(["run_id"], ["runs.id"], name=op.f("attempts_run_id_fkey")),
        sa.PrimaryKeyConstraint("id", name=op.f("attempts_pkey")),
    )
    op.create_index(
        "attempts_one_open",
        "attempts",
        ["run_id", "step"],
        unique=True,
        postgresql_where=sa.text("finished_at IS NULL"),
    )
    op.create_index(op.f("attempts_run_id_idx"), "attempts", ["run_id"], unique=False)
    op.create_table(
        "audit",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False),
        sa.Column("actor", sa.Text(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("run_id", sa.Uuid(), nullable=True),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("detail", postgresql.JSONB(astext_type=sa.Text()), nullable=False),
        sa.Column("words", postgresql.TSVECTOR(), nullable=False),
        sa.ForeignKeyConstraint(["run_id"], ["runs.id"], name=op.f("audit_run_id_fkey")),
        sa.PrimaryKeyConstraint("id", name=op.f("audit_pkey")),
    )
    op.create_index(op.f("audit_at_id_idx"), "audit", ["at", "id"], unique=False)
    op.create_index(op.f("audit_run_id_idx"), "audit", ["run_id"], unique=False)
    op.create_index(
        op.f("audit_words_idx"),
        "audit",
        ["words"],
        unique=False,
        postgresql_using="gin",
        postgresql_with={"fastupdate": "off"},
    )
    op.create_table(
        "batch_items",
        sa.Column("batch_id", sa.Uuid(), nullable=False),
        sa.Column("position", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("label", sa.Text(), nullable=False),
        sa.Column("payload", postgresql.JSONB(astext_type=sa.Text()), nullable=False),
        sa.Column("state", sa.Text(), server_default="queued", nullable=False),
        sa.Column("note", sa.Text(), server_default="", nullable=False),
        sa.Column("run_id", sa.Uuid(), nullable=True),
        sa.CheckConstraint(
            "state IN ('queued', 'started', 'done', 'refused', 'cancelled')", name=op.f("batch_items_state_known")
        ),
        sa.ForeignKeyConstraint(["batch_id"], ["batches.id"], name=op.f("batch_items_batch_id_fkey")),
        sa.ForeignKeyConstraint(["run_id"], ["runs.id"], name=op.f("batch_items_run_id_fkey")),
        sa.PrimaryKeyConstraint("batch_id", "position", name=op.f("batch_items_pkey")),
    )
    op.create_index(
        op.f("batch_items_batch_id_state_position_idx"), "batch_items", ["batch_id", "state", "position"], unique=False
    )
    op.create_table(
        "failures",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("cause_id", sa.Text(), nullable=False),
        sa.Column("run_id", sa.Uuid(), nullable=False),
        sa.Column("step", sa.Text(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("failed_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False),
        sa.Column("outcome", sa.Text(), nullable=True),
        sa.ForeignKeyConstraint(["cause_id"], ["causes.id"], name=op.f("failures_cause_id_fkey")),
        sa.ForeignKeyConstraint(["run_id"], ["runs.id"], name=op.f("failures_run_id_fkey")),
        sa.PrimaryKeyConstraint("id", name=op.f("failures_pkey")),
    )
    op.create_index(
        op.f("failures_cause_id_failed_at_id_idx"), "failures", ["cause_id", "failed_at", "id"], unique=False
    )
    op.create_index(
        "failures_one_open", "failures", ["run_id", "step"], unique=True, postgresql_where=sa.text("outcome IS NULL")
    )
    op.create_index(
        "failures_open",
        "failures",
        ["cause_id", "failed_at", "id"],
        unique=False,
        postgresql_where=sa.text("outcome IS NULL"),
    )
    op.create_index(op.f("failures_run_id_idx"), "failures", ["run_id"], unique=False)
    op.create_table(
        "inbox",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("topic", sa.Text(), nullable=False),
        sa.Column("body", sa.Text(), nullable=False),
        sa.Column("run_id", sa.Uuid(), nullable=True),
        sa.Column(
            "received_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("status", sa.Text(), server_default="handled", nullable=False),
        sa.Column("result", sa.Text(), server_default="", nullable=False),
        sa.Column("words", postgresql.TSVECTOR(), nullable=False),
        sa.CheckConstraint("status IN ('handled', 'ignored', 'set_aside')", name=op.f("inbox_status_known")),
        sa.ForeignKeyConstraint(["run_id"], ["runs.id"], name=op.f("inbox_run_id_fkey")),
        sa.PrimaryKeyConstraint("id", name=op.f("inbox_pkey")),
    )
    op.create_index(op.f("inbox_received_at_id_idx"), "inbox", ["received_at", "id"], unique=False)
    op.create_index(op.f("inbox_run_id_idx"), "inbox", ["run_id"], unique=False)
    op.create_index(
        "inbox_set_aside",
        "inbox",
        ["received_at", "id"],
        unique=False,
        postgresql_where=sa.text("status = 'set_aside'"),
    )
    op.create_index(
        op.f("inbox_words_idx"),
        "inbox",
        ["words"],
        unique=False,
        postgresql_using="gin",
        postgresql_with={"fastupdate": "off"},
    )
    op.create_table(
        "outbox",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("topic", sa.Text(), nullable=False),
        sa.Column("payload", postgresql.JSONB(astext_type=sa.Text()), nullable=False),
        sa.Column("run_id", sa.Uuid(), nullable=True),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("outside", sa.Boolean(), server_default=sa.text("false"), nullable=False),
        sa.Column("due_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False),
        sa.Column("tries", sa.Integer(), server_default="0", nullable=False),
        sa.Column("error", sa.Text(), nullable=True),
        sa.Column("delivered_at", sa.DateTime(timezone=True), nullable=True),
        sa.ForeignKeyConstraint(["run_id"], ["runs.id"], name=op.f("outbox_run_id_fkey")),
        sa.PrimaryKeyConstraint("id", name=op.f("outbox_pkey")),
    )
    op.create_index(op.f("outbox_created_at_id_idx"), "outbox", ["created_at", "id"], unique=False)
    op.create_index(
        op.f("outbox_due_at_idx"), "outbox", ["due_at"], unique=False, postgresql_where=sa.text("delivered_at IS NULL")
    )
    op.create_index(op.f("outbox_run_id_idx"), "outbox", ["run_id"], unique=False)
    op.create_table(
        "run_words",
        sa.Column("run_id", sa.Uuid(), nullable=False),
        sa.Column("words", postgresql.TSVECTOR(), nullable=False),
        sa.ForeignKeyConstraint(["run_id"], ["runs.id"], name=op.f("run_words_run_id_fkey")),
        sa.PrimaryKeyConstraint("run_id", name=op.f("run_words_pkey")),
    )
    op.create_index(
        op.f("run_words_words_idx"),
        "run_words",
        ["words"],
        unique=False,
        postgresql_using="gin",
        postgresql_with={"fastupdate": "off"},
    )
    op.create_table(
        "tenants",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("subdomain", sa.Text(), nullable=False),
        sa.Column("company_name_en", sa.Text(), nullable=False),
        sa.Column("company_name_ar", sa.Text(), nullable=True),
        sa.Column("branch_name_en", sa.Text(), nullable=True),
        sa.Column("branch_name_ar", sa.Text(), nullable=True),
        sa.Column("owner_name", sa.Text(), nullable=False),
        sa.Column("owner_email", sa.Text(), nullable=False),
        sa.Column("phone", sa.Text(), nullable=True),
        sa.Column("package", sa.Text(), nullable=True),
        sa.Column("payment", sa.Text(), nullable=False),
        sa.Column("checkout_id", sa.Uuid(), nullable=False),
        sa.Column("owner_id", sa.Uuid(), nullable=True),
        sa.Column("run_id", sa.Uuid(), nullable=True),
        sa.Column("legacy_database", sa.Text(), nullable=True),
        sa.Column("web_client_id", sa.Text(), nullable=True),
        sa.Column("mobile_client_id", sa.Text(), nullable=True),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("activated_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("released_at", sa.DateTime(timezone=True), nullable=True),
        sa.CheckConstraint("payment IN ('offline', 'online')", name=op.f("tenants_payment_known")),
        sa.ForeignKeyConstraint(["owner_id"], ["owners.id"], name=op.f("tenants_owner_id_fkey")),
        sa.ForeignKeyConstraint(["run_id"], ["runs.id"], name=op.f("tenants_run_id_fkey")),
        sa.PrimaryKeyConstraint("id", name=op.f("tenants_pkey")),
        sa.UniqueConstraint("checkout_id", name=op.f("tenants_checkout_id_key")),
        sa.UniqueConstraint("run_id", name=op.f("tenants_run_id_key")),
    )
    op.create_index(
        "tenants_one_database",
        "tenants",
        ["legacy_database"],
        unique=True,
        postgresql_where=sa.text("released_at IS NULL"),
    )
    op.create_index(
        "tenants_one_live", "tenants", ["subdomain"], unique=True, postgresql_where=sa.text("released_at IS NULL")
    )
    op.create_index(op.f("tenants_owner_id_idx"), "tenants", ["owner_id"], unique=False)
    op.create_index(op.f("tenants_subdomain_created_at_idx"), "tenants", ["subdomain", "created_at"], unique=False)
    op.create_table(
        "access_requests",
        sa.Column("id", sa.Uuid(), server_default=sa.text("gen_random_uuid()"), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("tenant_id", sa.Uuid(), nullable=False),
        sa.Column("subdomain", sa.Text(), nullable=False),
        sa.Column("requester", sa.Text(), nullable=False),
        sa.Column("requester_email", sa.Text(), nullable=False),
        sa.Column("user_email", sa.Text(), nullable=False),
        sa.Column("user_name", sa.Text(), nullable=False),
        sa.Column("role", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("ends_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("due_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.CheckConstraint(
            "status IN ('PENDING', 'APPROVAL_REQUESTED', 'APPROVED', 'REJECTED', 'PROVISIONED', 'GRANTED', 'COMPENSATING', 'CANCELLED')",
            name=op.f("access_requests_status_known"),
        ),
        sa.ForeignKeyConstraint(["tenant_id"], ["tenants.id"], name=op.f("access_requests_tenant_id_fkey")),
        sa.PrimaryKeyConstraint("id", name=op.f("access_requests_pkey")),
    )
    op.create_index(op.f("access_requests_created_at_id_idx"), "access_requests", ["created_at", "id"], unique=False)
    op.create_index(
        op.f("access_requests_due_at_idx"),
        "access_requests",
        ["due_at"],
        unique=False,
        postgresql_where=sa.text("due_at IS NOT NULL"),
    )
    op.create_index(
        "access_requests_one_live",
        "access_requests",
        ["tenant_id", "kind", "user_email", "role"],
        unique=True,
        postgresql_where=sa.text("status NOT IN ('REJECTED', 'CANCELLED')"),
    )
    op.create_index(
        op.f("access_requests_status_created_at_id_idx"),
        "access_requests",
        ["status", "created_at", "id"],
        unique=False,
    )
    op.create_table(
        "drift_checks",
        sa.Column("tenant_id", sa.Uuid(), nullable=False),
        sa.Column("state", sa.Text(), server_default="unchecked", nullable=False),
        sa.Column("differences", postgresql.JSONB(astext_type=sa.Text()), server_default="[]", nullable=False),
        sa.Column("error", sa.Text(), nullable=True),
        sa.Column("blueprint", sa.Text(), nullable=True),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("checked_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("due_at", sa.DateTime(timezone=True), nullable=False),
        sa.CheckConstraint(
            "state IN ('unchecked', 'current', 'behind', 'unreadable')", name=op.f("drift_checks_state_known")
        ),
        sa.ForeignKeyConstraint(["tenant_id"], ["tenants.id"], name=op.f("drift_checks_tenant_id_fkey")),
        sa.PrimaryKeyConstraint("tenant_id", name=op.f("drift_checks_pkey")),
    )
    op.create_index(op.f("drift_checks_due_at_idx"), "drift_checks", ["due_at"], unique=False)
    op.create_index(
        op.f("drift_checks_state_created_at_tenant_id_idx"),
        "drift_checks",
        ["state", "created_at", "tenant_id"],
        unique=False,
    )
    op.create_table(
        "invoices",
        sa.Column("number", sa.Text(), nullable=False),
        sa.Column("tenant_id", sa.Uuid(), nullable=False),
        sa.Column("owner_id", sa.Uuid(), nullable=False),
        sa.Column("billed_to", sa.Text(), nullable=False),
        sa.Column("currency", sa.Text(), nullable=False),
        sa.Column("vat_percent", sa.Numeric(precision=5, scale=2), nullable=False),
        sa.Column("issued_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False),
        sa.Column("voided_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("credit_note", sa.Text(), nullable=True),
        sa.Column("credited_at", sa.DateTime(timezone=True), nullable=True),
        sa.CheckConstraint("voided_at IS NULL OR credit_note IS NULL", name=op.f("invoices_void_or_credited")),
        sa.ForeignKeyConstraint(["owner_id"], ["owners.id"], name=op.f("invoices_owner_id_fkey")),
        sa.ForeignKeyConstraint(["tenant_id"], ["tenants.id"], name=op.f("invoices_tenant_id_fkey")),
        sa.PrimaryKeyConstraint("number", name=op.f("invoices_pkey")),
        sa.UniqueConstraint("credit_note", name=op.f("invoices_credit_note_key")),
        sa.UniqueConstraint("tenant_id", name=op.f("invoices_tenant_id_key")),
    )
    op.create_index(op.f("invoices_issued_at_number_idx"), "invoices", ["issued_at", "number"], unique=False)
    op.create_index(op.f("invoices_owner_id_idx"), "invoices", ["owner_id"], unique=False)
    op.create_index(
        op.f("invoices_voided_at_idx"),
        "invoices",
        ["voided_at"],
        unique=False,
        postgresql_where=sa.text("voided_at IS NOT NULL"),
    )
    op.create_table(
        "migrated_users",
        sa.Column("tenant_id", sa.Uuid(), nullable=False),
        sa.Column("erp_id", sa.Text(), nullable=False),
        sa.Column("old_id", sa.Text(), nullable=True),
        sa.Column("new_id", sa.Text(), nullable=True),
        sa.Column("email", sa.Text(), nullable=True),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("groups", postgresql.JSONB(astext_type=sa.Text()), nullable=False),
        sa.Column("is_admin", sa.Boolean(), nullable=False),
        sa.Column("enabled", sa.Boolean(), nullable=False),
        sa.Column("announced", sa.Boolean(), server_default=sa.text("false"), nullable=False),
        sa.Column("rewritten", sa.Boolean(), server_default=sa.text("false"), nullable=False),
        sa.Column("invited_by", sa.Uuid(), nullable=True),
        sa.ForeignKeyConstraint(["invited_by"], ["runs.id"], name=op.f("migrated_users_invited_by_fkey")),
        sa.ForeignKeyConstraint(["tenant_id"], ["tenants.id"], name=op.f("migrated_users_tenant_id_fkey")),
        sa.PrimaryKeyConstraint("tenant_id", "erp_id", name=op.f("migrated_users_pkey")),
    )
    op.create_table(
        "payments",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("tenant_id", sa.Uuid(), nullable=False),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("source", sa.Text(), nullable=False),
        sa.Column("amount", sa.Numeric(precision=15, scale=3), nullable=True),
        sa.Column("currency", sa.Text(), nullable=True),
        sa.Column("note", sa.Text(), nullable=False),
        sa.Column("times", sa.Integer(), server_default="1", nullable=False),
        sa.Column("at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False),
        sa.CheckConstraint("status IN ('accepted', 'refund_due', 'refused')", name=op.f("payments_status_known")),
        sa.ForeignKeyConstraint(["tenant_id"], ["tenants.id"], name=op.f("payments_tenant_id_fkey")),
        sa.PrimaryKeyConstraint("id", name=op.f("payments_pkey")),
        sa.UniqueConstraint("tenant_id", "status", "note", name=op.f("payments_tenant_id_status_note_key")),
    )
    op.create_index(
        "payments_paid_once", "payments", ["tenant_id"], unique=True, postgresql_where=sa.text("status <> 'refused'")
    )
    op.create_index(op.f("payments_status_idx"), "payments", ["status"], unique=False)
    op.create_index(op.f("payments_tenant_id_idx"), "payments", ["tenant_id"], unique=False)
    op.create_table(
        "subscriptions",
        sa.Column("tenant_id", sa.Uuid(), nullable=False),
        sa.Column("package", sa.Text(), nullable=False),
        sa.Column(
            "started_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("cancelled_at", sa.DateTime(timezone=True), nullable=True),
        sa.ForeignKeyConstraint(["tenant_id"], ["tenants.id"], name=op.f("subscriptions_tenant_id_fkey")),
        sa.PrimaryKeyConstraint("tenant_id", name=op.f("subscriptions_pkey")),
    )
    op.create_table(
        "access_events",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("request_id", sa.Uuid(), nullable=False),
        sa.Column("happening", sa.Text(), nullable=False),
        sa.Column("source", sa.Text(), nullable=False),
        sa.Column("actor", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False),
        sa.ForeignKeyConstraint(["request_id"], ["access_requests.id"], name=op.f("access_events_request_id_fkey")),
        sa.PrimaryKeyConstraint("id", name=op.f("access_events_pkey")),
        sa.UniqueConstraint("request_id", "happening", name=op.f("access_events_request_id_happening_key")),
    )
    op.create_table(
        "invoice_lines",
        sa.Column("invoice", sa.Text(), nullable=False),
        sa.Column("position", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("description", sa.Text(), nullable=False),
        sa.Column("net", sa.Numeric(precision=15, scale=3), nullable=False),
        sa.Column("vat", sa.Numeric(precision=15, scale=3), nullable=False),
        sa.ForeignKeyConstraint(["invoice"], ["invoices.number"], name=op.f("invoice_lines_invoice_fkey")),
        sa.PrimaryKeyConstraint("invoice", "position", name=op.f("invoice_lines_pkey")),
    )
