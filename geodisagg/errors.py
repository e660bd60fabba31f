"""The errors and warnings that geodisagg raises."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches


class GeodisaggError(Exception):
    """The base class of geodisagg's errors. Catch it to handle any of them.

    Examples
    --------
    >>> import geodisagg as gd
    >>> try:
    ...     gd.load("missing.gpkg")
    ... except gd.GeodisaggError as error:
    ...     print(type(error).__name__)
    InputError
    """


class InputError(GeodisaggError, ValueError):
    """A file, setting or argument cannot be used.

    The message names the cause and the remedy, with a line for each fault. It is also a
    `ValueError`.

    Examples
    --------
    >>> import geodisagg as gd
    >>> try:
    ...     gd.sample_plots("sample_data/cover.tif", size=0)
    ... except gd.InputError as error:
    ...     print(error)
    size is 0. Give a whole number of plots above zero.
    """

    def __str__(self) -> str:
        return "\n".join(map(str, self.args))  # an argument for each fault


class ConflictError(InputError):
    """The totals contradict each other, or do not fit on the available land.

    It is an `InputError`. With ``conflicts="relax"``, the totals are adjusted instead.

    Examples
    --------
    >>> import geodisagg as gd
    >>> import pandas as pd
    >>> prior = pd.DataFrame({"wheat": [0.5], "OTHER": [0.5]})
    >>> try:
    ...     gd.reconcile(prior, area=pd.Series([100.0]), totals=pd.Series({"wheat": 150.0}))
    ... except gd.ConflictError:
    ...     print("150 ha of wheat do not fit on 100 ha.")
    150 ha of wheat do not fit on 100 ha.
    """


class OutputError(GeodisaggError, OSError):
    """A file could not be written. Any earlier file of that name is unchanged.

    It is also an `OSError`.

    Examples
    --------
    >>> import geodisagg as gd
    >>> result = gd.run("sample_data/study.toml")
    >>> try:
    ...     result.to_csv("sample_data")
    ... except gd.OutputError as error:
    ...     print(error)
    sample_data is a folder. Give the name of a file to write.
    """


class ConvergenceWarning(UserWarning):
    """A fit did not converge, or an estimate stopped at its limit.

    The fitted model's ``notes`` say which.

    Examples
    --------
    A term that predicts the outcome perfectly has no finite coefficient:

    >>> import geodisagg as gd
    >>> import warnings
    >>> import pandas as pd
    >>> places = pd.DataFrame({"firms": [3, 5, 0, 0], "closed": [0, 0, 1, 1]})
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     fitted = gd.models.LocationChoice("firms ~ closed", places).fit()
    >>> fitted.converged, caught[0].category is gd.ConvergenceWarning
    (False, True)
    """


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


def require_option(name: str, value: object, known: Collection[str]) -> None:
    if value not in known:
        raise InputError(f"Unknown {name} '{value}'. {suggestion(value, known)}")
