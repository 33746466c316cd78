"""A tenant's database: create, migrate, seed, drop."""
