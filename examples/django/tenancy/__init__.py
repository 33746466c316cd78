"""Everything that connects a Django project to Tenantry. It knows nothing about notes, so it can be copied."""
