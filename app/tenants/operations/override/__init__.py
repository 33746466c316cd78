"""Setting, keeping and dropping the overrides of one tenant."""
