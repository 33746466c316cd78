"""provision-tenant: `saga` lists the steps, and each phase has a module."""
