CREATE INDEX CONCURRENTLY deliveries_open ON deliveries (depot_id) WHERE state <> 'delivered';
