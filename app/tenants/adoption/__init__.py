"""adopt-tenant: a realm, and a database, that were there before Tenantry."""
