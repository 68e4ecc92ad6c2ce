"""Adding many values at given places, which takes about half the time of an assembly."""

from collections.abc import Callable
from functools import lru_cache, partial
from importlib import import_module
from types import ModuleType

import numpy as np

from formc.arrays import Array, promoted

_ONE = np.ones(1)


def _by_products(tools: ModuleType, target: Array, places: Array, rows: Array) -> None:
    """SciPy's y += A x, for an A with an entry at each place, is np.add.at at twice the speed."""
    count, width = rows.shape
    if width == 1:  # A is one column, and holds the values.
        ends = np.array([0, count], dtype=places.dtype)
        tools.csc_matvec(len(target), 1, ends, places, rows.ravel(), promoted(_ONE, target), target)
    else:  # A has a 1 in each column, and x holds the values.
        starts, ones = _unit_columns(1 << count.bit_length(), places.dtype, target.dtype)
        tools.csc_matvecs(len(target) // width, count, width, starts, places, ones, rows.ravel(), target)


@lru_cache(maxsize=8)
def _unit_columns(count: int, index: np.dtype[np.generic], number: np.dtype[np.generic]) -> tuple[Array, Array]:
    return np.arange(count + 1, dtype=index), np.ones(count, dtype=number)


def _by_numpy(target: Array, places: Array, rows: Array) -> None:
    width = rows.shape[1]
    np.add.at(target, (places[:, None] * width + np.arange(width)).ravel(), rows.ravel())


def _quickest() -> Callable[[Array, Array, Array], None]:
    """Those functions of SciPy's are private, so they are tried first."""
    target, places = np.ones(4), np.array([1, 0, 1], dtype=np.int32)
    try:
        by_products = partial(_by_products, import_module("scipy.sparse._sparsetools"))
        for width in (1, 2):
            by_products(target, places, np.arange(3.0 * width).reshape(3, width))
    except Exception:
        return _by_numpy
    return by_products if target.tolist() == [4, 6, 5, 7] else _by_numpy


_add_rows = _quickest()


def add_at(target: Array, places: Array, values: Array) -> None:
    """`np.add.at` for contiguous floats or complex numbers. The places must be in range.

    With w values for each place, the target counts as rows of that length.
    """
    if places.size:
        _add_rows(target, places.ravel(), promoted(values, target).reshape(places.size, -1))
