"""Requests for access, by choreography: requester, approval and identity each react to the others' events."""
