"""Give each tenant a cell and a version, and batches waves"""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.add_column("tenants", sa.Column("cell", sa.Text(), server_default="main"))
    op.add_column("tenants", sa.Column("awaits_room", sa.Boolean(), server_default=sa.false(), nullable=False))
    op.create_index(
        "tenants_placed", "tenants", ["cell"], postgresql_where=sa.text("released_at IS NULL AND NOT awaits_room")
    )
    op.create_index(
        "tenants_waiting", "tenants", ["created_at"], postgresql_where=sa.text("released_at IS NULL AND awaits_room")
    )
    op.add_column("drift_checks", sa.Column("version", sa.Text()))

    op.add_column("batches", sa.Column("at_once", sa.Integer(), server_default="4", nullable=False))
    op.add_column("batches", sa.Column("paused_by", sa.Text()))
    op.add_column("batch_items", sa.Column("wave", sa.Text(), server_default="", nullable=False))
    op.add_column("batch_items", sa.Column("halts", sa.Boolean(), server_default=sa.false(), nullable=False))
    op.execute(
        "UPDATE batch_items SET halts = true, wave = CASE WHEN position < trial THEN 'Canaries' ELSE 'The others' END "
        "FROM batches WHERE batches.id = batch_id AND trial > 0"
    )
    op.drop_column("batches", "trial")
