"""Preconditioners, from SciPy and PyAMG. Each is a function from a residual to a correction."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from formc.algebra.matrix import reciprocal
from formc.arrays import Array
from formc.errors import SolveError
from formc.solvers.layout import Layout
from formc.spaces.space import FunctionSpace

if TYPE_CHECKING:
    from pyamg import MultilevelSolver

Preconditioner = Callable[[Array], Array]
_SMOOTHERS = {
    "presmoother": ("gauss_seidel", {"sweep": "symmetric"}),
    "postsmoother": ("gauss_seidel", {"sweep": "symmetric"}),
}


def jacobi(A: sparse.csr_array, layout: Layout) -> Preconditioner:
    diagonal = abs(A.diagonal())
    diagonal[diagonal == 0] = 1
    return lambda r: r / diagonal


def ilu(A: sparse.csr_array, layout: Layout) -> Preconditioner:
    from scipy.sparse.linalg import spilu

    try:
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0} if A.diagonal().all() else {}
        solve: Preconditioner = spilu(plain(A).tocsc(), drop_tol=1e-4, fill_factor=10, **options).solve
    except RuntimeError as error:
        raise SolveError(f'The incomplete LU factorisation broke down ({error}). Use solver="direct".') from None
    return solve


def symmetric_ilu(A: sparse.csr_array) -> Preconditioner:
    """L |D| L.T from an incomplete L D U, which is symmetric and positive definite whatever was dropped."""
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
    pivots, places, order = abs(factors.U.diagonal()), factors.perm_c.copy(), np.argsort(factors.perm_c)
    return lambda r: scale * lower.solve(lower.solve((scale * r)[order]) / pivots, "T")[places]


def amg(A: sparse.csr_array, layout: Layout) -> Preconditioner:
    """One V-cycle of smoothed aggregation, which keeps constants and rigid motions on every level."""
    if len(layout.parts) > 1:
        return block(A, layout)
    import pyamg

    layout = layout.of_part(layout.parts[0])
    space, sign = layout.space.parts[0], np.sign(A.diagonal().sum()) or 1.0
    matrix = plain(A if sign > 0 else -A)
    if (matrix.diagonal() <= 0).any():
        raise SolveError('Multigrid needs a diagonal of one sign. Use preconditioner="ilu" or solver="direct".')
    finest = []
    if (coarse := _linear_subspace(space, layout.dofs)) is not None:
        # Aggregation does badly on high-order elements, so the first coarse level is the P1 space.
        level = pyamg.MultilevelSolver.Level()
        level.A, level.P, level.R = matrix, plain(coarse[0]), plain(coarse[0].T.tocsr())
        finest, matrix, layout = [level], plain(level.R @ matrix @ level.P), coarse[1]
    hierarchy = pyamg.MultilevelSolver(finest + _aggregation(matrix, layout).levels, "splu")
    pyamg.relaxation.smoothing.change_smoothers(hierarchy, **_SMOOTHERS)
    cycle = hierarchy.aspreconditioner()
    return lambda r: cycle @ r


def _aggregation(A: sparse.csr_matrix, layout: Layout) -> MultilevelSolver:
    import pyamg

    modes, copies = layout.rigid_modes(0), layout.space.parts[0].copies
    if copies > 1 and len(layout.dofs) == copies * len(np.unique(layout.dofs // copies)):
        A = A.tobsr((copies, copies))
    # PyAMG estimates spectral radii from NumPy's global random numbers. Keep them the user's, and this repeatable.
    state = np.random.get_state()
    np.random.seed(0)
    try:
        # Without the threshold, aggregates grow too large on the coarse levels, and the iterations with them.
        strength = ("symmetric", {"theta": 0.03})
        return pyamg.smoothed_aggregation_solver(A, modes, strength=strength, max_coarse=200, improve_candidates=None)
    finally:
        np.random.set_state(state)


def _linear_subspace(space: FunctionSpace, dofs: Array) -> tuple[sparse.csr_array, Layout] | None:
    """The interpolation from continuous P1 to the given dofs of a richer space, and the P1 dofs that it uses."""
    element, mesh = space.element, space.mesh
    if (
        element.family not in ("P", "P+B", "iso", "DG")
        or element.degree == 0
        or (space.family, space.degree) == ("P", 1)
    ):
        return None
    linear = FunctionSpace(mesh, "P", 1, space.shape, periodic=space.periodic)
    local = element.basis.interpolation[:, 0] @ linear.element.tabulate(element.basis.points)[:, :, 0]
    holder = np.empty(space.dofmap.size, dtype=np.int64)
    holder[space.dofmap.dofs.ravel()] = np.arange(space.dofmap.dofs.size)
    cells, index = np.divmod(holder, element.size)
    weights = np.where(abs(local) < 1e-12, 0, local)[index]
    arrays = weights.ravel(), linear.dofmap.dofs[cells].ravel(), np.arange(0, weights.size + 1, local.shape[1])
    scalar = sparse.csr_array(arrays, shape=(len(holder), linear.dofmap.size))
    scalar.eliminate_zeros()
    P = sparse.csr_array(sparse.kron(scalar, sparse.eye_array(space.copies), format="csr"))
    P, used = within(P, dofs)
    return (P, Layout(linear, used, ("",))) if len(used) else None


def within(P: sparse.csr_array, dofs: Array) -> tuple[sparse.csr_array, Array]:
    """An interpolation to the given dofs, from those of its columns that touch no others; and those columns."""
    fixed = np.ones(P.shape[0])
    fixed[dofs] = 0
    sizes = abs(P).T
    used = np.flatnonzero((sizes @ fixed == 0) & (sizes @ (1 - fixed) > 0))
    return P[dofs][:, used], used


def block(A: sparse.csr_array, layout: Layout) -> Preconditioner:
    """Multigrid on the first part, and for each later one an estimate of its Schur complement."""
    pieces: list[tuple[slice, Preconditioner]] = []
    diagonal, weights = A.diagonal(), np.zeros(A.shape[0])
    leader = layout.space.parts[layout.parts[0]].element
    for part in layout.parts:
        rows, own = layout.rows(part), layout.of_part(part)
        coupling = A[rows]
        if (
            (diagonal[rows] * diagonal[0] > 0).all()
            and (not pieces or leader.continuity == "full")
            and _is_elliptic(coupling[:, rows], coupling, weights)
        ):
            smooth = own.space.parts[0].element.mapping == "identity"
            pieces.append((rows, (amg if smooth else jacobi)(coupling[:, rows], own)))
            weights[rows] = 1 / abs(diagonal[rows])
        elif leader.mapping == "identity":
            # Beside a stiffness matrix, the Schur complement is like a mass matrix: its diagonal will do.
            schur = coupling.multiply(coupling) @ weights + abs(diagonal[rows])
            pieces.append((rows, jacobi(sparse.diags_array(schur), own)))
        else:
            schur = coupling @ sparse.diags_array(weights) @ coupling.T + sparse.diags_array(abs(diagonal[rows]))
            pieces.append((rows, amg(sparse.csr_array(schur), own)))
    return lambda r: np.concatenate([apply(r[rows]) for rows, apply in pieces])


def _is_elliptic(own: sparse.csr_array, rows: sparse.csr_array, weights: Array) -> bool:
    """Whether a part's own block outweighs what the parts before it add to its Schur complement."""
    return bool((abs(own.diagonal()) > rows.multiply(rows) @ weights).all())


def plain(A: sparse.csr_array) -> sparse.csr_matrix:
    """PyAMG and SuperLU take 32-bit indices only."""
    matrix = sparse.csr_matrix(A)
    matrix.indices, matrix.indptr = (index.astype(np.int32, copy=False) for index in (matrix.indices, matrix.indptr))
    return matrix
