"""Which way the cells of a surface or a curve face."""

from __future__ import annotations

from itertools import combinations

import numpy as np
from scipy import sparse

from formc.arrays import Array
from formc.elements.cells import Cell
from formc.elements.quadrature import quadrature
from formc.mesh.geometry import Geometry, determinant, gradient_tables
from formc.mesh.topology import Topology
from formc.mesh.validity import oriented_facets


def orientations(geometry: Geometry, topology: Topology, given: dict[Cell, Array]) -> dict[Cell, Array]:
    """For each cell, 1 if it faces as its reference cell does, and otherwise -1.

    Cells face as they were `given`, if those of a connected piece agree or cannot agree. Otherwise a closed piece
    faces outward, and an open one as most of its cells do.
    """
    from scipy.sparse.csgraph import connected_components

    as_given = np.concatenate([_keeps_its_turn(shape, cells) for shape, cells in given.items()])
    count, flags = len(as_given), np.zeros((len(as_given), topology.facets_per_cell), dtype=bool)
    for shape, span in topology.spans.items():
        for local, _, side in oriented_facets(shape, topology.blocks[shape], as_given[span]):
            flags[span, local] = side.reshape(-1, len(local))

    # Node c stands for cell c as it was given, and node c + count for that cell turned over.
    pairs = topology.sides[np.setdiff1d(topology.interior, topology.junctions)]
    first, second = (pairs // topology.facets_per_cell).T
    clash = np.where(np.equal(*flags.ravel()[pairs].T), count, 0)  # Cells that agree see their facet in opposite ways.
    ends = np.concatenate([first, first + count]), np.concatenate([second + clash, second + count - clash])
    links = sparse.coo_matrix((np.ones(len(ends[0])), ends), shape=(2 * count, 2 * count))
    kept, turned = connected_components(links, directed=False)[1].reshape(2, count)
    piece, signs = np.minimum(kept, turned), np.where(kept <= turned, 1.0, -1.0)

    votes, sizes = np.bincount(piece, signs), np.bincount(piece)
    if geometry.dim == topology.dim + 1:
        neighbours = np.bincount(first, minlength=count) + np.bincount(second, minlength=count)
        is_open = np.bincount(piece, neighbours < topology.is_real(topology.dim - 1).sum(axis=1)) > 0
        cones = np.concatenate([_cones(geometry, shape) for shape in given]) * np.where(as_given, signs, -signs)
        votes = np.where(is_open | (abs(votes) == sizes), votes, np.bincount(piece, cones))
    signs *= np.where(votes < 0, -1, 1)[piece] * np.where(as_given, 1, -1)
    return {shape: signs[span] for shape, span in topology.spans.items()}


def _keeps_its_turn(shape: Cell, cells: Array) -> Array:
    """Whether sorting its vertices, as a simplex has them, is an even permutation."""
    is_even = np.ones(len(cells), dtype=bool)
    if shape.is_simplex:
        for i, j in combinations(range(len(shape.vertices)), 2):
            is_even ^= cells[:, i] > cells[:, j]
    return is_even


def _cones(geometry: Geometry, shape: Cell) -> Array:
    """The integral of x . n over each cell. Over a closed surface that is positive if n points outward."""
    element = geometry.element.on(shape)
    rule = quadrature(shape, 3 * element.degree)
    tables = np.concatenate([element.tabulate(rule.points)[None, :, :, 0], gradient_tables(element, rule.points)])
    x = geometry.coordinates(geometry.nodes[shape]) - geometry.points.mean(axis=0)[:, None, None]
    return np.asarray(rule.weights @ determinant(tables @ x[:, None]))
