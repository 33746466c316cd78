"""rotate-secrets gives one tenant a new database password and new client secrets."""
