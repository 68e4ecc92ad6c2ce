"""Hiptmair and Xu's preconditioner for H(curl) and H(div), where multigrid alone fails.

A function of such a space is the sum of a rough part, a smooth vector field, and the derivative of a potential.
Gauss-Seidel takes care of the first, and multigrid in a space of their own takes care of each of the others.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import sparse

from formc.arrays import Array
from formc.assembly.transfer import transfer
from formc.errors import SolveError
from formc.language.leaves import Tensor
from formc.language.operators import curl, grad
from formc.memos import memo
from formc.solvers.layout import Layout
from formc.solvers.preconditioners import Preconditioner, amg, plain, within
from formc.spaces.space import FunctionSpace


class _Correction(NamedTuple):
    """A solve in another space: `P @ solve(P.T @ r)`."""

    P: sparse.csr_array
    solve: Preconditioner


def auxiliary(A: sparse.csr_array, layout: Layout, has_potentials: bool = True) -> Preconditioner:
    """Without `has_potentials`, A takes the derivatives of potentials to zero, and they are left out."""
    from pyamg.relaxation.relaxation import gauss_seidel

    layout = layout.of_part(layout.parts[0]) if len(layout.parts) == 1 else layout
    space = layout.space.parts[0]
    if len(layout.space.parts) > 1 or space.element.continuity not in ("tangential", "normal"):
        raise SolveError('The preconditioner "auxiliary" is for one N1curl, RT or BDM space. Use "amg" or "block".')
    smooth = [found for pair in _components(space) for found in _correction(A, layout, *pair)]
    potential = _correction(A, layout, *_potentials(space)) if has_potentials else []
    rounds, matrix = [potential, smooth, potential], plain(A)  # The same backwards, so that it is symmetric.

    def apply(b: Array) -> Array:
        x, b = np.zeros(len(b)), np.ascontiguousarray(b)
        gauss_seidel(matrix, x, b, sweep="symmetric")
        for corrections in filter(None, rounds):
            r = b - matrix @ x
            x += sum(P @ solve(P.T @ r) for P, solve in corrections)
        gauss_seidel(matrix, x, b, sweep="symmetric")
        return x

    return apply


def _correction(A: sparse.csr_array, layout: Layout, space: FunctionSpace, P: sparse.csr_array) -> list[_Correction]:
    """The correction from another space, unless the conditions leave nothing of that."""
    P, used = within(P, layout.dofs)
    if not len(used):
        return []
    coarse = sparse.csr_array(P.T.tocsr() @ A @ P)
    if not (coarse.diagonal() > 0).all():
        raise SolveError('Auxiliary spaces need a positive definite matrix. Use solver="direct".')
    # P may have a null space, such as the constants for a gradient, which a factorisation must not meet.
    coarse = sparse.csr_array(coarse + sparse.diags_array(1e-10 * coarse.diagonal()))
    own = Layout(space, used, ("",))
    is_nodal = space.element.mapping == "identity"
    return [_Correction(P, amg(coarse, own) if is_nodal else auxiliary(coarse, own, has_potentials=False))]


@memo
def _components(space: FunctionSpace) -> list[tuple[FunctionSpace, sparse.csr_array]]:
    """For each axis, the Lagrange space and the interpolation of its multiples of that axis."""
    dim, scalars = space.mesh.dim, FunctionSpace(space.mesh, "P", space.degree, periodic=space.periodic)
    P = transfer(scalars.reshaped((dim,)), space, lambda v: v)
    return [(scalars, P[:, axis::dim]) for axis in range(dim)]


@memo
def _potentials(space: FunctionSpace) -> tuple[FunctionSpace, sparse.csr_array]:
    """The space before this one in de Rham's sequence, and the matrix of the derivative that leads from there."""
    derivative: Callable[[Tensor], Tensor]
    if space.family == "N1curl":
        family, derivative = "P", grad
    elif space.mesh.dim == 2:
        family, derivative = "P", lambda v: sp.Matrix([[0, 1], [-1, 0]]) * grad(v)
    else:
        family, derivative = "N1curl", curl
    before = FunctionSpace(space.mesh, family, space.degree + (space.family == "BDM"), periodic=space.periodic)
    return before, transfer(before, space, derivative)
