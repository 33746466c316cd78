"""Connecting a tenant to the identity provider of its own company."""
