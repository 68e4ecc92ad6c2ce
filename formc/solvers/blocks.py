"""Preconditioners for mixed problems: multigrid on the first part, and for each later one its Schur complement."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from formc.algebra.matrix import Matrix
from formc.arrays import Array
from formc.assembly.assembler import matrix_of
from formc.errors import SolveError
from formc.language.data import Data
from formc.language.functions import TestFunction, TrialFunction
from formc.language.supports import own_measure
from formc.memos import memo
from formc.solvers.convection import MILD, downwind, skewness
from formc.solvers.costs import Cost, iteration_work
from formc.solvers.layout import Layout
from formc.solvers.multigrid import Multigrid, is_rough
from formc.solvers.preconditioners import Preconditioner, gauss_seidel, jacobi
from formc.solvers.superlu import factorised
from formc.spaces.space import FunctionSpace


class _Pivot(NamedTuple):
    """`sign * solve` is about the inverse of a part's block, once the parts before it are eliminated."""

    rows: slice
    solve: Preconditioner
    sign: float


def block_diagonal(A: sparse.csr_array, layout: Layout, multigrid: Multigrid) -> Preconditioner:
    """Symmetric and positive definite, as MINRES needs."""
    pivots = _pivots(A, layout, multigrid)
    return lambda r: np.concatenate([pivot.solve(r[pivot.rows]) for pivot in pivots])


def block_triangular(A: sparse.csr_array, layout: Layout, multigrid: Multigrid) -> Preconditioner:
    """Back substitution from the last part. With it, GMRES takes under half the iterations of MINRES."""
    pivots = _pivots(A, layout, multigrid)
    couplings = [A[pivot.rows, pivot.rows.stop :] for pivot in pivots]

    def apply(r: Array) -> Array:
        x = np.empty(len(r))
        for (rows, solve, sign), coupling in zip(pivots[::-1], couplings[::-1]):
            x[rows] = sign * solve(r[rows] - coupling @ x[rows.stop :])
        return x

    return apply


def _pivots(A: sparse.csr_array, layout: Layout, multigrid: Multigrid) -> list[_Pivot]:
    pivots: list[_Pivot] = []
    diagonal, weights = A.diagonal(), np.zeros(A.shape[0])  # Weights stand for the inverses of the primal parts.
    leader, is_viscous = layout.space.parts[layout.parts[0]].element, True
    for part in layout.parts:
        rows, before, own = layout.rows(part), slice(0, layout.rows(part).start), layout.of_part(part)
        block, B, Bt = A[rows, rows], A[rows, before], A[before, rows]
        added = B.multiply(Bt.T) @ weights[before]
        is_primal = (diagonal[rows] * diagonal[0] > 0).all() and (abs(diagonal[rows]) > abs(added)).all()
        sign = float(np.sign(np.sign(diagonal[rows] - added).sum())) or 1.0
        if is_primal and (not pivots or leader.continuity == "full"):
            skew = skewness(block)
            solve = _primal(block if sign > 0 else -block, own, skew, multigrid)
            weights[rows] = 1 / diagonal[rows]
            is_viscous = is_viscous and _is_like_a_laplacian(block, own, skew)
        elif leader.mapping != "identity":  # A flux's mass matrix is close to its diagonal.
            solve = multigrid(_with_a_diagonal(block, B, weights[before], Bt), own)
        elif is_viscous:
            solve = _like_a_mass(abs(diagonal[rows]) + abs(added), own)
        else:
            solve = _commutator(A[before, before], block, B, weights[before], Bt, own, multigrid)
        pivots.append(_Pivot(rows, solve, sign))
    return pivots


def _primal(A: sparse.csr_array, layout: Layout, skew: float, multigrid: Multigrid) -> Preconditioner:
    if layout.space.parts[0].element.mapping != "identity":
        return gauss_seidel(A)
    return multigrid(A, layout) if skew < MILD else downwind(A, layout)


def _is_like_a_laplacian(K: sparse.csr_array, layout: Layout, skew: float) -> bool:
    """Whether a velocity's block has little convection, little mass and no wild jumps."""
    cells_across = layout.space.mesh.num_cells ** (1 / layout.space.mesh.dim)
    mass = np.median(abs(K @ np.ones(K.shape[0]) / K.diagonal()))
    return bool(mass * cells_across**2 < 30 and skew * cells_across < 1 and not is_rough(K))


def _like_a_mass(diagonal: Array, layout: Layout) -> Preconditioner:
    """Beside a Laplacian, a Schur complement is like the mass matrix. Its own `diagonal` brings in the viscosity."""
    space = layout.space.parts[0]
    if space.copies > 1 or space.element.mapping != "identity" or space.family in ("R", "Trace") or not diagonal.all():
        return jacobi(sparse.diags_array(diagonal), layout)
    mass = _mass(space)[layout.dofs][:, layout.dofs]
    scale, sweeps = np.sqrt(mass.diagonal() / diagonal), gauss_seidel(mass)
    return lambda r: scale * sweeps(scale * r)


@memo
def _mass(space: FunctionSpace) -> sparse.csr_array:
    return matrix_of(TrialFunction(space) * TestFunction(space) * own_measure(space), Data.of(None)).local


def _with_a_diagonal(
    C: sparse.csr_array, B: sparse.csr_array, weights: Array, Bt: sparse.csr_array
) -> sparse.csr_array:
    """The Schur complement with a diagonal for the inverse, and with a positive sign.

    It is shifted a little, since it may have constants for null vectors.
    """
    schur = sparse.csr_array(C - B @ sparse.diags_array(weights) @ Bt)
    schur = schur * np.sign(schur.diagonal().sum())
    if not (schur.diagonal() > 0).all():
        raise SolveError('A block preconditioner needs each multiplier to be coupled. Use solver="direct".')
    return sparse.csr_array(schur + sparse.diags_array(1e-12 * schur.diagonal()))


def _commutator(
    K: sparse.csr_array,
    C: sparse.csr_array,
    B: sparse.csr_array,
    weights: Array,
    Bt: sparse.csr_array,
    layout: Layout,
    multigrid: Multigrid,
) -> Preconditioner:
    """Elman's least-squares commutator, which sees all of K: two Laplacians' inverses around K on gradients."""
    laplacian = Matrix(_with_a_diagonal(C, B, weights, Bt), layout.sharing)
    # It magnifies the errors of multigrid. Where the factors of this small matrix cost little, they take its place.
    is_small = Cost.of(laplacian, layout).work < 100 * iteration_work(K.nnz)
    solve = factorised(laplacian, layout).solve if is_small else multigrid(laplacian.local, layout)
    if not is_small and is_rough(K):  # Then K is close to its diagonal, too.
        return solve
    sign = np.sign((B.multiply(Bt.T) @ weights - C.diagonal()).sum())

    def apply(r: Array) -> Array:
        q = solve(r)
        return solve(sign * (B @ (weights * (K @ (weights * (Bt @ q)))) - C @ q))

    return apply
