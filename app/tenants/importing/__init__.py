"""Ordering many tenants from a CSV or xlsx file."""
