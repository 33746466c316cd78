"""Keep an order's language and own fields"""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("tenants", sa.Column("language", sa.Text()))
    op.add_column("tenants", sa.Column("own_fields", postgresql.JSONB(), server_default="{}", nullable=False))
