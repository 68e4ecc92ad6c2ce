"""Sorting and numbering integers in linear time. SciPy transposes a matrix by a stable counting sort."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from formc.arrays import Array, index_type, spans

_AT_A_TIME = 1 << 16


class Buckets(NamedTuple):
    """Things sorted by a key. Those of key k are `order[bounds[k] : bounds[k + 1]]`, and their `load` came along."""

    bounds: Array
    order: Array
    load: Array


def buckets(keys: Array, size: int, load: Array | None = None) -> Buckets:
    """For keys below `size`."""
    kind = index_type(max(size, len(keys) + 1))
    load = np.zeros(len(keys), dtype=bool) if load is None else load
    return transposed(np.arange(len(keys) + 1, dtype=kind), keys.astype(kind, copy=False), size, load)


def transposed(bounds: Array, keys: Array, size: int, load: Array) -> Buckets:
    """The same for keys that come in rows. Then `order` says which row each came from."""
    matrix = sparse.csr_array((load, keys, bounds), shape=(len(bounds) - 1, size)).tocsc()
    return Buckets(matrix.indptr, matrix.indices, matrix.data)


def counting_order(keys: Array, size: int) -> Array:
    """A stable argsort."""
    return buckets(keys, size).order


def starts_of_runs(values: Array, bounds: Array) -> Array:
    """Which values differ from the one before, or begin a row."""
    is_start = np.empty(len(values) + 1, dtype=bool)
    np.not_equal(values[1:], values[:-1], out=is_start[1:-1])
    is_start[bounds] = True
    return is_start[:-1]


class Numbering(NamedTuple):
    """The distinct pairs, in lexicographic order. Those that begin with k are `bounds[k] : bounds[k + 1]`."""

    numbers: Array  # Of the pairs that were given.
    first: Array  # Where each number occurs first.
    bounds: Array
    seconds: Array


def number_pairs(firsts: Array, seconds: Array, shape: tuple[int, int]) -> Numbering:
    """For entries that are below those of `shape`."""
    kind = index_type(max(*shape, len(firsts) + 1))
    bounds, order, firsts = buckets(seconds, shape[1], firsts.astype(kind, copy=False))
    del seconds  # Each large array that goes makes room for the next.
    bounds, seconds, order = transposed(bounds, firsts, shape[0], order)
    del firsts
    is_new = starts_of_runs(seconds, bounds)
    counted = np.empty(len(order) + 1, dtype=kind)  # The distinct pairs before each, and after the last.
    counted[0], counted[1:] = 0, is_new
    np.cumsum(counted, out=counted)
    numbers, first, distinct = (np.empty(size, dtype=kind) for size in (len(order), counted[-1], counted[-1]))
    for span in spans(0, len(order), _AT_A_TIME):
        numbers[order[span].astype(np.intp)] = counted[1:][span] - 1
        new, own = np.flatnonzero(is_new[span]), slice(counted[span.start], counted[span.stop])
        first[own], distinct[own] = order[span].take(new), seconds[span].take(new)
    return Numbering(numbers, first, counted[bounds], distinct)
