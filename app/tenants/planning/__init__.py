"""Plan, then apply: `desired` says what a tenant should have, `planner` lists the changes, and `applier` makes them."""
