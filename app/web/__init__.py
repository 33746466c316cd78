"""The console and the JSON API. No SQL and no rules: handlers ask, and render."""
