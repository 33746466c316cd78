"""Tenantry: from a signed order to a working tenant."""
