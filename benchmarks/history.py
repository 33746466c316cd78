"""Fills a database with the history of a busy installation, by cloning runs that the real engine made."""

from tests.support.background import sql

# Of every hundred tenants, two have failed, two wait for payment, and the rest are complete. Each has two runs.
_TENANTS = """
CREATE TABLE clones AS
SELECT n, gen_random_uuid() AS tenant, gen_random_uuid() AS run, gen_random_uuid() AS erp,
       'tenant-' || n AS name, now() - n * interval '5 minutes' AS at,
       CASE WHEN n % 50 = 7 THEN 'failed' WHEN n % 50 = 8 THEN 'waiting' ELSE 'completed' END AS status
FROM generate_series({first}, {last}) AS n;

CREATE TABLE pairs AS
SELECT c.*, m.id AS model, CASE WHEN m.parent_id IS NULL THEN c.run ELSE c.erp END AS id,
       CASE WHEN m.parent_id IS NOT NULL THEN c.run END AS parent_id, c.at - p.created_at AS shift
FROM clones c JOIN runs p ON p.subject = 'model-' || c.status AND p.parent_id IS NULL
JOIN runs m ON m.subject = p.subject;

INSERT INTO runs SELECT (jsonb_populate_record(m, jsonb_build_object(
    'id', p.id, 'tenant_id', p.tenant, 'parent_id', p.parent_id, 'key', p.tenant, 'subject', p.name,
    'created_at', m.created_at + p.shift, 'finished_at', m.finished_at + p.shift,
    'state', m.state || jsonb_build_object('tenant_id', p.tenant)))).*
FROM pairs p JOIN runs m ON m.id = p.model;

INSERT INTO attempts (run_id, step, action, started_at, finished_at, ending, error, given, made, summary)
SELECT p.id, step, action, started_at + shift, finished_at + shift, ending, error, given, made, summary
FROM pairs p JOIN attempts a ON a.run_id = p.model ORDER BY p.n DESC, a.id;

INSERT INTO tenants (id, subdomain, company_name_en, owner_name, owner_email, payment, checkout_id, run_id, created_at,
                     activated_at, stage, origin, database_source, parts)
SELECT tenant, name, 'Company ' || n, 'Owner ' || n, name || '@example.com', 'offline', gen_random_uuid(), run, at,
       CASE WHEN status = 'completed' THEN at END, CASE WHEN status = 'completed' THEN 'active' ELSE 'provisioning' END,
       'ordered', 'created', (SELECT parts FROM tenants LIMIT 1)
FROM clones;

INSERT INTO invoices (number, tenant_id, checkout_id, owner_id, billed_to, currency, vat_percent, issued_at)
SELECT 'INV-2000-' || lpad(n::text, 6, '0'), tenant, tenant, (SELECT id FROM owners LIMIT 1), 'Company ' || n, 'SAR',
       15, at
FROM clones;
INSERT INTO invoice_lines SELECT 'INV-2000-' || lpad(n::text, 6, '0'), 1, 'Set-up fee', 500, 75 FROM clones;

INSERT INTO run_words SELECT id, array_to_tsvector(ARRAY[
    id::text, tenant::text, name, n::text, 'company', 'owner', name || '@example.com', 'example.com', 'com'])
FROM pairs;
INSERT INTO audit (at, actor, action, subject, run_id, reason, detail, words)
SELECT at, 'nora', 'submit', name, run, '', '{{}}', array_to_tsvector(ARRAY['nora', 'submit', name]) FROM clones;
INSERT INTO failures (cause_id, run_id, step, action, failed_at)
SELECT f.cause_id, p.id, f.step, f.action, p.at FROM pairs p JOIN failures f ON f.run_id = p.model;
INSERT INTO tallies (at, saga, before, after)
SELECT at, 'provision-tenant', NULL, 'going' FROM clones
UNION ALL SELECT at, 'provision-tenant', 'going', status FROM clones WHERE status <> 'waiting';

DROP TABLE clones, pairs
"""


def clone_until(url: str, runs: int) -> None:
    """Needs the tenants model-completed, model-failed and model-waiting."""
    [have] = sql(url, "SELECT count(*) AS runs, (SELECT count(*) FROM tenants) AS tenants FROM runs")
    missing = round((runs - have["runs"]) / 1.96) + 1
    for statement in _TENANTS.format(first=have["tenants"], last=have["tenants"] + missing).split(";"):
        sql(url, statement)
    sql(url, "VACUUM ANALYZE")
    sql(url, "CHECKPOINT")
