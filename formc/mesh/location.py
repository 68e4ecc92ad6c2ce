"""Finding the cell that holds a point, through k-d trees of the cells' centres."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from formc.arrays import Array, spans, stacked
from formc.elements.cells import Cell
from formc.elements.element import Element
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
            "approximates a curved boundary or surface, pass evaluate a tolerance, such as 0.01."
        )


def search(mesh: Mesh, points: Array, tolerance: float, preferred: Array | None = None) -> tuple[Array, Array]:
    """A cell for each point, or -1, and its reference coordinates there. Only a point outside gets the tolerance.

    `preferred` flags the cells to try first.
    """
    cells, reference = np.full(len(points), -1), np.zeros((len(points), mesh.dim))
    for among in [None] if preferred is None else [preferred, None]:
        for slack in sorted({_TOLERANCE, max(tolerance, _TOLERANCE)}):
            if (left := cells < 0).any():
                cells[left], reference[left] = _search(mesh, points[left], slack, among)
    return cells, reference


def _search(mesh: Mesh, points: Array, tolerance: float, among: Array | None) -> tuple[Array, Array]:
    cells, reference = np.full(len(points), -1), np.zeros((len(points), mesh.dim))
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
                if among is not None:
                    inside &= among[candidates]
                hits = np.flatnonzero(inside)[np.unique(row[inside], return_index=True)[1]]
                cells[which[row[hits]]], reference[which[row[hits]]] = candidates[hits], X[hits]
                more.append(which[nearest[:, -1] < len(members)])
            if more:
                remaining.append(((members, tree, reach), np.concatenate(more)))
        pending, stop = remaining, 4 * stop
    return cells, reference


def pull_back(mesh: Mesh, cells: Array, points: Array, tolerance: float) -> tuple[Array, Array]:
    """Invert each cell's map at one point. Also says whether the point is in the cell."""
    X, inside = np.empty((len(cells), mesh.dim)), np.empty(len(cells), dtype=bool)
    for shape, which, own in mesh.topology.by_block(cells):
        nodes = mesh.points[mesh.geometry.nodes[shape][own]]
        X[which], inside[which] = _inverted(mesh.geometry.element.on(shape), nodes, points[which], tolerance)
    return X, inside


def _inverted(element: Element, nodes: Array, points: Array, tolerance: float) -> tuple[Array, Array]:
    """By Newton's method. On a surface, that of Gauss and Newton finds the nearest point."""
    cell, target, nodes = element.cell, points - nodes[:, 0], nodes - nodes[:, :1]
    sizes, is_embedded = abs(nodes).max(axis=(1, 2), initial=0), points.shape[1] > cell.dim
    slack = tolerance + 1e-15 * abs(points).max(axis=1) / sizes  # Far from the origin, rounding blurs a small cell.
    X = np.tile(cell.vertices.mean(axis=0), (len(nodes), 1))

    def miss(rows: Array | slice) -> Array:
        return np.asarray(target[rows] - np.einsum("pn,pnd->pd", element.tabulate(X[rows])[:, :, 0], nodes[rows]))

    active = np.arange(len(nodes))
    for _ in range(30):
        if not len(active):
            break
        J = np.einsum("kpn,pnd->pdk", gradient_tables(element, X[active]), nodes[active])
        gap = miss(active)[:, :, None]
        if is_embedded:
            J, gap = J.transpose(0, 2, 1) @ J, J.transpose(0, 2, 1) @ gap
        J[np.linalg.det(J) == 0] = np.eye(cell.dim)  # The map may fold outside its cell.
        step, before = np.linalg.solve(J, gap)[:, :, 0], X[active]
        X[active] = _near(cell, before + step)
        stuck = (abs(X[active] - before) < 1e-14).all(axis=1)
        active = active[(abs(step).max(axis=1) > 1e-10) & ~stuck & (not is_affine(element))]
    inside = cell.distance_outside(X) <= slack
    inside[active] = False
    if len(nodes) and (is_embedded or cell.name == "pyramid"):  # There the method also ends at a point that is off.
        inside &= np.linalg.norm(miss(slice(None)), axis=1) <= (slack + 1e-12) * sizes
    return X, inside


def _near(cell: Cell, X: Array) -> Array:
    """Points moved to where the cell's functions still make sense. A pyramid's have poles level with its apex."""
    X = np.clip(X, -0.25, 1.25)
    if cell.name == "pyramid":
        X[:, 2] = np.minimum(X[:, 2], 1)
        X[:, :2] = np.clip(X[:, :2], -0.25 * (1 - X[:, 2:]), 1.25 * (1 - X[:, 2:]))
    return X


@memo
def _index(mesh: Mesh) -> list[tuple[Array, cKDTree, float]]:
    """One tree per class of cell size, so that a graded mesh is searched as quickly as a uniform one."""
    from scipy.spatial import cKDTree

    nodes = mesh.points[stacked(mesh.geometry.nodes.values())]
    centres = nodes.mean(axis=1)
    bulge = 1.001 if mesh.geometry.element.degree == 1 else 1.5
    radii = bulge * np.linalg.norm(nodes - centres[:, None], axis=2).max(axis=1)
    classes = (np.log2(radii.max() / radii) // 2).astype(int)
    groups = [np.flatnonzero(classes == size) for size in np.unique(classes)]
    return [(cells, cKDTree(centres[cells]), radii[cells].max()) for cells in groups]
