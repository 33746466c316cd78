"""Keeping tenants as the blueprint says: checks, repairs and roll-outs."""
