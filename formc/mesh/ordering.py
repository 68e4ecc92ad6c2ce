"""From the node order of meshio and VTK, which users give, to the order that kernels use."""

from functools import cache

import numpy as np

from formc.arrays import Array
from formc.elements.cells import CELLS, Cell
from formc.errors import MeshError, choices
from formc.mesh.topology import number_rows

# Each of meshio's nodes, as the Basix vertices that it lies midway between.
_NODES = {
    "interval": "0 1 01",
    "triangle": "0 1 2 01 12 02",
    "tetrahedron": "0 1 2 3 01 12 02 03 13 23",
    "quadrilateral": "0 1 3 2 01 13 23 02 0123",
    "hexahedron": "0 1 3 2 4 5 7 6 01 13 23 02 45 57 67 46 04 15 37 26 0246 1357 0145 2367 0123 4567 01234567",
}
MESHIO_TYPES = {
    "interval": {2: "line", 3: "line3"},
    "triangle": {3: "triangle", 6: "triangle6"},
    "tetrahedron": {4: "tetra", 10: "tetra10"},
    "quadrilateral": {4: "quad", 8: "quad8", 9: "quad9"},
    "hexahedron": {8: "hexahedron", 20: "hexahedron20", 27: "hexahedron27"},
}
CELL_NAMES = {name: name for name in CELLS} | {
    alias: name for name, types in MESHIO_TYPES.items() for alias in types.values()
}


def named_cell(name: str) -> Cell:
    if name not in CELL_NAMES:
        raise MeshError(f"There is no cell type {name!r}. {choices(name, CELLS)}")
    return CELLS[CELL_NAMES[name]]


def quadratic_nodes(cell: Cell) -> list[Array]:
    """The entities that hold the nodes of a second-order cell, in Basix's order."""
    return [entity for level in cell.entities[: 2 if cell.is_simplex else None] for entity in level]


@cache
def basix_order(cell: Cell) -> Array:
    """For each node of a second-order cell in Basix's order, its place in meshio's. Vertices come first."""
    nodes = _NODES[cell.name].split()
    return np.array([nodes.index("".join(map(str, entity))) for entity in quadratic_nodes(cell)])


def middles(cell: Cell) -> Array:
    """The nodes after the vertices of a straight second-order cell, as weights of the vertices; in meshio's order."""
    nodes, corners = _NODES[cell.name].split(), len(cell.vertices)
    return np.array([[(vertex in node) / len(node) for vertex in nodes[:corners]] for node in nodes[corners:]])


def to_meshio(cell: Cell, nodes: Array) -> Array:
    return nodes[:, np.argsort(basix_order(cell)[: nodes.shape[1]])]


def from_meshio(cell: Cell, cells: Array) -> Array:
    """The nodes in Basix's order, each simplex with ascending vertices.

    All the simplices around an edge or a face then see it alike, so one table serves every cell.
    """
    corners = len(cell.vertices)
    nodes = np.take(cells, basix_order(cell)[: cells.shape[1]], axis=1)
    if not cell.is_simplex:
        return nodes
    if nodes.shape[1] == corners:
        nodes.sort(axis=1, kind="stable")
        return nodes
    order = np.argsort(nodes[:, :corners], axis=1, kind="stable")
    first, second = cell.entities[1].T
    midway = np.zeros((corners, corners), dtype=int)
    midway[first, second] = midway[second, first] = corners + np.arange(len(first))
    return np.take_along_axis(nodes, np.hstack([order, midway[order[:, first], order[:, second]]]), axis=1)


def complete_serendipity(cell: Cell, points: Array, cells: Array) -> tuple[Array, Array]:
    """Give 8-node quadrilaterals and 20-node hexahedra the middle nodes that keep their shape."""
    nodes = [set(node) for node in _NODES[cell.name].split()]
    given = cells.shape[1]
    for size in (4, 8)[: cell.dim - 1]:
        middles = [node for node in nodes[given:] if len(node) == size]
        corners, edges = (
            np.stack([cells[:, [i for i, n in enumerate(nodes) if len(n) == k and n < m]] for m in middles], 1)
            for k in (1, 2)
        )
        numbers, first = number_rows(corners.reshape(-1, size))
        corners, edges = corners.reshape(len(numbers), -1)[first], edges.reshape(len(numbers), -1)[first]
        cells = np.hstack([cells, len(points) + numbers.reshape(len(cells), -1)])
        points = np.vstack([points, points[edges].sum(axis=1) * 2 / size - points[corners].sum(axis=1) / 4])
    return points, cells
