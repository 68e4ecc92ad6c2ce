"""From the node order of meshio and VTK, which users give, to the order that kernels use."""

from functools import cache
from itertools import count, permutations
from math import comb

import numpy as np

from formc.arrays import Array
from formc.elements.cells import CELLS, Cell
from formc.elements.element import Element
from formc.errors import MeshError, choices
from formc.mesh.layouts import layout, matching
from formc.mesh.topology import number_rows

MESHIO_NAMES = {
    "interval": "line",
    "triangle": "triangle",
    "quadrilateral": "quad",
    "tetrahedron": "tetra",
    "hexahedron": "hexahedron",
    "prism": "wedge",
    "pyramid": "pyramid",
}
_SHAPES = {alias: CELLS[name] for name, own in MESHIO_NAMES.items() for alias in (name, own)}


def shape_named(name: str) -> Cell | None:
    """By formc's name or by meshio's, which may end in a number of nodes."""
    lagrange = name.removeprefix("VTK_LAGRANGE_").lower().replace("curve", "line")
    return _SHAPES.get(lagrange if name.startswith("VTK_") else name.rstrip("0123456789"))


def named_cell(name: str) -> Cell:
    if not isinstance(name, str) or (shape := shape_named(name)) is None:
        raise MeshError(f"There is no cell type {name!r}. {choices(name, CELLS)}")
    return shape


def node_count(cell: Cell, degree: int) -> int:
    if cell.name == "pyramid":
        return sum((k + 1) ** 2 for k in range(degree + 1))
    if cell.name == "prism":
        return comb(degree + 2, 2) * (degree + 1)
    return (degree + 1) ** cell.dim if cell.is_box else comb(degree + cell.dim, cell.dim)


@cache
def degree_of(cell: Cell, nodes: int) -> int | None:
    """The order of a cell with so many nodes. One of order 2 may have them on its edges only."""
    if cell.dim > 1 and nodes == len(cell.vertices) + len(cell.entities[1]):
        return 2
    degree = next(k for k in count(1) if node_count(cell, k) >= nodes)
    is_known = degree <= 2 or cell.is_simplex or cell.is_box
    return degree if is_known and node_count(cell, degree) == nodes else None


def geometry_element(cell: Cell, degree: int) -> Element:
    return Element("P", cell, degree, variant="equispaced" if degree > 2 else "gll")


@cache
def basix_order(cell: Cell, degree: int = 1) -> Array:
    """For each node in Basix's order, its place in meshio's. Vertices come first."""
    return matching(degree * geometry_element(cell, degree).basis.points, layout(cell, degree))


def straight_nodes(cell: Cell, degree: int) -> Array:
    """The nodes of a straight cell as weights of its vertices; both in meshio's order."""
    weights = geometry_element(cell, 1).tabulate(layout(cell, degree) / degree)[:, :, 0]
    return weights[:, np.argsort(basix_order(cell))]


def from_convention(cell: Cell, nodes: Array, convention: str) -> Array:
    """Cells in one of the orders of `layouts`, in meshio's."""
    degree = degree_of(cell, nodes.shape[1]) or 1
    return nodes if degree == 1 else nodes[:, _places(cell, degree, convention)[: nodes.shape[1]]]


@cache
def _places(cell: Cell, degree: int, convention: str) -> Array:
    return matching(layout(cell, degree), layout(cell, degree, convention))


def to_meshio(cell: Cell, nodes: Array) -> Array:
    return nodes[:, np.argsort(basix_order(cell, degree_of(cell, nodes.shape[1])))]


def from_meshio(cell: Cell, cells: Array, degree: int) -> Array:
    """The nodes in Basix's order, each simplex with ascending vertices.

    All the simplices around an edge or a face then see it alike, so one table serves every cell.
    """
    nodes = np.take(cells, basix_order(cell, degree), axis=1)
    if not cell.is_simplex:
        return nodes
    if degree == 1:
        nodes.sort(axis=1, kind="stable")
        return nodes
    corners = len(cell.vertices)
    lattice = degree * geometry_element(cell, degree).basis.points
    turned = np.zeros((corners,) * corners + (len(lattice),), dtype=np.int32)
    for order in permutations(range(corners)):
        turned[order] = matching(cell.embed(lattice / degree, degree * cell.vertices[[*order]]), lattice)
    orders = np.argsort(nodes[:, :corners], axis=1, kind="stable")
    return np.take_along_axis(nodes, turned[tuple(orders.T)], axis=1)


def complete_serendipity(points: Array, blocks: dict[Cell, Array]) -> tuple[Array, dict[Cell, Array]]:
    """Give second-order cells with nodes on their edges only the middle nodes that keep their shape."""
    blocks = dict(blocks)
    for size in (4, 8):  # The corners around such a node: of a face, and then of a hexahedron.
        around = {cell: _around_middles(cell, cells, size) for cell, cells in blocks.items()}
        if not (around := {cell: rows for cell, rows in around.items() if rows.size}):
            continue
        rows = np.vstack([own.reshape(-1, own.shape[2]) for own in around.values()])
        numbers, first = number_rows(rows[:, :size])
        ends = np.cumsum([own.shape[0] * own.shape[1] for own in around.values()])
        for cell, own in zip(around, np.split(numbers, ends)):
            blocks[cell] = np.hstack([blocks[cell], len(points) + own.reshape(len(blocks[cell]), -1)])
        corners, edges = points[rows[first, :size]], points[rows[first, size:]]
        points = np.vstack([points, edges.sum(axis=1) * 2 / size - corners.sum(axis=1) / 4])
    return points, blocks


def _around_middles(cell: Cell, cells: Array, size: int) -> Array:
    """[cell, missing node, its corners and then the nodes on the edges between them]"""
    supports = [set(np.flatnonzero(weights)) for weights in straight_nodes(cell, 2)]
    missing = [own for own in supports[cells.shape[1] :] if len(own) == size]
    around = [[k for k, own in enumerate(supports) if len(own) <= 2 and own < middle] for middle in missing]
    return cells[:, np.array(around, dtype=int)]
