"""Builds an ERP database from before Keycloak, to try migrate-tenant on.

    TENANTRY_DATABASE_URL=… python examples/legacy_database.py NAME [USERS]

It has 3 companies, 12 branches in the first, and by default 150 users. Every tenth is disabled, and users 2 to 5
need a decision.
"""

import asyncio
import os
import sys

import asyncpg

SCHEMA = """
CREATE TABLE companies (id int PRIMARY KEY, name_en text, name_ar text, created_by text, updated_by text);
CREATE TABLE branches (
    id int PRIMARY KEY, company_id int REFERENCES companies, name_en text, name_ar text,
    created_by text, updated_by text);
CREATE TABLE users (
    id int PRIMARY KEY, identity_id text UNIQUE, name text, email text, company_id int REFERENCES companies,
    branch_id int REFERENCES branches, is_admin bool, is_active bool, created_by text, updated_by text);
CREATE SCHEMA sales;
CREATE TABLE sales."Orders" (
    id serial PRIMARY KEY, total numeric, created_by text REFERENCES users (identity_id), updated_by uuid,
    updated_at timestamptz DEFAULT '2020-01-01');
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.updated_at = now(); RETURN NEW; END';
CREATE TRIGGER touch BEFORE UPDATE ON sales."Orders" FOR EACH ROW EXECUTE FUNCTION touch();
CREATE FUNCTION old_id(n int) RETURNS text LANGUAGE sql AS 'SELECT md5(n::text)::uuid::text';

INSERT INTO companies VALUES
    (1, 'Najd Trading A/S', 'نجد للتجارة', old_id(1), 'system'),
    (2, 'Najd Logistics', 'نجد للنقل', old_id(1), NULL),
    (3, 'Najd Retail', NULL, old_id(1), old_id(2));
INSERT INTO branches
SELECT n, greatest(n - 11, 1), 'Branch #' || least(n, 11), 'فرع ' || n, old_id(1), old_id(1)
FROM generate_series(1, 14) n;
INSERT INTO users
SELECT n, old_id(n), 'User ' || n, 'user' || n || '@' || current_database() || '.example.com',
       greatest(n % 14 + 1 - 11, 1), n % 14 + 1, n = 1, n % 10 <> 0, old_id(1), old_id(n)
FROM generate_series(1, {users}) n;
UPDATE users SET email = replace(email, '_', '-');
UPDATE users SET email = NULL WHERE id = 2;
UPDATE users SET email = (SELECT upper(email) FROM users WHERE id = 3) WHERE id = 4;
UPDATE users SET name = repeat('Very long ', 30) WHERE id = 5;
UPDATE users SET name = 'Bob & Sally', email = 'o''brien.' || email WHERE id = 6;
INSERT INTO sales."Orders" (total, created_by, updated_by)
SELECT n, old_id(n % {users} + 1), old_id(n * 7 % {users} + 1)::uuid FROM generate_series(1, {users} * 20) n;
"""


async def build(url: str, name: str, users: int) -> None:
    server = await asyncpg.connect(url)
    await server.execute(await server.fetchval("SELECT format('CREATE DATABASE %I', $1::text)", name))
    await server.close()
    database = await asyncpg.connect(url, database=name)
    await database.execute(SCHEMA.format(users=users))
    await database.close()


if __name__ == "__main__":
    address = (
        os.environ.get("TENANTRY_TENANT_DATABASE_URL")
        or os.environ.get("TENANTRY_ERP_DATABASE_URL")
        or os.environ["TENANTRY_DATABASE_URL"]
    )
    asyncio.run(build(address, sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 150))
    print(f"Built {sys.argv[1]}. In the console, choose Tenants, then Migrate.")
