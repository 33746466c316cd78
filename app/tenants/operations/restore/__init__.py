"""restore-tenant, and the steps by which it, a move and a sandbox build a tenant from a backup."""
