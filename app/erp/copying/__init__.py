"""Dumps a tenant's database, restores a dump beside it, and switches the two."""
