"""What a matrix tells of a flow in it, and Gauss-Seidel sweeps that follow the flow."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from formc.algebra.matrix import reciprocal
from formc.arrays import Array, stacked
from formc.memos import memo
from formc.solvers.layout import Layout
from formc.solvers.preconditioners import Preconditioner, gauss_seidel
from formc.spaces.space import FunctionSpace

MILD = 0.1  # The skewness up to which multigrid converges.


def skewness(A: sparse.csr_array) -> float:
    """The size of the skew part over that of the symmetric part. It grows with the cells' Péclet number."""
    scale = np.sqrt(reciprocal(abs(A.diagonal())))
    x = scale * np.random.default_rng(0).standard_normal(A.shape[0])
    image, mirrored = scale * (A @ x), scale * (A.T @ x)
    return float(np.linalg.norm(image - mirrored) / (np.linalg.norm(image + mirrored) + 1e-300))


def downwind(A: sparse.csr_array, layout: Layout) -> Preconditioner:
    """Sweeps along the mean flow and back. Where that flow dominates, one sweep carries information right through."""
    places = np.vstack([_places(part) for part in layout.space.parts])[layout.dofs]
    # Applied to the coordinates, the skew part gives the velocity.
    ones, sizes = np.ones(A.shape[0]), reciprocal(abs(A.diagonal()))
    velocities = A @ places - A.T @ places - (A @ ones - A.T @ ones)[:, None] * places
    order = np.argsort(places @ (sizes @ velocities), kind="stable")
    sweeps = gauss_seidel(A[order][:, order])

    def apply(r: Array) -> Array:
        x = np.empty(len(r))
        x[order] = sweeps(r[order])
        return x

    return apply


@memo
def _places(space: FunctionSpace) -> Array:
    """For each dof, the mean of the centres of its cells."""
    mesh, dofs = space.mesh, stacked(space.dofmap.dofs.values())
    alive = space.support.cells if space.support else slice(None)
    dofs, corners = dofs[alive], mesh.topology.vertices[alive]
    centres = np.repeat(mesh.points[corners].mean(axis=1), dofs.shape[1], axis=0)
    sums = np.column_stack([np.bincount(dofs.ravel(), axis) for axis in centres.T])
    return np.repeat(sums / np.bincount(dofs.ravel())[:, None], space.copies, axis=0)
