"""The embedded servers that `tenantry up` starts. Nothing but the CLI and tests imports this."""
