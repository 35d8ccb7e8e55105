"""The one exception that users see as a message instead of a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class BenchError(Exception):
    """Bad input. The message names the cause and the remedy."""


class InvalidData(BenchError, ValueError):
    """Bad arrays. Also a ValueError, which is what scikit-learn's tools expect."""


def unknown(what: str, name: str, known: Iterable[str]) -> BenchError:
    """The error for a name that does not exist, with the nearest one that does."""
    choices = {choice.lower(): choice for choice in sorted(known)}
    nearest = get_close_matches(name.lower(), choices, n=1, cutoff=0.5)
    hint = f" Did you mean '{choices[nearest[0]]}'?" if nearest else ""
    return BenchError(
        f"Unknown {what} '{name}'.{hint} Choose from: {', '.join(choices.values()) or 'none'}."
    )
