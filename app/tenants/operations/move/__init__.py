"""move-tenant takes a tenant to another cell, through a backup."""
