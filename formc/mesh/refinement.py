"""Conforming refinement. A child is a row of its parent's second-order nodes; the parent's map places it."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from formc.arrays import Array
from formc.elements.cells import Cell
from formc.elements.element import Element
from formc.errors import MeshError
from formc.mesh.geometry import Geometry
from formc.mesh.ordering import quadratic_nodes
from formc.mesh.topology import Topology, match_rows, number_rows

Pattern = list[list[int]]
_SIMPLEX_CHILDREN = {
    "point": [[0]],
    "interval": [[0, 2], [2, 1]],
    "triangle": [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]],
    "tetrahedron": [[0, 9, 8, 7], [9, 1, 6, 5], [8, 6, 2, 4], [7, 5, 4, 3]],
}
# The octahedron inside a tetrahedron is cut along one of these diagonals, with these nodes around it.
_DIAGONALS = {(4, 9): [5, 6, 8, 7], (5, 8): [4, 6, 9, 7], (6, 7): [4, 5, 9, 8]}


@dataclass(frozen=True)
class Refinement:
    points: Array
    nodes: Array  # In Basix's order.
    parents: Array
    numbers: Array  # The new vertex at each second-order node of each parent, or -1.


def refine(geometry: Geometry, topology: Topology, marked: Array | None) -> Refinement:
    element, points, nodes = geometry.element, geometry.points, geometry.nodes
    cell = element.cell
    reference = _reference_nodes(cell)
    positions = _place(element, reference, points[nodes])
    split = np.ones(topology.count(1), dtype=bool)
    if marked is None:
        plans = _uniform(cell, positions)
    elif cell.name in ("interval", "triangle"):
        split, plans = _bisections(topology, positions, marked)
    else:
        raise MeshError(f"Marked cells can be refined in intervals and triangles only, not in {cell.name} meshes.")

    count, columns = topology.num_vertices, [topology.vertices]
    for dim in range(1, 2 if cell.is_simplex else cell.dim + 1):
        new = split if dim == 1 else np.ones(topology.count(dim), dtype=bool)
        columns.append(np.where(new, count + np.cumsum(new) - 1, -1)[topology.entities(dim)])
        count += int(new.sum())
    numbers = np.hstack(columns)
    fine_points = np.empty((count, cell.dim))
    fine_points[numbers[numbers >= 0]] = positions[numbers >= 0]
    fine_points[: topology.num_vertices] = points[: topology.num_vertices]

    children = [(cells, child) for cells, pattern in plans for child in pattern]
    parents = np.concatenate([cells for cells, _ in children])
    fine = np.vstack([numbers[cells][:, child] for cells, child in children])
    if element.degree == 2:
        inner = reference[len(cell.vertices) :]
        middles = [
            _place(element, cell.embed(inner, reference[child]), points[nodes[cells]]) for cells, child in children
        ]
        fine_points, fine = _add_middles(cell, fine_points, fine, np.vstack(middles))
    order = np.argsort(parents, kind="stable")
    return Refinement(fine_points, fine[order], parents[order], numbers)


def facet_children(cell: Cell, numbers: Array, sides: Array) -> Array:
    """The vertices of the new facets that the given sides are cut into."""
    nodes, shape = _reference_nodes(cell), cell.facet
    on_facet = np.array([_find(nodes, shape.embed(_reference_nodes(shape), cell.vertices[f])) for f in cell.facets])
    cells, facets = np.divmod(sides, len(cell.facets))
    rows = numbers[cells[:, None], on_facet[facets]]
    whole, corners = (rows < 0).any(axis=1), len(shape.vertices)
    return np.vstack([rows[whole, :corners], rows[~whole][:, _children(shape)].reshape(-1, corners)])


def edge_children(topology: Topology, numbers: Array, ends: Array) -> Array:
    """The ends of the new edges that the given ones are cut into."""
    corners, middles = len(topology.cell.vertices), np.empty(topology.count(1), dtype=numbers.dtype)
    middles[topology.entities(1)] = numbers[:, corners : corners + len(topology.cell.entities[1])]
    middle = middles[match_rows(ends, topology.entity_vertices(1))]
    return np.vstack([ends[middle < 0], *(np.column_stack([end, middle])[middle >= 0] for end in ends.T)])


def new_points(geometry: Geometry, numbers: Array, points: Array) -> Array:
    """The new numbers of those points that are vertices, or have become such."""
    found = numbers[:, : geometry.nodes.shape[1]][np.isin(geometry.nodes, points)]
    return np.unique(found[found >= 0])


def _reference_nodes(cell: Cell) -> Array:
    return np.array([cell.vertices[e].mean(axis=0) for e in quadratic_nodes(cell)]) if cell.dim else cell.vertices


def _find(nodes: Array, points: Array) -> list[int]:
    return [int(index) for index in abs(points[:, None] - nodes).sum(axis=2).argmin(axis=1)]


def _place(element: Element, reference: Array, nodes: Array) -> Array:
    return np.asarray(element.tabulate(reference)[:, :, 0] @ nodes)


def _children(cell: Cell) -> Pattern:
    if cell.is_simplex:
        return _SIMPLEX_CHILDREN[cell.name]
    return [_find(_reference_nodes(cell), (cell.vertices + shift) / 2) for shift in product((0, 1), repeat=cell.dim)]


def _uniform(cell: Cell, positions: Array) -> list[tuple[Array, Pattern]]:
    plans = [(np.arange(len(positions)), _children(cell))]
    if cell.name == "tetrahedron":  # The shortest diagonal keeps the shapes from degenerating.
        shortest = np.argmin([((positions[:, a] - positions[:, b]) ** 2).sum(axis=1) for a, b in _DIAGONALS], axis=0)
        for k, (diagonal, ring) in enumerate(_DIAGONALS.items()):
            plans.append((np.flatnonzero(shortest == k), [[*diagonal, ring[i - 1], ring[i]] for i in range(4)]))
    return plans


def _bisections(topology: Topology, positions: Array, marked: Array) -> tuple[Array, list[tuple[Array, Pattern]]]:
    """Rivara's partition: a cell with any split edge splits its longest first, so angles at worst halve."""
    cell, edges = topology.cell, topology.entities(1)
    split = np.zeros(topology.count(1), dtype=bool)
    split[edges[marked]] = True
    if cell.dim == 1:
        return split, [(np.flatnonzero(~split), [[0, 1]]), (np.flatnonzero(split), _children(cell))]

    first, second = cell.entities[1].T
    longest = ((positions[:, first] - positions[:, second]) ** 2).sum(axis=2).argmax(axis=1)
    longest_edge = edges[np.arange(len(edges)), longest]
    front = np.flatnonzero(split)
    while len(front):
        sides = topology.sides[front]
        needed = np.unique(longest_edge[sides[sides >= 0] // 3])
        front = needed[~split[needed]]
        split[front] = True

    cut = split[edges]
    plans = [(np.flatnonzero(~cut.any(axis=1)), [[0, 1, 2]])]
    for a, cut_b, cut_c in product(range(3), (False, True), (False, True)):
        b, c = (a + 1) % 3, (a + 2) % 3  # Edge k faces vertex k, and has node 3 + k at its middle.
        half_b = [[a, 3 + c, 3 + a], [3 + c, b, 3 + a]] if cut_c else [[a, b, 3 + a]]
        half_c = [[a, 3 + a, 3 + b], [3 + b, 3 + a, c]] if cut_b else [[a, 3 + a, c]]
        chosen = (longest == a) & cut[:, a] & (cut[:, b] == cut_b) & (cut[:, c] == cut_c)
        plans.append((np.flatnonzero(chosen), half_b + half_c))
    return split, plans


def _add_middles(cell: Cell, points: Array, vertices: Array, middles: Array) -> tuple[Array, Array]:
    """Number the second-order nodes of the children, given their positions in each child."""
    columns, start = [vertices], 0
    for level in cell.entities[1 : 2 if cell.is_simplex else None]:
        numbers, first = number_rows(vertices[:, level].reshape(-1, level.shape[1]))
        columns.append(len(points) + numbers.reshape(len(vertices), -1))
        points = np.vstack([points, middles[:, start : start + len(level)].reshape(-1, cell.dim)[first]])
        start += len(level)
    return points, np.hstack(columns)
