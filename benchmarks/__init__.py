"""Measurements against real servers. Each compares two things within one run."""
