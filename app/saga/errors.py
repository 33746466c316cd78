"""What goes wrong, in words that an operator can act on."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

_LONGEST = 4000


@dataclass(frozen=True)
class Problem:
    cause: str
    remedy: str = ""
    detail: str = ""  # the other system's raw reply
    permanent: bool = False
    clean: bool = False  # the attempt is known to have left nothing behind
    retry_after: float | None = None  # seconds, if the other system asked for them

    def scrubbed(self, secrets: Iterable[str]) -> "Problem":
        """Fit to be stored and shown: no secret, no NUL, of bounded length."""

        def clean(text: str) -> str:
            for secret in secrets:
                text = text.replace(secret, "[secret]")
            return text.replace("\0", "").encode(errors="replace").decode()[:_LONGEST]

        return replace(self, cause=clean(self.cause), remedy=clean(self.remedy), detail=clean(self.detail))


class StepError(Exception):
    permanent: bool

    def __init__(
        self, cause: str, remedy: str = "", detail: str = "", *, clean: bool = False, retry_after: float | None = None
    ) -> None:
        super().__init__(cause)
        self.problem = Problem(cause, remedy, detail, self.permanent, clean, retry_after)


class Transient(StepError):
    """May pass by itself, so the step is retried. It is an outage if a dependency then fails its probe."""

    permanent = False


class Permanent(StepError):
    """Will happen again until a person changes something."""

    permanent = True


class Clash(Permanent):
    """Something that is not ours has the name."""


class NotYet(Exception):
    """The step is not done: go on shortly, or at once, within the same attempt."""

    def __init__(self, progress: tuple[int, int] | None = None, at_once: bool = False) -> None:
        self.progress = progress  # so many done, of so many
        self.at_once = at_once


class Refused(Exception):
    """The request does not fit the present state of things. Its text says why."""


class Forbidden(Refused):
    """It is not for this person's roles."""


class NotFound(Exception):
    pass


class TooLarge(Exception):
    """Input past a stated limit."""


class Invalid(Exception):
    """Bad input, with a sentence for each field at fault."""

    def __init__(self, errors: dict[str, str]) -> None:
        super().__init__(" ".join(f"{field}: {sentence}" for field, sentence in errors.items()))
        self.errors = errors
