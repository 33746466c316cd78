"""What a step that was given as data can see of its run."""

from typing import Any

from app.orchestration.document import StepDocument
from app.orchestration.templates import references
from app.saga.errors import Permanent
from app.saga.run import Json
from app.saga.state import State

PAYLOAD, STEP_DATA, RESULT = "payload", "stepData.", "result."  # keys, and beginnings of keys, in a run's state


class UndoByHand(Permanent):
    """An undo that no retry can perform, since it lacks the result of its step."""

    def __init__(self, cause: str, advice: str) -> None:
        then = "Then choose “I have undone this by hand”, and the earlier steps are undone too."
        super().__init__(cause, f"{advice} {then}", action="mark-undone")
        self.note = f"{cause} {advice}"  # for a run that goes on without the undo


def state_for(payload: Json) -> Json:
    """Returns a new run's state. With `stepData`, each step is given its own key's data and nothing else."""
    if isinstance(payload.get("stepData"), dict):
        return {STEP_DATA + key: data for key, data in payload["stepData"].items()}
    return {PAYLOAD: payload}


def scope_of(step: StepDocument, state: State[Any], shown: tuple[str, ...]) -> Json:
    """Returns the values that a step's placeholders can use.

    `shown` are the keys that make up the input, in a saga whose state is not a payload.
    """
    if shown:
        given = {key: state.get(key) for key in shown}
    elif PAYLOAD in state.run.state:
        given = state.get(PAYLOAD).get(step.input, {}) if step.input else state.get(PAYLOAD)
    else:
        given = state.get(STEP_DATA + (step.input or step.step_name))
    named = {path[1] for path in references(step.model_dump()) if path[0] == "steps" and path[1:]}
    results = {name: state.get(RESULT + name) for name in named if RESULT + name in state.all_values}
    return {
        "input": {} if given is None else given,
        "steps": results,
        "sagaId": state.run.key,
        "flowId": str(state.run.id),
    }
