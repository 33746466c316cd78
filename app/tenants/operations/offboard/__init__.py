"""offboard-tenant."""
