"""Finding the cell that holds a point, through k-d trees of the cells' centres."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from formc.arrays import Array, spans
from formc.errors import MeshError
from formc.memos import memo
from formc.mesh.geometry import gradient_tables, is_affine
from formc.mesh.mesh import Mesh

if TYPE_CHECKING:
    from scipy.spatial import cKDTree

_TOLERANCE = 1e-8  # In reference coordinates.
_PAIRS = 1 << 16  # Candidate (point, cell) pairs that are tested at a time.


def refuse_outside(points: Array) -> None:
    if len(points):
        more = f" (and so do {len(points) - 1} more)" if len(points) > 1 else ""
        raise MeshError(
            f"The point {points[0].tolist()} lies outside the mesh{more}. If that is because the mesh only "
            "approximates a curved boundary, pass evaluate a tolerance, such as 0.01."
        )


def search(mesh: Mesh, points: Array, tolerance: float) -> tuple[Array, Array]:
    """A cell for each point, or -1, and its reference coordinates there. Only a point outside gets the tolerance."""
    cells, reference = _search(mesh, points, _TOLERANCE)
    if tolerance > _TOLERANCE and (outside := cells < 0).any():
        cells[outside], reference[outside] = _search(mesh, points[outside], tolerance)
    return cells, reference


def _search(mesh: Mesh, points: Array, tolerance: float) -> tuple[Array, Array]:
    cells, reference = np.full(len(points), -1), np.zeros(points.shape)
    # Try the nearest cells first, then ever more of those that are within reach of the point.
    pending = [(group, np.arange(len(points))) for group in _index(mesh)]
    stop = 2
    while pending:
        remaining = []
        for (members, tree, reach), todo in pending:
            todo, more = todo[cells[todo] < 0], []
            for span in spans(0, len(todo), max(1, _PAIRS // stop)):
                which = todo[span]
                ranks = list(range(1, stop + 1))  # All again: cells at one distance come in no fixed order.
                _, nearest = tree.query(points[which], k=ranks, distance_upper_bound=reach * (1 + 4 * tolerance))
                row, rank = np.nonzero(nearest < len(members))
                candidates = members[nearest[row, rank]]
                X, inside = pull_back(mesh, candidates, points[which[row]], tolerance)
                hits = np.flatnonzero(inside)[np.unique(row[inside], return_index=True)[1]]
                cells[which[row[hits]]], reference[which[row[hits]]] = candidates[hits], X[hits]
                more.append(which[nearest[:, -1] < len(members)])
            if more:
                remaining.append(((members, tree, reach), np.concatenate(more)))
        pending, stop = remaining, 4 * stop
    return cells, reference


def pull_back(mesh: Mesh, cells: Array, points: Array, tolerance: float) -> tuple[Array, Array]:
    """Invert each cell's map at one point, by Newton's method. Also says whether the point is in the cell."""
    element = mesh.geometry.element
    nodes = mesh.points[mesh.geometry.nodes[cells]]
    target, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
    X = np.tile(element.cell.vertices.mean(axis=0), (len(cells), 1))
    noise = 1e-15 * abs(points).max(axis=1) / abs(nodes).max(axis=(1, 2))
    active = np.arange(len(cells))
    for _ in range(30):
        if not len(active):
            break
        miss = target[active] - np.einsum("pn,pnd->pd", element.tabulate(X[active])[:, :, 0], nodes[active])
        J = np.einsum("kpn,pnd->pdk", gradient_tables(element, X[active]), nodes[active])
        J[np.linalg.det(J) == 0] = np.eye(mesh.dim)  # The map may fold outside its cell.
        step = np.linalg.solve(J, miss[:, :, None])[:, :, 0]
        before = X[active]
        X[active] = np.clip(before + step, -0.25, 1.25)
        stuck = (X[active] == before).all(axis=1)
        active = active[(abs(step).max(axis=1) > 1e-10) & ~stuck & (not is_affine(element))]
    inside = element.cell.distance_outside(X) <= tolerance + noise
    inside[active] = False
    return X, inside


@memo
def _index(mesh: Mesh) -> list[tuple[Array, cKDTree, float]]:
    """One tree per class of cell size, so that a graded mesh is searched as quickly as a uniform one."""
    from scipy.spatial import cKDTree

    nodes = mesh.points[mesh.geometry.nodes]
    centres = nodes.mean(axis=1)
    bulge = 1.001 if mesh.geometry.element.degree == 1 else 1.5
    radii = bulge * np.linalg.norm(nodes - centres[:, None], axis=2).max(axis=1)
    classes = (np.log2(radii.max() / radii) // 2).astype(int)
    groups = [np.flatnonzero(classes == size) for size in np.unique(classes)]
    return [(cells, cKDTree(centres[cells]), radii[cells].max()) for cells in groups]
