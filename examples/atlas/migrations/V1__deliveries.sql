CREATE TYPE delivery_state AS ENUM ('planned', 'on_the_way', 'delivered');

CREATE TABLE depots (
    id serial PRIMARY KEY,
    name text NOT NULL UNIQUE
);

CREATE TABLE deliveries (
    id bigserial PRIMARY KEY,
    depot_id integer NOT NULL REFERENCES depots,
    address text NOT NULL,
    state delivery_state NOT NULL DEFAULT 'planned',
    driver uuid  -- the `sub` of a token
);

INSERT INTO depots (name) VALUES ('Main depot');
