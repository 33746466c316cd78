"""What operators' actions mean for a tenant, singly and in bulk."""
