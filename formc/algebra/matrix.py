"""A square matrix on any number of ranks, and the questions that solvers ask of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from formc.algebra.sharing import Sharing
from formc.arrays import Array, spans

_BAND = 1 << 16  # Entries at a time. Temporaries of the size of a whole matrix cost more to allocate than to fill.


@dataclass(frozen=True, eq=False)
class Matrix:
    """`local` has a row and a column for each of this rank's rows.

    A rank holds two layers of its neighbours' cells, so the rows and the columns that it owns are complete, and no
    entry ever travels. The others are not: what is computed in them is replaced by the owner's result.
    """

    local: sparse.csr_array
    sharing: Sharing

    def __matmul__(self, x: Array) -> Array:
        return self.sharing.agreed(self.local @ x)

    def transposed_times(self, x: Array) -> Array:
        return self.sharing.agreed(self.local.T @ x)

    def with_entries(self, entries: Array) -> Matrix:
        """Other values in the same places."""
        A = self.local
        return Matrix(sparse.csr_array((entries, A.indices, A.indptr), shape=A.shape), self.sharing)

    def among(self, rows: Array) -> Matrix:
        """The rows and columns of some unknowns, which are in order."""
        sharing = self.sharing.among(rows)
        return self if sharing.count == self.sharing.count else Matrix(restricted(self.local, rows), sharing)

    def plus_diagonal(self, values: Array) -> Matrix:
        rows = np.flatnonzero(values).astype(self.local.indices.dtype)
        diagonal = sparse.csr_array((values[rows], (rows, rows)), shape=self.local.shape)
        return Matrix(sparse.csr_array(self.local + diagonal), self.sharing)

    def scaled(self, scale: Array, columns: Array | None = None) -> Matrix:
        """diag(scale) A diag(scale), unless the `columns` have a scale of their own."""
        columns = scale if columns is None else columns
        A, data = self.local, np.empty_like(self.local.data)
        for rows, entries, starts in bands(A):
            data[entries] = A.data[entries] * columns.take(A.indices[entries]) * np.repeat(scale[rows], np.diff(starts))
        return self.with_entries(data)

    @cached_property
    def size(self) -> Matrix:
        """The absolute values of the entries. `A.size @ abs(x)` is the size of the terms that cancel in `A @ x`."""
        return self.with_entries(abs(self.local.data))

    def size_times(self, x: Array) -> Array:
        """`size @ x` for a matrix of which that is seldom asked: it keeps no copy of the entries."""
        A, sums = self.local, np.zeros(self.sharing.size)
        for rows, entries, starts in bands(A):
            band = sparse.csr_array((abs(A.data[entries]), A.indices[entries], starts), (len(starts) - 1, len(x)))
            sums[rows] = band @ x
        return self.sharing.agreed(sums)

    @cached_property
    def diagonal(self) -> Array:
        return self.sharing.agreed(self.local.diagonal())

    @cached_property
    def row_sizes(self) -> Array:
        return self.size @ np.ones(self.sharing.size)

    def row_peaks(self, weights: Array) -> Array:
        """The largest |A[i, j]| weights[j] in each row. No row that is owned may be empty."""
        A, peaks = self.size.local, np.zeros(self.sharing.size)
        for rows, entries, starts in bands(A):
            weighted = np.append(A.data[entries] * weights.take(A.indices[entries]), 0.0)
            peaks[rows] = np.maximum.reduceat(weighted, starts[:-1])
        return self.sharing.agreed(peaks)

    def coupling(self, weights: Array, wanted: Array | None = None) -> Array:
        """The diagonal of A diag(weights) A. With 1/A[j, j] for weights, it estimates a Schur complement.

        Rows that are not flagged as `wanted` are left zero, which is quicker.
        """
        A, diagonal = self.local, np.zeros(self.sharing.size, self.local.dtype)
        rows = slice(None) if wanted is None else np.flatnonzero(wanted)
        diagonal[rows] = A[rows].multiply(A[:, rows].T) @ weights
        return self.sharing.agreed(diagonal)

    @cached_property
    def is_symmetric(self) -> bool:
        return self._is_near(self.transposed_times(self.sharing.random()))

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether it is diagonal, and can be inverted."""
        entries = np.count_nonzero(self.local.data), np.count_nonzero(self.local.diagonal())
        return self.sharing.every(self.diagonal != 0) and self.sharing.ranks.every(entries[0] == entries[1])

    @property
    def is_complex(self) -> bool:
        return bool(self.local.dtype.kind == "c")

    @cached_property
    def is_hermitian(self) -> bool:
        return self._is_near(self.transposed_times(self.sharing.random()).conj())

    def _is_near(self, image: Array) -> bool:
        """Whether this is the matrix times `sharing.random()`, but for rounding."""
        x = self.sharing.random()
        terms = self.size @ abs(x)
        return self.sharing.every(abs(self @ x - image) <= 1e-10 * terms + 1e-15 * self.sharing.peak(terms))

    @property
    def is_zero(self) -> bool:
        return not self.sharing.some(self.row_sizes)

    def annihilates(self, z: Array, transposed: bool = False, scale: Array | float = 1.0) -> bool:
        """Whether A z is zero but for rounding, row by row.

        Some rows may be nothing but rounding, beside the largest. A `scale` takes the units out of that comparison.
        """
        if transposed:
            image, terms = self.transposed_times(z), self.size.transposed_times(abs(z))
        else:
            image, terms = self @ z, self.size @ abs(z)
        return self.sharing.every(abs(image) <= 1e-12 * terms + 2e-15 * self.sharing.peak(scale * terms) / scale)


def bands(A: sparse.csr_array) -> Iterator[tuple[slice, slice, Array]]:
    """A few rows at a time: the rows, their entries, and the bounds of each row among those entries."""
    for rows in spans(0, A.shape[0], _BAND * A.shape[0] // (A.nnz + 1) + 1):
        starts = A.indptr[rows.start : rows.stop + 1]
        yield rows, slice(starts[0], starts[-1]), starts - starts[0]


def restricted(A: sparse.csr_array, rows: Array) -> sparse.csr_array:
    """The rows and columns of some unknowns, which are in order."""
    if len(rows) == A.shape[0]:
        return A
    numbers = np.full(A.shape[0], -1, dtype=A.indices.dtype)
    numbers[rows] = np.arange(len(rows))
    B = A[rows]  # A copy, in which the entries that stay are moved up.
    ends, count = np.zeros_like(B.indptr), 0
    for band, entries, starts in bands(B):
        columns = numbers.take(B.indices[entries])
        stays = columns >= 0
        ends[1:][band] = count + starts[1:] - np.searchsorted(np.flatnonzero(~stays), starts[1:])
        target = slice(count, ends[band.stop])
        B.indices[target], B.data[target] = columns[stays], B.data[entries][stays]
        count = target.stop
    return sparse.csr_array((B.data[:count], B.indices[:count], ends), shape=(len(rows),) * 2)


def combination(terms: list[tuple[float, sparse.csr_array]], size: int) -> sparse.csr_array:
    """A weighted sum. Of matrices with one pattern, it shares that."""
    if not terms:
        return sparse.csr_array((size, size))
    first = terms[0][1]
    if all(np.array_equal(A.indptr, first.indptr) and np.array_equal(A.indices, first.indices) for _, A in terms):
        return sparse.csr_array((sum(weight * A.data for weight, A in terms), first.indices, first.indptr), first.shape)
    return sparse.csr_array(sum(weight * A for weight, A in terms))


def reciprocal(values: Array) -> Array:
    """1/values, and 0 where they are 0."""
    return np.divide(1, values, out=np.zeros(values.shape, np.result_type(float, values)), where=values != 0)
