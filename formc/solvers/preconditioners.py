"""The preconditioners that need only a matrix. Each is a function from a residual to a correction."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from formc.algebra.matrix import reciprocal
from formc.arrays import Array
from formc.errors import SolveError
from formc.solvers.layout import Layout

Preconditioner = Callable[[Array], Array]


def jacobi(A: sparse.csr_array, layout: Layout) -> Preconditioner:
    diagonal = abs(A.diagonal())
    diagonal[diagonal == 0] = 1
    return lambda r: r / diagonal


def gauss_seidel(A: sparse.csr_array) -> Preconditioner:
    """A sweep forwards and one backwards."""
    from pyamg.relaxation.relaxation import gauss_seidel as sweep

    matrix = plain(A)

    def apply(r: Array) -> Array:
        x = np.zeros(len(r))
        sweep(matrix, x, np.ascontiguousarray(r), sweep="symmetric")
        return x

    return apply


def ilu(A: sparse.csr_array, layout: Layout) -> Preconditioner:
    from scipy.sparse.linalg import spilu

    try:
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0} if A.diagonal().all() else {}
        solve: Preconditioner = spilu(plain(A).tocsc(), drop_tol=1e-4, fill_factor=10, **options).solve
    except RuntimeError as error:
        raise SolveError(f'The incomplete LU factorisation broke down ({error}). Use solver="direct".') from None
    return solve


def symmetric_ilu(A: sparse.csr_array) -> Preconditioner:
    root, transposed = incomplete_root(A)
    return lambda r: root(transposed(r))


def incomplete_root(A: sparse.csr_array) -> tuple[Preconditioner, Preconditioner]:
    """S and S.T, where S S.T is the inverse of L |D| L.T from an incomplete L D U: definite, whatever was dropped."""
    from scipy.sparse.linalg import spilu, splu

    diagonal = A.diagonal()
    schur = -A.multiply(A) @ reciprocal(diagonal)
    filled = plain(A + sparse.diags_array(0.01 * schur * (diagonal == 0)))  # So that the diagonal can be the pivots.
    scale = np.sqrt(reciprocal(abs(filled.diagonal())))
    filled = plain(sparse.diags_array(scale) @ filled @ sparse.diags_array(scale))
    on_the_diagonal = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    try:
        factors = spilu(filled.tocsc(), 1e-3, drop_rule="basic", permc_spec="MMD_AT_PLUS_A", **on_the_diagonal)
        lower = splu(factors.L, permc_spec="NATURAL", **on_the_diagonal)  # Only for its triangular solves.
    except RuntimeError as error:
        raise SolveError(f'The incomplete factorisation broke down ({error}). Use solver="direct".') from None
    roots, places, order = np.sqrt(abs(factors.U.diagonal())), factors.perm_c.copy(), np.argsort(factors.perm_c)
    return lambda y: scale * lower.solve(y / roots, "T")[places], lambda r: lower.solve((scale * r)[order]) / roots


def plain(A: sparse.csr_array) -> sparse.csr_matrix:
    """PyAMG and SuperLU take 32-bit indices only."""
    matrix = sparse.csr_matrix(A)
    matrix.indices, matrix.indptr = (index.astype(np.int32, copy=False) for index in (matrix.indices, matrix.indptr))
    return matrix
