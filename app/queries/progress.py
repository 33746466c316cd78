"""How far along a run is, from 0 to 100."""

from app.saga.run import Run
from app.saga.status import DONE, RunStatus
from app.tenants.erp.erp_link import WAIT_STEP

ERP_SHARE = 0.2


def progress(run: Run, erp: Run | None = None) -> int:
    """Returns the run's progress in percent. It never falls while the run goes forward, and is 100 only at the end."""
    if run.status is RunStatus.COMPLETED:
        return 100
    share = _done(run)
    if WAIT_STEP in run.steps:
        erp_share = 1 if run.steps[WAIT_STEP].status in DONE else _done(erp) if erp else 0
        share = share * (1 - ERP_SHARE) + erp_share * ERP_SHARE
    return min(99, int(share * 100))


def _done(run: Run) -> float:
    return sum(step.status in DONE for step in run.steps.values()) / len(run.steps)
