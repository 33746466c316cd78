"""Saudi e-invoicing: registered devices, each one's counter and hash chain, and what was submitted."""

import sqlalchemy as sa
from alembic import op

revision = "zatca_0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "zatca_devices",
        sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.func.gen_random_uuid()),
        sa.Column("branch_id", sa.Uuid, sa.ForeignKey("branches.id"), nullable=False),
        sa.Column("serial_number", sa.Text, nullable=False, unique=True),
        sa.Column("certificate", sa.Text),
        sa.Column("registered_at", sa.DateTime(timezone=True)),
    )
    op.create_table(
        "zatca_counters",
        sa.Column("device_id", sa.Uuid, sa.ForeignKey("zatca_devices.id"), primary_key=True),
        sa.Column("invoice_counter", sa.BigInteger, nullable=False, server_default="0"),
        sa.Column("last_invoice_hash", sa.Text),
    )
    op.create_table(
        "zatca_submissions",
        sa.Column("invoice_uuid", sa.Uuid, primary_key=True),
        sa.Column("device_id", sa.Uuid, sa.ForeignKey("zatca_devices.id"), nullable=False),
        sa.Column("invoice_counter", sa.BigInteger, nullable=False),
        sa.Column("invoice_hash", sa.Text, nullable=False),
        sa.Column("previous_hash", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False, server_default="pending"),
        sa.Column("response", sa.JSON),
        sa.Column("submitted_at", sa.DateTime(timezone=True)),
        sa.UniqueConstraint("device_id", "invoice_counter"),
        sa.CheckConstraint("status IN ('pending', 'reported', 'cleared', 'rejected')"),
    )
