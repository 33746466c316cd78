"""Keep every payment, with the provider's id for it"""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("payments", sa.Column("reference", sa.Text(), nullable=True))
    op.drop_index("payments_paid_once")
    op.drop_constraint(op.f("payments_tenant_id_status_note_key"), "payments")
    op.create_unique_constraint(op.f("payments_tenant_id_reference_key"), "payments", ["tenant_id", "reference"])
    op.create_index(
        "payments_paid_once", "payments", ["tenant_id"], unique=True, postgresql_where=sa.text("status = 'accepted'")
    )
    op.create_index(
        "payments_refused_once",
        "payments",
        ["tenant_id", "note"],
        unique=True,
        postgresql_where=sa.text("status = 'refused'"),
    )
