"""The notices that a run's page used to show after each action. They could go stale, so it shows none now."""

DONE = {
    "retry": "The run goes on.",
    "retry-erp": "The ERP was asked again.",
    "pause": "Paused. A step that is in flight still ends.",
    "resume": "Resumed.",
    "skip": "The step was skipped.",
    "correct": "Corrected. The run goes on.",
    "compensate": "The undo has begun.",
    "abandon": "The run was abandoned.",
    "mark-paid": "Marked as paid.",
    "delete-now": "The deletion has begun.",
}
