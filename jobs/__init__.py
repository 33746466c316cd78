"""The worker: drives runs, delivers the outbox, sweeps."""

import app  # noqa: F401  # installs the finder that keeps the released names in this package working
