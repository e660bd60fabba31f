"""The errors and warnings that geodisagg raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class GeodisaggError(Exception):
    """Base of every error that geodisagg raises on purpose."""


class InputError(GeodisaggError, ValueError):
    """A file, setting or argument cannot be used. The message names the cause and the remedy."""


class ConflictError(InputError):
    """The totals cannot all be met on the land there is."""


class OutputError(GeodisaggError, OSError):
    """A result could not be written. Any earlier result is still whole."""


class ConvergenceWarning(UserWarning):
    """An iterative fit stopped before it reached its tolerance."""


def listing(values: Iterable[object], most: int = 8) -> str:
    """Join values for a message, cut short when there are many."""
    texts = [str(value) for value in values]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(unknown: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = {str(name).casefold(): name for name in known}
    nearest = get_close_matches(str(unknown).casefold(), names, n=1)
    if nearest:
        return f"Did you mean '{names[nearest[0]]}'?"
    return f"Choose from: {listing(names.values(), most=20)}."
