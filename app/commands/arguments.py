"""The rules by which a tenant's text stays text in a command, and becomes neither an option nor code."""

import re
from collections.abc import Sequence
from pathlib import PurePath

from app.saga.errors import Permanent

_SHELLS = r"(ba|da|a|z|k)?sh"
# For each well-known interpreter, the option that makes an argument its script.
_SCRIPT_OPTIONS = {
    _SHELLS: r"-[A-Za-z]*c[A-Za-z]*",
    r"python[\d.]*": r"-[A-Za-z]*c",
    r"node|perl|ruby": r"-[A-Za-z]*[eEp]|--eval|--print",
    r"psql": r"-[A-Za-z]*c|--command",
}
_OPTIONS_WITH_A_VALUE = r"[-+][A-Za-z]*[oO]"  # of a shell, as in `-o pipefail`
# Many tools read a file in place of an argument that begins with one of the last three.
_NOT_TEXT = ("-", "@", "file://", "fileb://")


def scripts_in(command: Sequence[str]) -> set[int]:
    """Returns the positions of the arguments that a well-known interpreter runs as code, as in `sh -c SCRIPT`.

    The interpreter need not come first, since `env`, `timeout` or `docker run` may start it.
    """
    return {
        position
        for start, program in enumerate(command)
        for interpreter, option in _SCRIPT_OPTIONS.items()
        if re.fullmatch(interpreter, PurePath(program).name)
        for position in _scripts_after(command, start, option, is_a_shell=interpreter == _SHELLS)
    }


def _scripts_after(command: Sequence[str], start: int, option: str, is_a_shell: bool) -> set[int]:
    found, is_due = set(), False
    for position in range(start + 1, len(command)):
        argument = command[position]
        name, has_value, _ = argument.partition("=")
        if re.fullmatch(option, argument):
            is_due = True
        elif has_value and name.startswith("--") and re.fullmatch(option, name):
            found.add(position)
        elif is_a_shell and (argument[:1] in ("-", "+") or re.fullmatch(_OPTIONS_WITH_A_VALUE, command[position - 1])):
            continue
        elif is_due:
            found.add(position)
            is_due = False
        if is_a_shell and not is_due and not argument.startswith("-"):
            break  # what follows a shell's script or file is only its arguments
    return found


def is_shell_script(command: Sequence[str], position: int) -> bool:
    """True if the argument at this position is a shell's script, in which `${NAME}` is a variable of the shell's."""
    shells = [start for start, each in enumerate(command) if re.fullmatch(_SHELLS, PurePath(each).name)]
    return any(position in _scripts_after(command, start, _SCRIPT_OPTIONS[_SHELLS], True) for start in shells)


def require_text(template: str, argument: str) -> str:
    """Returns an argument. Raises Permanent if a value that was filled in has made it an option, or a file to read."""
    for beginning in _NOT_TEXT:
        if argument.startswith(beginning) and not template.startswith(beginning):
            raise Permanent(
                f"{template} is “{argument[:60]}”, and a program may not read an argument that begins with "
                f"“{beginning}” as text.",
                "Change that value, or have the blueprint pass it as `--name=value` or in `env`.",
                clean=True,
            )
    return argument
