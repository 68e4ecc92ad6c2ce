"""SuperLU's factorisations. It is several times faster if it keeps to the diagonal than if it searches for pivots."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from formc.algebra.matrix import Matrix, reciprocal
from formc.arrays import Array
from formc.solvers.backend import Factors
from formc.solvers.dissection import dissection_order
from formc.solvers.layout import Layout
from formc.solvers.options import Singular

_ORDERED_FROM = 2000  # Unknowns. Below that, finding the order takes longer than it saves.
_SHIFT = 1e-8  # The square root of rounding: it changes the matrix as much as its small pivots let rounding grow.


def factorised(A: Matrix, layout: Layout | None) -> Factors:
    """For an equilibrated matrix."""
    is_strong, size = _has_strong_diagonal(A), A.sharing.size
    if layout is not None and layout.space.mesh.dim > 1 and size >= _ORDERED_FROM:
        if not is_strong:
            return _Static(A, dissection_order(A.local, layout))
        if size > 1.2 * layout.space.mesh.num_cells:  # Dissection costs by the cell, and minimum degree by the row.
            return _Ordered(A.local, dissection_order(A.local, layout), threshold=0.01)
    if is_strong:  # The diagonal can be the pivots, and then a symmetric ordering makes far less fill.
        return _SuperLU(A.local, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
    return _SuperLU(A.local)


def _has_strong_diagonal(A: Matrix) -> bool:
    columns = abs(sparse.csc_array(A.local))
    return bool((abs(A.diagonal) > 0.05 * columns.max(axis=0).toarray().ravel()).all())


class _SuperLU(Factors):
    name = "direct"

    def __init__(self, A: sparse.csr_array, **options: object) -> None:
        from scipy.sparse.linalg import splu

        columns = sparse.csc_array(A)
        columns.eliminate_zeros()
        indices, starts = columns.indices.astype(np.intc), columns.indptr.astype(np.intc)
        try:
            self._lu = splu(sparse.csc_array((columns.data, indices, starts), columns.shape), **options)
        except RuntimeError as error:
            if "singular" not in str(error) and "failed to factorize" not in str(error):
                raise
            raise Singular from None

    def solve(self, b: Array, transposed: bool = False) -> Array:
        return np.asarray(self._lu.solve(b, "T" if transposed else "N"))


class _Ordered(_SuperLU):
    """In a given order. A diagonal entry is the pivot unless it is below the `threshold` of its column."""

    def __init__(self, A: sparse.csr_array, order: Array, threshold: float) -> None:
        self.order = order
        super().__init__(
            A[order][:, order], permc_spec="NATURAL", diag_pivot_thresh=threshold, options={"SymmetricMode": True}
        )

    def solve(self, b: Array, transposed: bool = False) -> Array:
        x = np.empty(b.shape)
        x[self.order] = super().solve(b[self.order], transposed)
        return x


class _Static(Factors):
    """Pivots on the diagonal, however weak it is. Zeros there, as in a saddle point, are shifted a little.

    Refinement makes up for that. Where it does not, pivoting takes over for good. A singular matrix ends there
    too, since no refinement solves it for the random right sides with which its condition is estimated.
    """

    name = "direct"

    def __init__(self, A: Matrix, order: Array) -> None:
        self.A = A
        schur = -A.coupling(reciprocal(A.diagonal))
        shifts = _SHIFT * np.where(schur < 0, -1.0, 1.0) * (abs(A.diagonal) < _SHIFT)
        self._factors: Factors
        try:
            self._factors = _Ordered(A.plus_diagonal(shifts).local, order, threshold=0.0)
        except Singular:
            self._factors = _SuperLU(A.local)

    def solve(self, b: Array, transposed: bool = False) -> Array:
        if isinstance(self._factors, _Ordered):
            if (x := self._refined(b, transposed)) is not None:
                return x
            del self._factors  # So that two are never held at once.
            self._factors = _SuperLU(self.A.local)
        return self._factors.solve(b, transposed)

    def _refined(self, b: Array, transposed: bool) -> Array | None:
        """The solution, if each step gains a digit until the residual is mere rounding."""
        A, size = self.A.local.T if transposed else self.A.local, abs(b).max(initial=0)
        x, r, left = np.zeros(b.shape), b, size
        with np.errstate(all="ignore"):
            while left > 1e-15 * abs(x).max(initial=0):
                x += self._factors.solve(r, transposed)
                r = b - A @ x
                before, left = left, abs(r).max()
                if not left <= before / 10:
                    break
        return x if left <= 1e-13 * abs(x).max(initial=0) and left <= 1e-3 * size else None
