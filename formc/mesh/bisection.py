"""Local refinement of tetrahedra, by Rivara's bisection of longest edges.

A cell is always cut through its longest edge, and all cells agree on which of two edges is longer. So a face is cut
alike from both sides, and the mesh is conforming as soon as no cell is left with an edge that has been cut.
"""

import numpy as np

from formc.arrays import Array
from formc.elements.cells import CELLS
from formc.mesh.children import Children, placed
from formc.mesh.geometry import Geometry
from formc.mesh.topology import Topology

_CELL = CELLS["tetrahedron"]
_EDGES = _CELL.entities[1]


def bisected(geometry: Geometry, topology: Topology, marked: Array) -> tuple[Array, list[Children]]:
    """The vertices and the cells, after the marked ones are cut in two and others as often as needed."""
    points, count = geometry.points[: topology.num_vertices], len(topology.vertices)
    parents, vertices = np.arange(count), topology.vertices.astype(np.int64)
    corners = np.tile(_CELL.vertices, (count, 1, 1))
    cut = np.zeros(0, dtype=np.int64)  # The key of the edge on which each new vertex lies.
    while len(marked):
        ends, keys = _longest_edges(points, vertices[marked])
        middles = corners[marked[:, None], ends].mean(axis=1)
        fresh, first = np.unique(keys, return_index=True)
        first = first[~np.isin(fresh, cut)]
        points = np.vstack([points, placed(geometry, _CELL, parents[marked[first]], middles[first, None])[:, 0]])
        cut = np.concatenate([cut, keys[first]])
        order = np.argsort(cut)
        numbers = topology.num_vertices + order[np.searchsorted(cut, keys, sorter=order)]

        # Each half has the middle in place of one end of the edge.
        halves = marked, len(parents) + np.arange(len(marked))
        parents, vertices, corners = (np.concatenate([own, own[marked]]) for own in (parents, vertices, corners))
        for cells, end in zip(halves, ends.T):
            vertices[cells, end], corners[cells, end] = numbers, middles
        marked = _with_a_cut_edge(vertices, cut, len(points))
    return points, [Children(_CELL, _CELL, parents, vertices, corners)]


def _keys(vertices: Array) -> Array:
    """[cell, edge]"""
    first, second = vertices[:, _EDGES[:, 0]], vertices[:, _EDGES[:, 1]]
    return np.asarray((np.maximum(first, second) << 32) + np.minimum(first, second))


def _longest_edges(points: Array, vertices: Array) -> tuple[Array, Array]:
    """The local numbers of its ends, and its key. Of equal edges, the oldest counts as longest."""
    lengths = ((points[vertices[:, _EDGES[:, 0]]] - points[vertices[:, _EDGES[:, 1]]]) ** 2).sum(axis=2)
    keys = _keys(vertices)
    edges = np.where(lengths == lengths.max(axis=1, keepdims=True), keys, np.iinfo(np.int64).max).argmin(axis=1)
    return _EDGES[edges], keys[np.arange(len(edges)), edges]


def _with_a_cut_edge(vertices: Array, cut: Array, count: int) -> Array:
    is_end = np.zeros(count, dtype=bool)
    is_end[cut >> 32] = is_end[cut & (2**32 - 1)] = True
    near = np.flatnonzero(is_end[vertices].sum(axis=1) > 1)
    return near[np.isin(_keys(vertices[near]), cut).any(axis=1)]
