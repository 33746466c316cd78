"""repair-tenant applies a plan to one tenant, for a person or as part of a roll-out."""
