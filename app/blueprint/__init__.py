"""The blueprint: what differs between companies, as data."""
