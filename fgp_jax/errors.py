"""The errors and warnings that users can act on."""

import concurrent.futures
import difflib
import inspect
import numbers
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Something that the caller gave cannot be used. The message names it and the cause."""


class ExtrapolationWarning(UserWarning):
    """A prediction was asked for outside the bounds and the training runs."""


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is not among `valid`, with the nearest one that is."""
    names = list(valid)
    if nearest := difflib.get_close_matches(str(name), names, n=1):
        return InputError(f"unknown {kind} {name!r}; did you mean {nearest[0]!r}?")
    listed = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    return InputError(f"unknown {kind} {name!r}; " + (f"use {listed}" if names else "none exist"))


def whole_number(name: str, value: object, least: int) -> int:
    """`value` as an int, if it is a whole number no smaller than `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def checked_level(level: object) -> float:
    """The probability of an interval."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.9, got {level!r}")
    return float(level)


def require_executor(executor: object) -> None:
    """Refuse what is no executor."""
    if not isinstance(executor, concurrent.futures.Executor):
        raise InputError(
            "executor must be a concurrent.futures.Executor, such as a Dask client's "
            f"get_executor(), got {type(executor).__name__}"
        )


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's that called the package, however deep this call lies."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("fgp_jax."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
