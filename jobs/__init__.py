"""The worker: drives runs, delivers the outbox, sweeps."""
