"""Hiptmair and Xu's preconditioner for H(curl) and H(div), where multigrid alone fails.

A function of such a space is the sum of a rough part, a smooth vector field, and the derivative of a potential.
Gauss-Seidel takes care of the first, and multigrid in a space of their own takes care of each of the others.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from formc.arrays import Array
from formc.assembly.transfer import from_cells, holders, interpolation_table
from formc.elements.element import Element
from formc.errors import SolveError
from formc.memos import memo
from formc.mesh.geometry import gradient_tables
from formc.solvers.layout import Layout
from formc.solvers.multigrid import Multigrid, amg, within
from formc.solvers.preconditioners import Preconditioner, plain
from formc.spaces.space import FunctionSpace


class _Correction(NamedTuple):
    """A solve in another space: `P @ solve(R @ r)`."""

    P: sparse.csr_array
    R: sparse.csr_array
    solve: Preconditioner


def auxiliary(
    A: sparse.csr_array, layout: Layout, multigrid: Multigrid = amg, has_potentials: bool = True
) -> Preconditioner:
    """Without `has_potentials`, A takes the derivatives of potentials to zero, and they are left out."""
    from pyamg.relaxation.relaxation import gauss_seidel

    layout = layout.of_part(layout.parts[0]) if len(layout.parts) == 1 else layout
    space = layout.space.parts[0]
    if len(layout.space.parts) > 1 or space.element.continuity not in ("tangential", "normal"):
        raise SolveError('The preconditioner "auxiliary" is for one N1curl, RT or BDM space. Use "amg" or "block".')
    spaces = _components(space) + ([_potentials(space)] if has_potentials else [])
    corrections = [found for other, P in spaces if (found := _correction(A, layout, other, P, multigrid))]
    matrix = plain(A)

    def apply(b: Array) -> Array:
        x, b = np.zeros(len(b)), np.ascontiguousarray(b)
        gauss_seidel(matrix, x, b, sweep="symmetric")
        r = b - matrix @ x
        for P, R, solve in corrections:
            x += P @ solve(R @ r)
        gauss_seidel(matrix, x, b, sweep="symmetric")
        return x

    return apply


def _correction(
    A: sparse.csr_array, layout: Layout, space: FunctionSpace, P: sparse.csr_array, multigrid: Multigrid
) -> _Correction | None:
    """The correction from another space, unless the conditions leave nothing of that."""
    P, used = within(P, layout.dofs)
    if not len(used):
        return None
    R = P.T.tocsr()
    coarse = sparse.csr_array(R @ A @ P)
    if not (coarse.diagonal() > 0).all():
        raise SolveError('Auxiliary spaces need a positive definite matrix. Use solver="direct".')
    # P may have a null space, such as the constants for a gradient, which a factorisation must not meet.
    coarse = sparse.csr_array(coarse + sparse.diags_array(1e-10 * coarse.diagonal()))
    own = Layout(space, used, ("",))
    is_nodal = space.element.mapping == "identity"
    return _Correction(P, R, multigrid(coarse, own) if is_nodal else auxiliary(coarse, own, multigrid, False))


@memo
def _components(space: FunctionSpace) -> list[tuple[FunctionSpace, sparse.csr_array]]:
    """For each axis, P1 and the interpolation of its multiples of that axis. A cell's map is taken at its centre."""
    mesh, geometry = space.mesh, space.mesh.geometry
    scalars, J = space.sibling("P", 1), np.empty((space.dofmap.size, mesh.dim, mesh.dim))
    for shape, dofs, cells, _ in holders(space):
        gradients = gradient_tables(geometry.element.on(shape), shape.vertices.mean(axis=0)[None])[:, 0]
        J[dofs] = (gradients @ geometry.coordinates(geometry.nodes[shape])).transpose(2, 0, 1)[cells]
    pull_back = J.transpose(0, 2, 1) if space.element.mapping == "covariant" else _adjugates(J)
    along = [from_cells(scalars, space, partial(interpolation_table, component=k)) for k in range(mesh.dim)]
    matrices = (
        sum(sparse.diags_array(pull_back[:, k, axis]) @ along[k] for k in range(mesh.dim)) for axis in range(mesh.dim)
    )
    return [(scalars, _without_rounding(sparse.csr_array(P))) for P in matrices]


def _adjugates(J: Array) -> Array:
    return np.asarray(np.linalg.inv(J) * np.linalg.det(J)[:, None, None])


def _without_rounding(P: sparse.csr_array) -> sparse.csr_array:
    P.data[abs(P.data) < 1e-13 * abs(P.data).max(initial=0)] = 0
    P.eliminate_zeros()
    return P


@memo
def _potentials(space: FunctionSpace) -> tuple[FunctionSpace, sparse.csr_array]:
    """The space before this one in de Rham's sequence, and the matrix of the derivative that leads from there.

    Piola's maps commute with these derivatives, so the matrix is the reference cell's.
    """
    family = "P" if space.family == "N1curl" or space.mesh.dim == 2 else "N1curl"
    before = space.sibling(family, space.degree + (space.family == "BDM"))
    return before, from_cells(before, space, _derivative_table)


def _derivative_table(before: Element, element: Element) -> Array:
    # D[i][point, dof, j] is the derivative of component j along axis i.
    D = [before.tabulate(element.basis.points, tuple(axis)) for axis in np.eye(element.cell.dim, dtype=int)]
    if element.family == "N1curl":
        derivative = [along[..., 0] for along in D]
    elif element.cell.dim == 2:
        derivative = [D[1][..., 0], -D[0][..., 0]]
    else:
        derivative = [D[i][..., j] - D[j][..., i] for i, j in ((1, 2), (2, 0), (0, 1))]
    return np.asarray(np.einsum("dvq,vqk->dk", element.basis.interpolation, derivative))
