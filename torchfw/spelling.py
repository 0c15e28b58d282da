"""Help with a misspelt name. It imports nothing heavy, since `torchfw --help` loads it."""

from collections.abc import Iterable
from difflib import get_close_matches


def did_you_mean(word: object, choices: Iterable[str], otherwise: str | None = None) -> str:
    """The end of a message: the nearest choice, or else all of them."""
    choices = list(choices)
    if nearest := get_close_matches(str(word).lower(), choices, n=1):
        return f"; did you mean {nearest[0]!r}?"
    return f"; choose from {', '.join(choices)}" if otherwise is None else otherwise
