"""Let a payment be recorded as the same one that an operator had reported"""

from alembic import op

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    op.drop_constraint(op.f("payments_status_known"), "payments")
    op.create_check_constraint(
        op.f("payments_status_known"),
        "payments",
        "status IN ('accepted', 'refund_due', 'refunded', 'refused', 'duplicate')",
    )
