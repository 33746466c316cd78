"""Record what each worker is configured with, and when it started"""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    op.add_column("workers", sa.Column("configuration", sa.Text))
    op.add_column(
        "workers", sa.Column("started_at", sa.DateTime(timezone=True), nullable=False, server_default=sa.func.now())
    )
