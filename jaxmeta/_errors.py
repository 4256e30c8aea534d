"""The one error and the one warning that the package raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The input cannot be used. The message gives the cause and the remedy."""


class AccuracyWarning(UserWarning):
    """A result was computed, but under conditions that make it less trustworthy."""


def warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=4)


@contextmanager
def located(place: str) -> Iterator[None]:
    """Prefix any input error raised inside with the place that it came from."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def unknown_name(what: str, name: str, known: Iterable[str]) -> InputError:
    choices = list(known)
    nearest = difflib.get_close_matches(name, choices, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {what} {name!r}.{hint} Choose from: {', '.join(choices)}.")
