"""SuperLU's factorisations. It is several times faster if it keeps to the diagonal than if it searches for pivots."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from formc.algebra.matrix import Matrix, bands, reciprocal
from formc.arrays import Array
from formc.solvers.backend import Factors
from formc.solvers.costs import require_room
from formc.solvers.dissection import dissection_of
from formc.solvers.layout import Layout
from formc.solvers.options import Singular

_ORDERED_FROM = 2000  # Unknowns. Below that, finding the order takes longer than it saves.
_SHIFT = 1e-8  # The square root of rounding: it changes the matrix as much as its small pivots let rounding grow.


def factorised(A: Matrix, layout: Layout | None) -> Factors:
    """For an equilibrated matrix."""
    if layout is None or (mesh := layout.space.mesh).dim == 1 or A.sharing.size < _ORDERED_FROM:
        return _with_pivoting(A)
    require_room(A, layout)
    # Dissection costs by the cell, and minimum degree by the row. But in 3D the second makes far more fill.
    if mesh.dim == 2 and A.sharing.size < 1.2 * mesh.num_cells and _has_strong_diagonal(A):
        return _with_pivoting(A)
    return _Static(A, dissection_of(A.local, layout).order)


def if_definite(A: Matrix, layout: Layout) -> Factors | None:
    """The factors of a symmetric matrix with a unit diagonal, if it is positive definite: then so are its pivots."""
    require_room(A, layout)
    try:
        factors = _Ordered(A.local, dissection_of(A.local, layout).order)
    except Singular:
        return None
    return factors if factors.least_pivot() > 1e-14 else None


def _with_pivoting(A: Matrix) -> Factors:
    if not _has_strong_diagonal(A):
        return _SuperLU(A.local)
    # The diagonal can be the pivots, and then a symmetric ordering makes far less fill.
    return _SuperLU(A.local, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})


def _has_strong_diagonal(A: Matrix) -> bool:
    diagonal, local = abs(A.diagonal), A.local
    for rows, entries, starts in bands(local):
        least = np.minimum(diagonal.take(local.indices[entries]), np.repeat(diagonal[rows], np.diff(starts)))
        if not (least > 0.05 * abs(local.data[entries])).all():
            return False
    return bool(diagonal.all())


class _SuperLU(Factors):
    name = "direct"

    def __init__(self, A: sparse.sparray, **options: object) -> None:
        from scipy.sparse.linalg import splu

        columns = sparse.csc_array(A)
        columns.eliminate_zeros()
        indices, starts = (index.astype(np.intc, copy=False) for index in (columns.indices, columns.indptr))
        try:
            self._lu = splu(sparse.csc_array((columns.data, indices, starts), columns.shape), **options)
        except RuntimeError as error:
            if "singular" not in str(error) and "failed to factorize" not in str(error):
                raise
            raise Singular from None

    def solve(self, b: Array, transposed: bool = False) -> Array:
        return np.asarray(self._lu.solve(b, "T" if transposed else "N"))


class _Ordered(_SuperLU):
    """In a given order, with the pivots on the diagonal.

    SuperLU gets the transpose, whose columns are these rows, and its transposed substitution is the quicker one.
    """

    def __init__(self, A: sparse.csr_array, order: Array) -> None:
        self.order, permuted = order, A[order]
        places = np.empty_like(permuted.indices, shape=len(order))
        places[order] = np.arange(len(order))
        for _, entries, _ in bands(permuted):
            permuted.indices[entries] = places.take(permuted.indices[entries])
        transpose = sparse.csc_array((permuted.data, permuted.indices, permuted.indptr), A.shape)
        del A, permuted
        # Wider panels are no quicker, and each of their columns takes work arrays as long as the matrix.
        settings = {"permc_spec": "NATURAL", "panel_size": 8, "relax": 4, "options": {"SymmetricMode": True}}
        super().__init__(transpose, diag_pivot_thresh=0.0, **settings)

    def solve(self, b: Array, transposed: bool = False) -> Array:
        permuted = super().solve(b[self.order], not transposed)
        x = np.empty_like(permuted)
        x[self.order] = permuted
        return x

    def least_pivot(self) -> float:
        """SuperLU leaves the diagonal only where that is exactly zero."""
        return float(self._lu.U.diagonal().min()) if np.array_equal(self._lu.perm_r, self._lu.perm_c) else 0.0


class _Static(Factors):
    """Pivots on the diagonal, however weak it is. Zeros there, as in a saddle point, are shifted a little.

    A random right side shows how good such factors are: exact, good enough for refinement, or useless. Then, or if
    refinement ever fails, pivoting takes over. A singular saddle point ends there too.
    """

    name = "direct"

    def __init__(self, A: Matrix, order: Array) -> None:
        is_zero = abs(A.diagonal) < _SHIFT
        self._unsure: Matrix | None = A  # Kept for as long as solutions need refinement.
        self._factors: Factors
        try:
            self._factors = _Ordered(_shifted(A, is_zero) if is_zero.any() else A.local, order)
        except Singular:
            self._factors, self._unsure = _with_pivoting(A), None
        if not is_zero.any() and _are_exact(self._factors, A):
            self._unsure = None

    def unrefined(self) -> Factors:
        return self._factors

    def solve(self, b: Array, transposed: bool = False) -> Array:
        if (A := self._unsure) is not None:
            if (x := self._refined(A.local.T if transposed else A.local, b, transposed)) is not None:
                return x
            del self._factors  # So that two are never held at once.
            self._factors, self._unsure = _with_pivoting(A), None
        return self._factors.solve(b, transposed)

    def _refined(self, A: sparse.sparray, b: Array, transposed: bool) -> Array | None:
        """The solution, if each step gains a digit until the residual is mere rounding."""
        size = abs(b).max(initial=0)
        x, r, left = np.zeros(b.shape, A.dtype), b, size
        with np.errstate(all="ignore"):
            while left > 1e-15 * abs(x).max(initial=0):
                x += self._factors.solve(r, transposed)
                r = b - A @ x
                before, left = left, abs(r).max()
                if not left <= before / 10:
                    break
        return x if left <= 1e-13 * abs(x).max(initial=0) and left <= 1e-3 * size else None


def _shifted(A: Matrix, is_zero: Array) -> sparse.csr_array:
    """Each zero moves the way that its Schur complement lies."""
    schur = -A.coupling(reciprocal(A.diagonal), wanted=is_zero)
    return A.plus_diagonal(_SHIFT * np.where(schur.real < 0, -1.0, 1.0) * is_zero).local


def _are_exact(factors: Factors, A: Matrix) -> bool:
    random = A.sharing.random()
    x = factors.solve(random)
    with np.errstate(all="ignore"):
        return bool(abs(random - A @ x).max() <= 1e-14 * abs(x).max() < np.inf)
