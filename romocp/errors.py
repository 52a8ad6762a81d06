"""The two errors and the one warning that users meet."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the place and the remedy."""


class ConvergenceError(RuntimeError):
    """A solver missed its tolerance. The message says by how much, and what to try."""


class Notice(UserWarning):
    """Something the user should know, which does not make the result wrong."""


def notify(message: str) -> None:
    """Issue a `Notice`; the command line prints it on standard error."""
    warnings.warn(message, Notice, stacklevel=2)


def suggest(name: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, and the list of all."""
    names = list(known)
    if not names:
        return "None is defined."
    by_lower = {known_name.lower(): known_name for known_name in names}
    nearest = difflib.get_close_matches(name.lower(), by_lower, n=1)
    guess = f"Did you mean '{by_lower[nearest[0]]}'? " if nearest else ""
    more = f" and {len(names) - 40} more" if len(names) > 40 else ""
    return f"{guess}Known: {', '.join(names[:40])}{more}."
