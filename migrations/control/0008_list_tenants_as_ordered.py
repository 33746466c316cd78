"""List tenants in an order that their runs do not change"""

from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.create_index("tenants_as_ordered", "tenants", ["created_at", "id"])
