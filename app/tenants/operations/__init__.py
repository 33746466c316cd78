"""The operations on a tenant. Each has a folder here, whose module `operation` lists it in `OPERATIONS`."""
