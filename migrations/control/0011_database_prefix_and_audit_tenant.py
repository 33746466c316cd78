"""Keep the prefix of each tenant's database name, and the tenant of each audit entry"""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    op.add_column("tenants", sa.Column("database_prefix", sa.Text, nullable=False, server_default="erp_"))
    op.add_column("audit", sa.Column("tenant_id", sa.Uuid))
    op.execute("UPDATE audit SET tenant_id = runs.tenant_id FROM runs WHERE runs.id = audit.run_id")
    op.execute(
        "UPDATE audit SET tenant_id = t.id FROM tenants t WHERE action = 'read-connection' AND t.subdomain = subject"
        " AND at >= t.created_at AND (t.released_at IS NULL OR at < t.released_at)"
    )
    op.create_index("audit_tenant_id_at_idx", "audit", ["tenant_id", "at"])
    op.create_index("audit_actor_at_idx", "audit", [sa.text("lower(actor)"), "at"])
