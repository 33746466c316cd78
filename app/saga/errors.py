"""What goes wrong, in words that an operator can act on."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

_LONGEST = 4000

Remedial = Literal["retry", "retry-erp", "correct", "compensate", "abandon", "mark-undone"]


@dataclass(frozen=True)
class Problem:
    """An error as it is stored and shown, with its cause and its remedy."""

    cause: str
    remedy: str = ""
    detail: str = ""  # the other system's raw reply
    permanent: bool = False
    clean: bool = False  # the attempt is known to have left nothing behind
    retry_after: float | None = None  # seconds, if the other system asked for them
    action: Remedial = "retry"  # the one that the remedy leads to
    settled: bool = False  # the other system has answered, so the request will not land later

    def scrubbed(self, secrets: Iterable[str]) -> "Problem":
        cause, remedy, detail = (scrub(text, secrets) for text in (self.cause, self.remedy, self.detail))
        return replace(self, cause=cause, remedy=remedy, detail=detail)


def scrub(text: str, secrets: Iterable[str], longest: int = _LONGEST) -> str:
    """Makes a text fit to be stored and shown: without secrets or NUL, and of bounded length."""
    for secret in secrets:
        text = text.replace(secret, "[secret]")
    return text.replace("\0", "").encode(errors="replace").decode()[:longest]


class StepError(Exception):
    """The base class of the errors that a step reports with a `Problem`."""

    permanent: bool
    status: int | None = None  # of the reply, where it is Keycloak's refusal

    def __init__(
        self,
        cause: str,
        remedy: str = "",
        detail: str = "",
        *,
        clean: bool = False,
        retry_after: float | None = None,
        action: Remedial = "retry",
        settled: bool = False,
    ) -> None:
        super().__init__(cause)
        self.problem = Problem(cause, remedy, detail, self.permanent, clean, retry_after, action, settled)


class Transient(StepError):
    """An error that may pass by itself, so the step is retried.

    It is an outage if a dependency then fails its probe.
    """

    permanent = False


class Permanent(StepError):
    """An error that will happen again until a person changes something."""

    permanent = True


class Clash(Permanent):
    """A name conflict: a resource that is not ours has the name that we want."""


class NotYet(Exception):
    """The step is not done: go on shortly, or at once, within the same attempt."""

    def __init__(self, progress: tuple[int, int] | None = None, at_once: bool = False) -> None:
        self.progress = progress  # so many done, of so many
        self.at_once = at_once


class Lacking(Exception):
    """The step cannot begin until its run has a certain value.

    It has done nothing, and is tried again when the run is amended.
    """

    def __init__(self, what: str) -> None:
        self.what = what


class Refused(Exception):
    """The request does not fit the present state. The error's text says why."""


class Forbidden(Refused):
    """The person's roles do not allow the request."""


class NotFound(Exception):
    """The requested record does not exist."""


class TooLarge(Exception):
    """Input past a stated limit."""


class Invalid(Exception):
    """Bad input, with a sentence for each field at fault."""

    def __init__(self, errors: dict[str, str]) -> None:
        super().__init__(" ".join(f"{field}: {sentence}" for field, sentence in errors.items()))
        self.errors = errors
