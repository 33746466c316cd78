"""Encrypted archives in a folder or in S3, in which backups are kept. Nothing here knows what a tenant is."""
