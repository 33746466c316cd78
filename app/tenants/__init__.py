"""Tenants: intake, billing, the blueprint, and the sagas."""
