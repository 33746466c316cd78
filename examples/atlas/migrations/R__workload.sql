CREATE OR REPLACE VIEW workload AS
SELECT depot_id, count(*) AS deliveries FROM deliveries WHERE state <> 'delivered' GROUP BY depot_id;
