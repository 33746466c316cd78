"""Keep each tenant's overrides, single sign-on and domains, and what a check found its overrides to hold off"""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0014"
down_revision = "0013"


def upgrade() -> None:
    op.add_column("tenants", sa.Column("overrides", JSONB, nullable=False, server_default="[]"))
    op.add_column("tenants", sa.Column("sso", JSONB(none_as_null=True)))
    op.add_column("tenants", sa.Column("domains", JSONB, nullable=False, server_default="[]"))
    op.create_index("tenants_by_domain", "tenants", ["domains"], postgresql_using="gin")
    op.add_column("drift_checks", sa.Column("shielded", JSONB, nullable=False, server_default="[]"))
    op.add_column("drift_checks", sa.Column("warning", sa.Text))
