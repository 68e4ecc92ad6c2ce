"""Points in cells and on facets, with the geometry there, found without the compiler."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from formc.arrays import Array
from formc.elements.cells import Cell
from formc.mesh.geometry import gradient_tables
from formc.mesh.mesh import Mesh

SAMPLES = 48


class Samples(NamedTuple):
    """Each array has a row for each point. The last two are zero unless the mesh is a surface or a curve.

    Their last axis holds the value, and then its derivative by each coordinate.
    """

    points: Array
    normals: Array  # Outward, on facets.
    projectors: Array
    cell_normals: Array


def sample_points(mesh: Mesh, members: Array, on_facets: bool) -> Samples:
    """A point in each of some of the cells or sides."""
    rng = np.random.default_rng(0)
    return points_in(mesh, rng.permutation(np.resize(rng.permutation(members), SAMPLES)), on_facets, rng)


def points_in(mesh: Mesh, chosen: Array, on_facets: bool, rng: np.random.Generator | None) -> Samples:
    """At random, or else at the centres."""
    dim = mesh.geometry.dim
    cells, facets = np.divmod(chosen, mesh.topology.facets_per_cell) if on_facets else (chosen, 0 * chosen)
    shapes = (dim,), (dim,), (dim, dim, 1 + dim), (dim, 1 + dim)
    found = Samples(*(np.zeros((len(chosen), *shape)) for shape in shapes))
    for shape, which, own in mesh.topology.by_block(cells):
        corners = shape.facets[facets[which]] if on_facets else np.arange(len(shape.vertices))[None]
        size = len(own), corners.shape[1]
        is_distinct = np.diff(corners, prepend=-1) > 0  # A smaller facet repeats its last corner.
        weights = (rng.dirichlet(np.ones(size[1]), size[0]) if rng else np.ones(size)) * is_distinct
        X = (weights[:, :, None] * shape.vertices[corners]).sum(axis=1) / weights.sum(axis=1, keepdims=True)
        for table, values in zip(found, _at(mesh, shape, own, X, facets[which])):
            table[which] = values
    return found


def _at(mesh: Mesh, shape: Cell, cells: Array, X: Array, facets: Array) -> list[Array]:
    element, nodes = mesh.geometry.element.on(shape), mesh.points[mesh.geometry.nodes[shape][cells]]
    J = np.einsum("kpn,pnd->pdk", gradient_tables(element, X), nodes)
    K = np.linalg.pinv(J) if mesh.geometry.is_embedded else np.linalg.inv(J)
    normals = np.einsum("pkd,pk->pd", K, shape.facet_normals[facets])
    points = np.einsum("pn,pnd->pd", element.tabulate(X)[:, :, 0], nodes)
    found = [points, normals / np.linalg.norm(normals, axis=1, keepdims=True)]
    if not mesh.geometry.is_embedded:
        return found

    units = np.eye(shape.dim, dtype=int)
    second = np.array([[element.tabulate(X, tuple(a + b))[:, :, 0] for a in units] for b in units])
    bending = np.einsum("klpn,pnd,pka,plb->pdab", second, nodes, K, K)  # The map's Hessian, by the coordinates.
    P = J @ K
    turning = np.einsum("pid,pdab->piab", np.eye(mesh.geometry.dim) - P, bending)
    found.append(np.concatenate([P[..., None], turning + turning.transpose(0, 2, 1, 3)], axis=3))
    if mesh.geometry.dim == shape.dim + 1:
        nu = np.cross(J[..., 0], J[..., 1]) if shape.dim == 2 else J[:, ::-1, 0] * [1, -1]
        nu *= (mesh.orientations[shape][cells] / np.linalg.norm(nu, axis=1))[:, None]
        found.append(np.concatenate([nu[..., None], -np.einsum("pd,pdab->pab", nu, bending)], axis=2))
    return found
