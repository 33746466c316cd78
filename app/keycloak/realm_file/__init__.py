"""Tenants' realms from a file in Keycloak's own export format."""
