"""The engine's tables. Its invariants are CHECK constraints."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB, TSVECTOR

from app.database.schema import auto_timestamp, metadata, one_of, optional_timestamp, required, serial
from app.saga.status import Direction, Ending, RunStatus

_Optional = JSONB(none_as_null=True)

runs = sa.Table(
    "runs",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    required("saga", sa.Text),
    required("version", sa.Integer),
    required("key", sa.Text),
    required("subject", sa.Text),
    sa.Column("parent_id", sa.ForeignKey("runs.id"), index=True),
    required("status", sa.Text),
    required("step", sa.Text),
    required("steps", sa.JSON),  # not JSONB, which would lose the steps' order
    required("state", JSONB),
    required("revision", sa.Integer),
    required("fence", sa.Integer),
    optional_timestamp("due_at"),
    required("signals", JSONB),
    required("spent", sa.Double),
    required("idle", sa.Double),
    required("pruned", sa.Boolean),
    # Derived from `steps`, for queries.
    required("held", sa.Boolean),
    sa.Column("blocked_on", sa.Text),
    auto_timestamp("created_at"),
    auto_timestamp("updated_at"),
    optional_timestamp("finished_at"),
    sa.Column("tenant_id", sa.Uuid),
    sa.UniqueConstraint("saga", "key"),
    sa.Index(None, "tenant_id", "created_at", "id", postgresql_where=sa.text("tenant_id IS NOT NULL")),
    sa.Index(None, "created_at", "id"),
    sa.Index(None, "status", "created_at", "id"),
    sa.Index(None, "saga", "created_at", "id"),
    sa.Index(None, "due_at", postgresql_where=sa.text("due_at IS NOT NULL")),
    sa.Index("runs_to_prune", "finished_at", postgresql_where=sa.text("finished_at IS NOT NULL AND NOT pruned")),
    sa.Index(None, "blocked_on", postgresql_where=sa.text("blocked_on IS NOT NULL")),
    one_of("status", RunStatus),
    sa.CheckConstraint("NOT held OR due_at IS NOT NULL", name="held_has_a_lease"),
    sa.CheckConstraint(
        "due_at IS NOT NULL OR status NOT IN ('pending', 'running', 'retrying', 'waiting', 'compensating')",
        name="never_forgotten",
    ),
    sa.CheckConstraint(
        "(finished_at IS NOT NULL) = (status IN ('completed', 'compensated', 'abandoned'))",
        name="finished_is_final",
    ),
)

attempts = sa.Table(
    "attempts",
    metadata,
    serial(),
    required("run_id", sa.ForeignKey("runs.id"), index=True),
    required("step", sa.Text),
    required("action", sa.Text),
    auto_timestamp("started_at"),
    optional_timestamp("finished_at"),
    sa.Column("ending", sa.Text),
    sa.Column("error", _Optional),
    required("given", JSONB, server_default="{}"),
    required("made", JSONB, server_default="{}"),
    required("summary", JSONB, server_default="[]"),
    required("calls", JSONB, server_default="[]"),
    required("effects", JSONB, server_default="{}"),
    sa.Index("attempts_one_open", "run_id", "step", unique=True, postgresql_where=sa.text("finished_at IS NULL")),
    one_of("action", Direction),
    one_of("ending", Ending),
    sa.CheckConstraint("(finished_at IS NULL) = (ending IS NULL)", name="finished_has_an_ending"),
)

outbox = sa.Table(
    "outbox",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    required("topic", sa.Text),
    required("payload", JSONB),
    sa.Column("run_id", sa.ForeignKey("runs.id"), index=True),
    auto_timestamp("created_at"),
    required("outside", sa.Boolean, server_default=sa.false()),
    auto_timestamp("due_at"),
    required("tries", sa.Integer, server_default="0"),
    sa.Column("error", sa.Text),
    optional_timestamp("delivered_at"),
    sa.Index(None, "due_at", postgresql_where=sa.text("delivered_at IS NULL")),
    sa.Index(None, "created_at", "id"),
)

inbox = sa.Table(
    "inbox",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    required("topic", sa.Text),
    required("body", sa.Text),  # as it came, for it may not be JSON
    sa.Column("run_id", sa.ForeignKey("runs.id"), index=True),
    auto_timestamp("received_at"),
    required("status", sa.Text, server_default="handled"),
    required("result", sa.Text, server_default=""),
    required("words", TSVECTOR),
    sa.Index(None, "received_at", "id"),
    sa.Index("inbox_set_aside", "received_at", "id", postgresql_where=sa.text("status = 'set_aside'")),
    sa.Index(None, "words", postgresql_using="gin", postgresql_with={"fastupdate": "off"}),
    one_of("status", ["handled", "ignored", "set_aside"]),
)

# A row means that the breaker is open.
breakers = sa.Table(
    "breakers",
    metadata,
    sa.Column("dependency", sa.Text, primary_key=True),
    required("cause", sa.Text),
    auto_timestamp("opened_at"),
    auto_timestamp("probed_at"),
)

workers = sa.Table(
    "workers",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    required("name", sa.Text),
    required("definitions", JSONB),
    required("health", JSONB),
    auto_timestamp("seen_at"),
    sa.Column("configuration", sa.Text),  # a digest, which differs between workers during a rolling restart
    auto_timestamp("started_at"),
)

audit = sa.Table(
    "audit",
    metadata,
    serial(),
    auto_timestamp("at"),
    required("actor", sa.Text),
    required("action", sa.Text),
    required("subject", sa.Text),
    sa.Column("run_id", sa.ForeignKey("runs.id"), index=True),
    required("reason", sa.Text),
    required("detail", JSONB),
    required("words", TSVECTOR),
    sa.Column("tenant_id", sa.Uuid),  # of the tenant that the action concerned, if any
    sa.Index(None, "at", "id"),
    sa.Index(None, "tenant_id", "at"),
    sa.Index("audit_actor_at_idx", sa.text("lower(actor)"), "at"),
    sa.Index(None, "words", postgresql_using="gin", postgresql_with={"fastupdate": "off"}),
)

# How often runs went from one status to another. Rows are appended, so commits never queue behind a counter,
# and merged later.
tallies = sa.Table(
    "tallies",
    metadata,
    auto_timestamp("at"),
    required("saga", sa.Text),
    sa.Column("before", sa.Text),  # null for a start
    required("after", sa.Text),
    required("times", sa.BigInteger, server_default="1"),
)

causes = sa.Table(
    "causes",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),  # a hash of the cause without its ids and names
    required("title", sa.Text),
    required("remedy", sa.Text),
    required("note", sa.Text, server_default=""),
    auto_timestamp("first_seen"),
    auto_timestamp("last_seen"),
    required("action", sa.Text, server_default="retry"),  # the one that the remedy leads to
    sa.Index(None, "last_seen"),
)

failures = sa.Table(
    "failures",
    metadata,
    serial(),
    required("cause_id", sa.ForeignKey("causes.id")),
    required("run_id", sa.ForeignKey("runs.id"), index=True),
    required("step", sa.Text),
    required("action", sa.Text),
    auto_timestamp("failed_at"),
    sa.Column("outcome", sa.Text),  # null until the step has passed, or been given up
    sa.Index("failures_one_open", "run_id", "step", unique=True, postgresql_where=sa.text("outcome IS NULL")),
    sa.Index("failures_open", "cause_id", "failed_at", "id", postgresql_where=sa.text("outcome IS NULL")),
    sa.Index(None, "cause_id", "failed_at", "id"),
)

# Apart from `runs`, whose every commit would otherwise update this index.
run_words = sa.Table(
    "run_words",
    metadata,
    sa.Column("run_id", sa.ForeignKey("runs.id"), primary_key=True),
    required("words", TSVECTOR),
    sa.Index(None, "words", postgresql_using="gin", postgresql_with={"fastupdate": "off"}),
)

batches = sa.Table(
    "batches",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.func.gen_random_uuid()),
    required("kind", sa.Text),
    required("title", sa.Text),
    required("actor", sa.Text),
    required("reason", sa.Text),
    required("at_once", sa.Integer, server_default="4"),
    sa.Column("paused_by", sa.Text),
    sa.Column("stopped", sa.Text),  # why it ended early
    auto_timestamp("created_at"),
    optional_timestamp("finished_at"),
    sa.Column("stopped_by", sa.Text),  # the person who stopped it, if a person did
    sa.Index(None, "created_at", "id"),
    sa.Index("batches_open", "created_at", postgresql_where=sa.text("finished_at IS NULL")),
)

batch_items = sa.Table(
    "batch_items",
    metadata,
    sa.Column("batch_id", sa.ForeignKey("batches.id"), primary_key=True),
    sa.Column("position", sa.Integer, primary_key=True, autoincrement=False),
    required("label", sa.Text),
    required("payload", JSONB),
    required("state", sa.Text, server_default="queued"),
    required("note", sa.Text, server_default=""),
    sa.Column("run_id", sa.ForeignKey("runs.id")),
    required("wave", sa.Text, server_default=""),  # it begins when those before it have ended
    required("halts", sa.Boolean, server_default=sa.false()),  # the batch stops unless its run completes
    sa.Column("result", sa.Text),  # how its run stood when the item ended; earlier releases stored none
    sa.Index(None, "batch_id", "state", "position"),
    one_of("state", ["queued", "started", "done", "refused", "cancelled"]),
)
