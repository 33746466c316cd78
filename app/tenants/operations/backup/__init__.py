"""back-up-tenant takes a backup, on request or on the schedule."""
