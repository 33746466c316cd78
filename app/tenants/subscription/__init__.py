"""Subscriptions at a payment provider, and what a trial or a subscription calls for over time."""
