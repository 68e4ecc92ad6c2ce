"""Multigrid. Its coarse levels are P1, then perhaps those of earlier meshes, then PyAMG's, which does the sweeps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy import sparse

from formc.arrays import Array
from formc.assembly.transfer import from_cells, interpolation_table
from formc.errors import SolveError
from formc.memos import memo
from formc.solvers.layout import Layout
from formc.solvers.preconditioners import Preconditioner, plain
from formc.spaces.space import FunctionSpace

Multigrid = Callable[[sparse.csr_array, Layout], Preconditioner]
_COARSEST = {"max_coarse": 300, "max_levels": 30, "presmoother": None, "postsmoother": None}


class _Level(NamedTuple):
    A: sparse.csr_matrix
    P: sparse.csr_matrix  # From the next coarser level.
    R: sparse.csr_matrix
    RA: sparse.csr_matrix | None = None  # Kept where it is much smaller than A.

    def coarse_residual(self, b: Array, x: Array) -> Array:
        return np.asarray(self.R @ (b - self.A @ x) if self.RA is None else self.R @ b - self.RA @ x)


def geometric(A: sparse.csr_array, layout: Layout) -> Preconditioner:
    return amg(A, layout, follows_refinement=True)


def amg(A: sparse.csr_array, layout: Layout, follows_refinement: bool = False) -> Preconditioner:
    """One V-cycle for a single part, which keeps constants and rigid motions on every level.

    For a negative diagonal, it is the cycle of -A.
    """
    layout = layout.of_part(layout.parts[0])
    if A.diagonal().sum() < 0:
        A = -A
    if (A.diagonal() <= 0).any():
        raise SolveError('Multigrid needs a diagonal of one sign. Use preconditioner="ilu" or solver="direct".')
    if not (shared := _shared_by_components(A, layout)):
        return _cycle(*_hierarchy(plain(A), layout, follows_refinement))
    cycle = _cycle(*_hierarchy(*shared, follows_refinement))
    copies = layout.space.parts[0].copies
    return lambda r: np.column_stack([cycle(r[c::copies]) for c in range(copies)]).ravel()


def is_rough(A: sparse.csr_array, among: slice = slice(None)) -> bool:
    """Whether coefficients jump by orders of magnitude all over the mesh, not just at a few interfaces."""
    diagonal = np.zeros(A.shape[0])
    diagonal[among] = abs(A.diagonal()[among])
    rows = np.flatnonzero(diagonal)[:: A.shape[0] // 2000 + 1]
    sample = A[rows].tocoo()
    own, neighbours = diagonal[rows[sample.row]], diagonal[sample.col]
    return bool(np.mean((own > 100 * neighbours) & (neighbours > 0)) > 0.02) if sample.nnz else False


def _has_whole_nodes(layout: Layout) -> bool:
    """Whether each node has all its components, or none."""
    copies = layout.space.parts[0].copies
    nodes = layout.dofs // copies
    return copies > 1 and len(nodes) % copies == 0 and np.array_equal(nodes[::copies], nodes[copies - 1 :: copies])


def _shared_by_components(A: sparse.csr_array, layout: Layout) -> tuple[sparse.csr_matrix, Layout] | None:
    """One component's matrix, if all have the same and none is coupled to another, as in a vector Laplacian."""
    if not _has_whole_nodes(layout):
        return None
    space, random = layout.space.parts[0], np.random.default_rng(0)
    values, weights = random.random(A.shape[0] // space.copies), 1 + random.random(space.copies)
    alone = (A @ np.kron(values, np.eye(space.copies)[0]))[:: space.copies]
    if (abs(A @ np.kron(values, weights) - np.kron(alone, weights)) > 1e-10 * A.diagonal()).any():
        return None
    scalars = Layout(space.reshaped(()), layout.dofs[:: space.copies] // space.copies, ("",))
    return plain(A[:: space.copies][:, :: space.copies]), scalars


def _hierarchy(
    A: sparse.csr_matrix, layout: Layout, follows_refinement: bool
) -> tuple[list[_Level], sparse.csr_matrix]:
    """The levels, and the coarsest matrix."""
    levels, space = [], layout.space.parts[0]

    def descend(P: sparse.csr_array, coarser: Layout) -> None:
        nonlocal A, layout
        if len(coarser.dofs):
            P, R = plain(P), plain(P.T)
            RA = R @ A
            levels.append(_Level(A, P, R, RA if RA.nnz < 0.6 * A.nnz else None))
            A, layout = plain(RA @ P), coarser

    # Aggregation does badly on high-order elements, so the first coarse level is the P1 space.
    if _contains_p1(space):
        linear, everywhere = _from_p1(space)
        P, used = within(everywhere, layout.dofs)
        descend(P, Layout(linear, used, ("",)))
    if follows_refinement and _is_p1(layout.space.parts[0]):
        for P, coarser in _on_earlier_meshes(layout):
            descend(P, coarser)
    with _own_random_numbers():
        algebraic, coarsest = _classical(A) if (space.degree, space.copies) == (0, 1) else _aggregated(A, layout)
    return levels + algebraic, coarsest


def _on_earlier_meshes(layout: Layout) -> Iterator[tuple[sparse.csr_array, Layout]]:
    """The prolongations of P1. Old vertices keep their numbers, so a level's dofs are some of the finest mesh's."""
    space, topology = layout.space.parts[0], layout.space.mesh.topology
    by_vertex = np.full((topology.num_vertices, space.copies), space.num_dofs)  # One beyond, where it does not live.
    for shape, table in space.dofmap.dofs.items():
        cells = space.cells_in(shape)
        by_vertex[topology.blocks[shape][cells]] = table[cells, :, None] * space.copies + np.arange(space.copies)
    dofs = layout.dofs
    for hats in space.mesh.ancestry:
        fine, coarse = (by_vertex[:count].ravel() for count in hats.shape)
        kept = np.intersect1d(coarse, dofs)
        if not len(kept):
            return
        # On a periodic seam, a dof stands at several vertices.
        spread = sparse.eye_array(space.num_dofs + 1, format="csr")[coarse][:, kept]
        places = np.empty(space.num_dofs + 1, dtype=int)
        places[fine] = np.arange(len(fine))
        P = sparse.kron(hats, sparse.eye_array(space.copies), format="csr")[places[dofs]] @ spread
        yield sparse.csr_array(P), Layout(space, kept, ("",))
        dofs = kept


def _aggregated(A: sparse.csr_matrix, layout: Layout) -> tuple[list[_Level], sparse.csr_matrix]:
    import pyamg

    copies = layout.space.parts[0].copies
    blocks = A.tobsr((copies, copies)) if _has_whole_nodes(layout) else A
    # Without the threshold, aggregates grow too large on the coarse levels, and the iterations with them.
    strength = ("symmetric", {"theta": 0.03})
    modes = layout.rigid_modes(0)
    found = pyamg.smoothed_aggregation_solver(blocks, modes, strength=strength, improve_candidates=None, **_COARSEST)
    matrices = [A, *(plain(level.A) for level in found.levels[1:])]  # Sweeps are much slower in PyAMG's block format.
    return [_Level(A, plain(level.P), plain(level.R)) for A, level in zip(matrices, found.levels[:-1])], matrices[-1]


def _classical(A: sparse.csr_matrix) -> tuple[list[_Level], sparse.csr_matrix]:
    """Ruge and Stüben's coarsening, for a value per cell. Its second pass costs double, and copes with jumps."""
    import pyamg

    strength, splitting = ("classical", {"theta": 0.25, "norm": "min"}), ("RS", {"second_pass": is_rough(A)})
    found = pyamg.ruge_stuben_solver(A, strength, splitting, interpolation="direct", **_COARSEST).levels
    return [_Level(plain(level.A), plain(level.P), plain(level.R)) for level in found[:-1]], plain(found[-1].A)


@contextmanager
def _own_random_numbers() -> Iterator[None]:
    """PyAMG estimates spectral radii from NumPy's global random numbers. Keep them the user's, and this repeatable."""
    state = np.random.get_state()
    np.random.seed(0)
    try:
        yield
    finally:
        np.random.set_state(state)


def _cycle(levels: list[_Level], coarsest: sparse.csr_matrix) -> Preconditioner:
    """PyAMG's own cycle would measure two residuals each time, which costs as much as the sweeps."""
    from pyamg import coarse_grid_solver
    from pyamg.relaxation.relaxation import gauss_seidel

    solve = coarse_grid_solver("splu")
    sweeps = [("forward", "backward"), *[("symmetric", "symmetric")] * len(levels)]  # Coarse ones are cheap.

    def cycle(r: Array) -> Array:
        b, descent = np.ascontiguousarray(r), []
        for level, (before, after) in zip(levels, sweeps):
            x = np.zeros(len(b))
            gauss_seidel(level.A, x, b, sweep=before)
            descent.append((level, x, b, after))
            b = level.coarse_residual(b, x)
        correction = np.asarray(solve(coarsest, b))
        for level, x, b, after in reversed(descent):
            x += level.P @ correction
            gauss_seidel(level.A, x, b, sweep=after)
            correction = x
        return correction

    return cycle


def _is_p1(space: FunctionSpace) -> bool:
    return (space.family, space.degree) == ("P", 1) and not space.on_facets


def _contains_p1(space: FunctionSpace) -> bool:
    is_nodal = space.family in ("P", "P+B", "iso", "DG", "CR") and not space.on_facets
    return is_nodal and space.degree > 0 and not _is_p1(space)


@memo
def _from_p1(space: FunctionSpace) -> tuple[FunctionSpace, sparse.csr_array]:
    """Continuous P1, and the interpolation from there."""
    linear = space.sibling("P", 1, space.shape)
    scalar = from_cells(linear, space, interpolation_table)
    if space.copies == 1:
        return linear, scalar
    return linear, sparse.csr_array(sparse.kron(scalar, sparse.eye_array(space.copies), format="csr"))


def within(P: sparse.csr_array, dofs: Array) -> tuple[sparse.csr_array, Array]:
    """An interpolation to the given dofs, from those of its columns that touch no others; and those columns."""
    fixed = np.ones(P.shape[0])
    fixed[dofs] = 0
    sizes = abs(P).T
    used = np.flatnonzero((sizes @ fixed == 0) & (sizes @ (1 - fixed) > 0))
    return P[dofs][:, used], used
