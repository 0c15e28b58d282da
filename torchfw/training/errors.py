"""Failures that the user can mend. The command line shows them as one line, with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class UserError(Exception):
    """Names the thing, the value and the way out."""


class DeadEnd(UserError):
    """Resuming would only fail again: the run needs other settings."""

    def __init__(self, message: str, remedy: str = "correct the config") -> None:
        super().__init__(message)
        self.remedy = remedy


class FolderBusy(UserError):
    """Another process holds the folder."""


class Interrupted(Exception):
    """A signal stopped the work, after it was saved."""

    def __init__(self, signal: int, message: str) -> None:
        super().__init__(message)
        self.signal = signal


def did_you_mean(word: str, choices: Iterable[str], otherwise: str | None = None) -> str:
    """The end of a message: the nearest choice, or else all of them."""
    choices = list(choices)
    if nearest := get_close_matches(word.lower(), choices, n=1):
        return f"; did you mean {nearest[0]!r}?"
    return f"; choose from {', '.join(choices)}" if otherwise is None else otherwise


def check_version(found: object, known: int, what: object) -> None:
    """Refuse a stored file that this release would misread."""
    if not isinstance(found, int) or found < 1:
        raise UserError(f"{what} was not written by torchfw: it has no valid version")
    if found > known:
        raise UserError(
            f"{what} has format version {found}, and this torchfw reads up to {known}; "
            "upgrade torchfw"
        )
