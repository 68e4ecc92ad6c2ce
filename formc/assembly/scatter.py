"""Adding many values at given places, which takes about half the time of an assembly."""

from collections.abc import Callable

import numpy as np

from formc.arrays import Array, promoted

_ONE = np.ones(1)


def _column_product() -> Callable[..., None] | None:
    """SciPy's y += A x, which for one column is np.add.at at twice the speed. It is private, so it is tried first."""
    try:
        from scipy.sparse._sparsetools import csc_matvec

        y = np.ones(2)
        csc_matvec(2, 1, np.array([0, 3], dtype=np.int32), np.array([1, 0, 1], dtype=np.int32), np.arange(3.0), _ONE, y)
    except Exception:
        return None
    return csc_matvec if y.tolist() == [2, 3] else None


_PRODUCT = _column_product()


def add_at(target: Array, places: Array, values: Array) -> None:
    """`np.add.at` for contiguous floats or complex numbers. The places must be in range."""
    values = promoted(values, target)
    if _PRODUCT is None:
        np.add.at(target, places.ravel(), values.ravel())
    else:
        ends = np.array([0, places.size], dtype=places.dtype)
        _PRODUCT(len(target), 1, ends, places.ravel(), values.reshape(places.size), promoted(_ONE, target), target)
