"""Owners, invoices, subscriptions and payments."""
