"""The errors and warnings that geodisagg raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class GeodisaggError(Exception):
    """Base of every error that geodisagg raises on purpose."""


class InputError(GeodisaggError, ValueError):
    """A file, setting or argument cannot be used. The message names the cause and the remedy."""

    def __str__(self) -> str:
        return "\n".join(map(str, self.args))  # an argument for each fault


class ConflictError(InputError):
    """The totals cannot all be met on the land there is."""


class OutputError(GeodisaggError, OSError):
    """A result could not be written. Any earlier result is still whole."""


class ConvergenceWarning(UserWarning):
    """An iterative fit stopped before it reached its tolerance."""


class Problems:
    """Collects the `InputError` of each ``with`` block, so that the user sees them all at once."""

    def __init__(self) -> None:
        self._errors: list[InputError] = []

    def __bool__(self) -> bool:
        return bool(self._errors)

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if isinstance(error, InputError):
            self._errors.append(error)
        return isinstance(error, InputError)

    def raise_any(self) -> None:
        """Raise one error with a line for each problem."""
        if self._errors:
            raise self.joined()

    def joined(self) -> InputError:
        if len(self._errors) == 1:
            return self._errors[0]
        return InputError(*dict.fromkeys(text for error in self._errors for text in error.args))


def listing(values: Iterable[object], most: int = 8) -> str:
    """Join values for a message, cut short when there are many."""
    texts = [str(value) for value in values]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(number: int, noun: str) -> str:
    """A number with its noun in the singular or plural."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(unknown: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = {str(name).casefold(): name for name in known}
    nearest = get_close_matches(str(unknown).casefold(), names, n=1)
    if nearest:
        return f"Did you mean '{names[nearest[0]]}'?"
    return f"Choose from: {listing(names.values(), most=20)}."
