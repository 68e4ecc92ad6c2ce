"""Calling users' vectorized functions, whichever of the usual ways they take their arguments."""

import inspect
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from formc.arrays import Array

# What a mistake in such a function usually raises.
SLIPS = (TypeError, ValueError, IndexError, AttributeError)

# It takes one array per argument, or one array with a row for each, and gives a value per point.
Pointwise: TypeAlias = Callable[..., ArrayLike]


def required_arguments(function: Callable[..., object]) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p.name for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]


def takes_time(function: Pointwise) -> bool:
    return required_arguments(function)[-1:] in (["t"], ["time"])


def call_at(function: Pointwise, rows: Array, last: str = "coordinate") -> ArrayLike:
    """Pass one array per row if the function takes that many, or else all the rows as one array.

    `last` says what the last row is: a "coordinate", "time" or some "value". Time may be taken apart.
    """
    names = required_arguments(function)
    if last == "coordinate" and (takes_time(function) or "on_boundary" in names):
        raise TypeError(f"its argument {names[-1]!r} would be given a coordinate")
    if last == "time" and takes_time(function) and len(names) <= 2:
        return function(rows[-1]) if len(names) == 1 else function(rows[:-1], rows[-1])
    return function(rows) if len(names) == 1 else function(*rows)


def one_per_point(function: Callable[[Array], ArrayLike], rows: Array, kinds: str) -> Array:
    """A function's answer for each column, of one of NumPy's `kinds`. A constant may answer once."""
    answer, count = np.asarray(function(rows.copy())), rows.shape[1]
    if answer.dtype.kind not in kinds:
        raise TypeError(f"it returned {answer.dtype} values")
    if answer.shape not in ((), (count,), (1, count)):
        raise ValueError(f"it returned an array of shape {answer.shape} for n = {count}")
    is_constant = not answer.shape and count > 1
    if is_constant and any(np.asarray(function(rows[:, [k]])) != answer for k in (0, count // 2, count - 1)):
        raise ValueError("it returned one value for all the points, which depends on them. Is axis=0 missing?")
    return np.broadcast_to(answer, (1, count)).ravel()
