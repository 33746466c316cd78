"""Who may use the console and the API: roles, sessions, one-time links and tokens."""
