"""Companies, branches, users, and what bookkeeping starts from."""

import sqlalchemy as sa
from alembic import op

revision = "core_0001"
down_revision = None


def audited(name: str, *columns: sa.schema.SchemaItem) -> None:
    """`created_by` and `updated_by` hold a user's `identity_id`."""
    op.create_table(
        name,
        sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.func.gen_random_uuid()),
        *columns,
        sa.Column("created_by", sa.Text, nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False, server_default=sa.func.now()),
        sa.Column("updated_by", sa.Text, nullable=False),
        sa.Column("updated_at", sa.DateTime(timezone=True), nullable=False, server_default=sa.func.now()),
    )


def names() -> list[sa.schema.SchemaItem]:
    return [sa.Column("name_en", sa.Text, nullable=False), sa.Column("name_ar", sa.Text)]


def coded(name: str, *columns: sa.schema.SchemaItem) -> None:
    audited(name, sa.Column("code", sa.Text, nullable=False, unique=True), *names(), *columns)


def upgrade() -> None:
    audited("companies", *names(), sa.Column("vat_number", sa.Text))
    audited("branches", sa.Column("company_id", sa.Uuid, sa.ForeignKey("companies.id"), nullable=False), *names())
    audited(
        "users",
        sa.Column("identity_id", sa.Text, nullable=False, unique=True),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("email", sa.Text),
        sa.Column("phone", sa.Text),
        sa.Column("company_id", sa.Uuid, sa.ForeignKey("companies.id"), nullable=False),
        sa.Column("branch_id", sa.Uuid, sa.ForeignKey("branches.id")),
        sa.Column("is_admin", sa.Boolean, nullable=False, server_default=sa.false()),
        sa.Column("is_active", sa.Boolean, nullable=False, server_default=sa.true()),
    )
    coded(
        "accounts",
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("parent_code", sa.Text, sa.ForeignKey("accounts.code", deferrable=True, initially="DEFERRED")),
        sa.CheckConstraint("kind IN ('asset', 'liability', 'equity', 'revenue', 'expense')"),
    )
    coded(
        "currencies",
        sa.Column("decimals", sa.SmallInteger, nullable=False, server_default="2"),
        sa.Column("is_base", sa.Boolean, nullable=False, server_default=sa.false()),
    )
    coded("vat_rates", sa.Column("percent", sa.Numeric(5, 2), nullable=False))
    coded(
        "fiscal_years",
        sa.Column("company_id", sa.Uuid, sa.ForeignKey("companies.id"), nullable=False),
        sa.Column("starts_on", sa.Date, nullable=False),
        sa.Column("ends_on", sa.Date, nullable=False),
        sa.CheckConstraint("starts_on < ends_on"),
    )
    coded("units")
    coded("warehouses", sa.Column("branch_id", sa.Uuid, sa.ForeignKey("branches.id"), nullable=False))
