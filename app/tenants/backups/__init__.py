"""Tenants’ backups: their records, and how one is taken, read, exported and removed."""
