"""Sorting and numbering integers in linear time. SciPy transposes a matrix by a stable counting sort."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from formc.arrays import Array, chunks, index_type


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


def counted_before(counts: Array, start: int, kind: type[np.int32] | type[np.int64]) -> Array:
    """The sum of the counts, or flags, before each one and after the last, on top of `start`."""
    counted = np.empty(len(counts) + 1, dtype=kind)
    counted[0], counted[1:] = start, counts
    return np.cumsum(counted, out=counted)


class Numbering(NamedTuple):
    """The distinct pairs, in lexicographic order. Those that begin with k are `bounds[k] : bounds[k + 1]`."""

    numbers: Array  # Of the pairs that were given.
    first: Array  # Where each number occurs first.
    bounds: Array
    seconds: Array


def number_pairs(firsts: Array, seconds: Array, shape: tuple[int, int]) -> Numbering:
    """For entries that are below those of `shape`."""
    kind = index_type(max(*shape, len(firsts) + 1))
    by_second = buckets(seconds, shape[1], load=firsts.astype(kind, copy=False))
    del firsts, seconds  # Each large array that goes makes room for the next.
    by_first = transposed(by_second.bounds, by_second.load, shape[0], load=by_second.order)
    del by_second
    ordered_seconds, origins = by_first.order, by_first.load
    is_new = starts_of_runs(ordered_seconds, by_first.bounds)
    counted = counted_before(is_new, 0, kind)
    numbers, first, distinct = (np.empty(size, dtype=kind) for size in (len(origins), counted[-1], counted[-1]))
    for span in chunks(len(origins), 1):
        numbers[origins[span].astype(np.intp)] = counted[1:][span] - 1
        new, own = np.flatnonzero(is_new[span]), slice(counted[span.start], counted[span.stop])
        first[own], distinct[own] = origins[span].take(new), ordered_seconds[span].take(new)
    return Numbering(numbers, first, counted[by_first.bounds], distinct)
