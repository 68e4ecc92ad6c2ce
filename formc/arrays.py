"""Small array tools that every layer uses."""

import ctypes
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from formc.errors import FormcError

Array = NDArray[Any]
AT_A_TIME = 1 << 16  # So many numbers, and the temporaries made from them, stay in the cache.


def frozen(array: Array) -> Array:
    """The same array, read-only: things derived from it are cached."""
    array.flags.writeable = False
    return array


def index_type(largest: int) -> type[np.int32] | type[np.int64]:
    return np.int32 if largest < 2**31 else np.int64


def is_integer(value: object) -> TypeGuard[int]:
    return hasattr(value, "__index__") and not isinstance(value, bool | np.ndarray)


def spans(start: int, stop: int, size: int) -> Iterator[slice]:
    """Cut a range into slices of at most `size`, so that temporaries stay small."""
    return (slice(i, min(i + size, stop)) for i in range(start, stop, size))


def chunks(count: int, width: int) -> Iterator[slice]:
    """Spans of so many rows of `width` numbers, which are worked on at a time."""
    return spans(0, count, max(AT_A_TIME // max(width, 1), 1))


@cache
def keep_small_arrays() -> None:
    """The GNU C library keeps freed memory for reuse only up to twice the largest array that it has seen freed.

    Without this one, which is never touched, a kernel's temporaries could be fetched from the system for each block.
    """
    np.empty(1 << 24, dtype=np.uint8)


def return_freed_memory(freed: int) -> None:
    """The GNU C library keeps what arrays of up to 32 MB have freed, where no larger array can use it.

    It is asked to return that if about so many bytes are worth the time.
    """
    if freed > 1 << 24:
        with suppress(AttributeError, OSError, TypeError):  # Other systems have no such function.
            ctypes.CDLL(None).malloc_trim(0)


def real_array(values: object, what: str, error: type[FormcError]) -> Array:
    """`values` as finite floats. NumPy alone would drop an imaginary part with only a warning."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cSU":
            raise TypeError(f"got {'complex numbers' if array.dtype.kind == 'c' else 'text'}")
        array = array.astype(float, copy=False)
    except (TypeError, ValueError) as cause:
        raise error(f"{what} must be real numbers ({cause}).") from None
    if not np.isfinite(array).all():
        raise error(f"{what} must be finite, but NaN or infinity is present.")
    return array


def number_array(values: object, what: str, error: type[FormcError]) -> Array:
    """`values` as finite floats, or complex numbers if they are such."""
    if isinstance(values, complex | np.complexfloating | np.ndarray | list | tuple):
        with suppress(ValueError):
            if (array := np.asarray(values)).dtype.kind == "c":
                return real_array(array.real, what, error) + 1j * real_array(array.imag, what, error)
    return real_array(values, what, error)


def promoted(array: Array, other: Array) -> Array:
    """The array, or a complex copy of it if that is needed to hold the other's values."""
    return array.astype(complex) if other.dtype.kind == "c" and array.dtype.kind != "c" else array


def by_real_parts(linear: Callable[[Array], Array], x: Array) -> Array:
    """A linear map that takes real arrays only, applied to one that may be complex."""
    if x.dtype.kind != "c":
        return linear(x)
    return linear(np.ascontiguousarray(x.real)) + 1j * linear(np.ascontiguousarray(x.imag))


def widened(rows: Array, width: int) -> Array:
    """Rows of unlike lengths share one table by repeating their last entry."""
    return rows if rows.shape[1] == width else rows[:, np.minimum(np.arange(width), rows.shape[1] - 1)]


def stacked(tables: Iterable[Array]) -> Array:
    """The rows of all the tables, `widened` to the longest."""
    tables = list(tables)
    width = max(table.shape[1] for table in tables)
    return tables[0] if len(tables) == 1 else np.vstack([widened(table, width) for table in tables])


def by_length(rows: Array) -> Iterator[tuple[Array | slice, Array]]:
    """Undo `stacked`. Yields which rows have some length, and those rows without their repeats."""
    if rows.shape[1] < 4 or not (rows[:, -1] == rows[:, -2]).any():
        yield slice(None), rows
        return
    lengths = rows.shape[1] + 1 - (rows == rows[:, -1:])[:, ::-1].cumprod(axis=1).sum(axis=1)
    for length in np.unique(lengths):
        yield (which := np.flatnonzero(lengths == length)), rows[which, :length]
