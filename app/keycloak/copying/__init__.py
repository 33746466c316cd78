"""Reads a whole realm with its users and secrets while Keycloak runs, and creates a realm from that."""
