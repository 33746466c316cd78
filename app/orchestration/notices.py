"""What the author of a blueprint may not expect of its steps."""

from collections.abc import Sequence
from pathlib import Path

from app.commands.running import is_installed
from app.orchestration.command_step import folder_of
from app.orchestration.document import ExtraStep


def missing_programs(steps: Sequence[ExtraStep], blueprint: Path | None) -> list[str]:
    """Returns the programs of the command steps that this machine lacks. `blueprint` is its file or its folder."""
    folder = folder_of(blueprint)
    programs = [(each[0], step.env) for step in steps for each in step.commands.values()]
    return sorted({program for program, env in programs if not is_installed(program, folder, env)})


def notices_for(steps: Sequence[ExtraStep], blueprint: Path | None) -> list[str]:
    """Returns a line for each missing program, each step without an undo, and each that cannot be rolled out."""
    return [
        *(
            f"Warning: {program} is not installed on this machine. The workers need it."
            for program in missing_programs(steps, blueprint)
        ),
        *(
            f"The step {step.step_name} has no undo, so what it does stays when a tenant is deleted."
            for step in steps
            if not step.has_undo
        ),
        *(
            f"The step {step.step_name} waits for a {step.kind}, so existing tenants need it done by hand."
            for step in steps
            if step.kind in ("worker", "signal")
        ),
    ]
