"""migrate-tenant: a realm for a tenant whose ERP database is from before Keycloak."""
