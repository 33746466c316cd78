"""What operators do to runs, and how runs have fared."""
