"""Remember what was applied, and who asked"""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0003"
down_revision = "0002"

# The ids that runs have noted. A repair begins with the first run's, so one that differs from those is newer.
# A tenant's first check adds the rest.
KNOWN_IDS = """
INSERT INTO inventory (tenant_id, key, what, id, applied, step)
SELECT DISTINCT ON (t.id, fact.key) t.id, fact.key, fact.what, r.state ->> fact.name, '{}', fact.step
FROM tenants t
JOIN runs earliest ON earliest.key = t.id::text AND earliest.saga IN ('provision-tenant', 'migrate-tenant')
JOIN runs r ON r.state ->> 'tenant_id' = t.id::text AND (r.id = earliest.id OR r.saga = 'repair-tenant')
CROSS JOIN (VALUES
    ('realm_id', 'realm', 'The realm', 'CreateRealm'),
    ('shared_account_id', 'shared/owner', 'The owner’s shared account', 'SyncUserToBusinessOwnerRealm'),
    ('user_id', 'realm/owner', 'The owner’s account', 'CreateKeycloakUser'),
    ('user_id', 'database/owner', 'The owner’s id in the ERP', 'LinkErpUser')
) AS fact (name, key, what, step)
WHERE t.released_at IS NULL AND r.state ->> fact.name IS NOT NULL
  AND (r.id = earliest.id OR r.state ->> fact.name IS DISTINCT FROM earliest.state ->> fact.name)
ORDER BY t.id, fact.key, r.created_at DESC
"""
KNOWN_DATABASES = """
INSERT INTO inventory (tenant_id, key, what, applied, step)
SELECT t.id, 'database', 'The database', '{}', 'DatabaseMigration'
FROM tenants t JOIN runs r ON r.saga = 'provision-erp' AND r.key = t.id::text
WHERE t.released_at IS NULL AND r.state ->> 'database' IS NOT NULL
"""
REQUESTS_OF_DELETED_TENANTS = """
UPDATE access_requests SET due_at = now()
WHERE status IN ('PENDING', 'APPROVAL_REQUESTED', 'PROVISIONED', 'GRANTED')
  AND tenant_id IN (SELECT id FROM tenants WHERE released_at IS NOT NULL)
"""


def upgrade() -> None:
    op.create_table(
        "inventory",
        sa.Column("tenant_id", sa.Uuid(), nullable=False),
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("what", sa.Text(), nullable=False),
        sa.Column("id", sa.Text(), nullable=True),
        sa.Column("applied", postgresql.JSONB(), nullable=False),
        sa.Column("step", sa.Text(), nullable=False),
        sa.Column(
            "updated_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.ForeignKeyConstraint(["tenant_id"], ["tenants.id"], name=op.f("inventory_tenant_id_fkey")),
        sa.PrimaryKeyConstraint("tenant_id", "key", name=op.f("inventory_pkey")),
    )
    op.create_index(op.f("inventory_id_idx"), "inventory", ["id"])
    op.add_column("tenants", sa.Column("has_inventory", sa.Boolean(), server_default=sa.false(), nullable=False))
    op.alter_column("tenants", "has_inventory", server_default=sa.true())
    op.execute(KNOWN_IDS)
    op.execute(KNOWN_DATABASES)

    op.drop_constraint(op.f("drift_checks_state_known"), "drift_checks")
    states = "state IN ('unchecked', 'current', 'behind', 'for_a_person', 'unreadable')"
    op.create_check_constraint(op.f("drift_checks_state_known"), "drift_checks", states)
    op.execute("UPDATE drift_checks SET state = 'unchecked', due_at = now()")

    op.add_column("migrated_users", sa.Column("not_invited", sa.Text(), nullable=True))
    op.add_column("migrated_users", sa.Column("mentions", postgresql.JSONB(), server_default="{}", nullable=False))

    op.add_column("sessions", sa.Column("person_id", sa.Text(), nullable=True))
    op.add_column("access_requests", sa.Column("requester_id", sa.Text(), nullable=True))
    op.execute(REQUESTS_OF_DELETED_TENANTS)
