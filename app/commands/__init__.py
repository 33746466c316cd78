"""Runs the company's own programs, for migrations and for the blueprint's command steps."""
