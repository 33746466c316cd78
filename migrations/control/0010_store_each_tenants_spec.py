"""Store each tenant's spec on its record, and give runs a tenant id"""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0010"
down_revision = "0009"

# The first release had no optional parts, so its tenants have all but the realm file.
ALL_PARTS = """["billing", "clients.mobile", "clients.web", "company_and_branch", "erp", "erp.imports", "erp.seed", "erp.zatca", "realm.event_expiry_days", "realm.event_listeners", "realm.headers", "realm.login", "realm.roles", "realm.themes", "shared_owners"]"""
CHANGEABLE = """{subdomain, company_name_en, company_name_ar, branch_name_en, branch_name_ar, owner_name, owner_email, phone, package, payment, language, own_fields, user_id, shared_account_id}"""
INPUTS = """{subdomain, company_name_en, company_name_ar, branch_name_en, branch_name_ar, owner_name, owner_email, phone, package, payment, language, cell, own_fields, tenant_id, parts, awaits_room, decisions, is_adopted, adopted_database, legacy_database}"""

# Until now a tenant's spec was spread over its record, the run that created it, the ERP's run and its latest run.
FILL_SPECS = f"""
WITH known AS (
    SELECT t.id, first.saga, first.version, first.state, erp.id AS erp_id, erp.state AS erp_state, erp.created_at AS erp_started_at,
           coalesce(first.state -> 'parts', '{ALL_PARTS}') AS parts,
           first.steps -> 'TriggerErpProvisioning' ->> 'status' IS NOT NULL AS has_asked_for_erp,
           latest.saga = 'offboard-tenant' AND latest.status <> 'compensated' AS is_leaving,
           (SELECT jsonb_agg(DISTINCT r.state -> 'shared_account_id') FROM runs r
            WHERE r.tenant_id = t.id AND r.saga = 'change-tenant' AND r.state ? 'next_shared_id') AS former_owners
    FROM tenants t
    LEFT JOIN runs first ON first.key = t.id::text AND first.saga IN ('provision-tenant', 'migrate-tenant', 'adopt-tenant')
    LEFT JOIN runs erp ON erp.key = t.id::text AND erp.saga = 'provision-erp'
    LEFT JOIN runs latest ON latest.id = t.run_id
)
UPDATE tenants t SET
    stage = CASE WHEN released_at IS NOT NULL THEN CASE WHEN is_leaving THEN 'deleted' ELSE 'undone' END
                 WHEN is_leaving THEN 'offboarding' WHEN suspended_at IS NOT NULL THEN 'suspended'
                 WHEN activated_at IS NOT NULL THEN 'active' ELSE 'provisioning' END,
    origin = CASE WHEN legacy_database IS NOT NULL THEN 'migrated' WHEN is_adopted THEN 'adopted' ELSE 'ordered' END,
    database_source = CASE WHEN legacy_database IS NOT NULL THEN 'legacy' WHEN adopted_database IS NOT NULL THEN 'adopted'
                           WHEN NOT k.parts ? 'erp' THEN 'none'
                           WHEN erp_id IS NULL AND has_asked_for_erp THEN 'external' ELSE 'created' END,
    existing_database = coalesce(legacy_database, adopted_database),
    parts = k.parts,
    provision_version = CASE WHEN k.saga = 'provision-tenant' THEN k.version END,
    facts = coalesce((SELECT jsonb_object_agg(key, value) FROM jsonb_each(k.state - '{INPUTS}'::text[]) WHERE key NOT LIKE 'note.%'), '{{}}')
        || jsonb_strip_nulls(jsonb_build_object(
            'erp_user_id', coalesce(erp_state -> 'identity_id', k.state -> 'user_id'), 'erp_started_at', erp_started_at,
            'first_realm_id', k.state -> 'realm_id', 'former_shared_account_ids', former_owners))
        || CASE WHEN k.version > 1 THEN jsonb_build_object(
            'as_built', (SELECT jsonb_object_agg(key, value) FROM jsonb_each(k.state) WHERE key = ANY ('{CHANGEABLE}'))) ELSE '{{}}' END
        || t.facts
FROM known k WHERE k.id = t.id
"""

# A run that can still go on or be undone gets the values of the spec that it used to read from other runs.
COMPLETE_RUNS = """
UPDATE runs r SET state = jsonb_strip_nulls(jsonb_build_object(
    'erp_user_id', t.facts -> 'erp_user_id', 'erp_started_at', t.facts -> 'erp_started_at',
    'first_realm_id', t.facts -> 'first_realm_id', 'former_shared_account_ids', t.facts -> 'former_shared_account_ids',
    'provision_version', t.provision_version, 'external_database', t.database_source = 'external'))
    || jsonb_build_object('as_built', coalesce(t.facts -> 'as_built', '{}')) || r.state
FROM tenants t
WHERE t.id = r.tenant_id AND r.status NOT IN ('completed', 'compensated')
  AND r.saga IN ('repair-tenant', 'offboard-tenant', 'suspend-tenant', 'resume-tenant', 'change-tenant', 'invite-users')
"""

# For a tenant from before the inventory, only its runs' attempts say what Tenantry made. If some have been pruned, the
# list would be incomplete, so none is stored.
LIST_WHAT_WAS_MADE = """
INSERT INTO inventory (tenant_id, key, what, applied, step)
SELECT t.id, 'before-inventory', 'What Tenantry made before it kept an inventory', jsonb_build_object('made', jsonb_agg(DISTINCT what)), ''
FROM tenants t
JOIN runs r ON r.tenant_id = t.id AND r.saga IN ('provision-tenant', 'migrate-tenant', 'repair-tenant')
JOIN attempts a ON a.run_id = r.id AND a.ending <> 'skipped', jsonb_array_elements(a.summary) AS what
WHERE NOT t.has_inventory AND t.released_at IS NULL AND NOT EXISTS (
    SELECT FROM runs p WHERE p.tenant_id = t.id AND p.pruned AND p.saga IN ('provision-tenant', 'migrate-tenant', 'repair-tenant'))
GROUP BY t.id
"""

# Stored differences name their resources by description. A queued repair keeps the version that reads those, and a
# check that found any is made again before a roll-out can use it.
KEEP_QUEUED_REPAIRS = """
UPDATE batch_items SET payload = payload || jsonb_build_object('version', 2)
WHERE state = 'queued' AND batch_id IN (SELECT id FROM batches WHERE kind = 'repair')
"""
REPEAT_CHECKS = "UPDATE drift_checks SET blueprint = NULL, due_at = now() WHERE differences <> '[]'"

KNOWN_VALUES = {
    "stage": "'provisioning', 'active', 'suspended', 'offboarding', 'deleted', 'undone'",
    "origin": "'ordered', 'migrated', 'adopted'",
    "database_source": "'none', 'created', 'adopted', 'external', 'legacy'",
}


def upgrade() -> None:
    op.add_column("runs", sa.Column("tenant_id", sa.Uuid()))
    op.execute("UPDATE runs SET tenant_id = t.id FROM tenants t WHERE t.id::text = runs.state ->> 'tenant_id'")
    op.create_index(
        "runs_tenant_id_created_at_id_idx",
        "runs",
        ["tenant_id", "created_at", "id"],
        postgresql_where=sa.text("tenant_id IS NOT NULL"),
    )

    op.add_column("tenants", sa.Column("stage", sa.Text(), server_default="provisioning", nullable=False))
    for name in ("origin", "database_source", "existing_database"):
        op.add_column("tenants", sa.Column(name, sa.Text()))
    op.add_column("tenants", sa.Column("parts", JSONB()))
    op.add_column("tenants", sa.Column("provision_version", sa.Integer()))
    for statement in (FILL_SPECS, COMPLETE_RUNS, LIST_WHAT_WAS_MADE, KEEP_QUEUED_REPAIRS, REPEAT_CHECKS):
        op.execute(statement)

    for name in ("origin", "database_source", "parts"):
        op.alter_column("tenants", name, nullable=False)
    for name, values in KNOWN_VALUES.items():
        op.create_check_constraint(op.f(f"tenants_{name}_known"), "tenants", f"{name} IN ({values})")
    for name in ("tenants_suspended", "tenants_unfinished"):
        op.drop_index(name, "tenants")
    for name in ("legacy_database", "adopted_database", "is_adopted"):  # their indexes go with them
        op.drop_column("tenants", name)
    op.create_index("tenants_stage_run_id_idx", "tenants", ["stage", "run_id"])
    op.create_index(
        "tenants_one_database",
        "tenants",
        ["existing_database"],
        unique=True,
        postgresql_where=sa.text("released_at IS NULL"),
    )
