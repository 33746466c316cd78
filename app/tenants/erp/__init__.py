"""The ERP's side of provisioning: our own saga, or an outside service."""
