apiVersion: v2
name: tenantry
description: Tenantry's consoles and workers. PostgreSQL, Redis, Keycloak and the mail server are yours to provide.
version: 0.1.0
kubeVersion: ">=1.30.0-0"
