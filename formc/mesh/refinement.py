"""Conforming refinement. A child is a row of its parent's second-order nodes; the parent's map places it."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from formc.arrays import Array
from formc.elements.cells import Cell
from formc.elements.subdivision import subdivision
from formc.errors import MeshError
from formc.mesh.bisection import bisected
from formc.mesh.children import Children, placed, with_all_nodes
from formc.mesh.geometry import Geometry
from formc.mesh.layouts import matching
from formc.mesh.ordering import geometry_element, to_meshio
from formc.mesh.topology import Topology

Plan = tuple[Array, Cell, list[list[int]]]  # Some cells of a block; and the shape and the nodes of children of each.
_SIMPLEX_CHILDREN = {
    "interval": [[0, 2], [2, 1]],
    "triangle": [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]],
    "tetrahedron": [[0, 9, 8, 7], [9, 1, 6, 5], [8, 6, 2, 4], [7, 5, 4, 3]],
}
# The octahedron inside a tetrahedron is cut along one of these diagonals, with these nodes around it.
_DIAGONALS = {(4, 9): [5, 6, 8, 7], (5, 8): [4, 6, 9, 7], (6, 7): [4, 5, 9, 8]}


@dataclass(frozen=True)
class Refinement:
    points: Array
    cells: dict[str, Array]  # As `Mesh` takes them.
    parents: Array
    families: list[Children]


def refine(
    geometry: Geometry, topology: Topology, marked: Array | None, orientations: dict[Cell, Array] | None
) -> Refinement:
    if marked is not None and not topology.is_simplicial:
        other = next(shape.name for shape in topology.blocks if not shape.is_simplex)
        raise MeshError(
            f"Marked cells can be refined in meshes of intervals, triangles or tetrahedra only, not in {other} meshes."
        )
    if marked is not None and topology.dim == 3:
        points, families = bisected(geometry, topology, marked)
    else:
        points, families = _by_patterns(geometry, topology, marked)
    if orientations:
        families = [part for own in families for part in own.facing_as(orientations[own.parent])]
    families = [own for own in families if len(own.parents)]
    points, nodes = with_all_nodes(geometry, points, families)

    cells, parents = {}, []
    for shape in dict.fromkeys(own.shape for own in families):
        alike = [k for k, own in enumerate(families) if own.shape == shape]
        numbers = np.concatenate([families[k].cells_of(topology) for k in alike])
        order = np.argsort(numbers, kind="stable")
        cells[shape.name] = to_meshio(shape, np.vstack([nodes[k] for k in alike])[order])
        parents.append(numbers[order])
    return Refinement(points, cells, np.concatenate(parents), families)


def _by_patterns(geometry: Geometry, topology: Topology, marked: Array | None) -> tuple[Array, list[Children]]:
    reference = {shape: geometry_element(shape, 2).basis.points.round(12) for shape in topology.blocks}
    positions = {
        shape: placed(geometry, shape, np.arange(len(vertices)), reference[shape][None])
        for shape, vertices in topology.blocks.items()
    }
    split = np.ones(topology.count(1), dtype=bool)
    if marked is None:
        plans = {shape: _uniform(shape, reference[shape], positions[shape]) for shape in topology.blocks}
    else:
        (shape,) = topology.blocks
        split, own_plans = _bisections(shape, topology.entities(1), positions[shape], marked)
        plans = {shape: own_plans}

    count, numbers = _new_vertices(topology, split)
    points = np.empty((count, geometry.dim))
    for shape, own in numbers.items():
        points[own[own >= 0]] = positions[shape][own >= 0]
    points[: topology.num_vertices] = geometry.points[: topology.num_vertices]
    return points, [
        Children(shape, parent, cells, numbers[parent][cells][:, child], reference[parent][None, child])
        for parent, listed in plans.items()
        for cells, shape, pattern in listed
        for child in pattern
    ]


def _new_vertices(topology: Topology, split: Array) -> tuple[int, dict[Cell, Array]]:
    """How many vertices there will be, and the one at each second-order node of each cell, or -1."""
    count, columns = topology.num_vertices, {shape: [vertices] for shape, vertices in topology.blocks.items()}
    for dim in range(1, topology.dim + 1):
        holders = {
            shape: topology.entities_in(shape, dim)[:, list(map(bool, element.basis.entity_dofs[dim]))]
            for shape in topology.blocks
            if (element := geometry_element(shape, 2)).has_dofs_on(dim)
        }
        if not holders:
            continue
        if dim == 1:
            is_new = split
        else:
            is_new = np.zeros(topology.count(dim), dtype=bool)
            for entities in holders.values():
                is_new[entities] = True
        numbers = np.where(is_new, count + np.cumsum(is_new) - 1, -1)
        for shape, entities in holders.items():
            columns[shape].append(numbers[entities])
        count += int(is_new.sum())
    return count, {shape: np.hstack(listed) for shape, listed in columns.items()}


def _uniform(cell: Cell, reference: Array, positions: Array) -> list[Plan]:
    every = np.arange(len(positions))
    if not cell.is_simplex:
        return [(every, shape, matching(own, 2 * reference).tolist()) for shape, own in subdivision(cell, 2).items()]
    plans = [(every, cell, _SIMPLEX_CHILDREN[cell.name])]
    if cell.dim == 3:  # The shortest diagonal keeps the shapes from degenerating.
        shortest = np.argmin([((positions[:, a] - positions[:, b]) ** 2).sum(axis=1) for a, b in _DIAGONALS], axis=0)
        for k, (diagonal, ring) in enumerate(_DIAGONALS.items()):
            plans.append((np.flatnonzero(shortest == k), cell, [[*diagonal, ring[i - 1], ring[i]] for i in range(4)]))
    return plans


def _bisections(cell: Cell, edges: Array, positions: Array, marked: Array) -> tuple[Array, list[Plan]]:
    """Rivara's partition: a cell with any split edge splits its longest first, so angles at worst halve."""
    split = np.zeros(edges.max() + 1, dtype=bool)
    split[edges[marked]] = True
    if cell.dim == 1:
        halves = _SIMPLEX_CHILDREN[cell.name]
        return split, [(np.flatnonzero(~split), cell, [[0, 1]]), (np.flatnonzero(split), cell, halves)]

    first, second = cell.entities[1].T
    longest = ((positions[:, first] - positions[:, second]) ** 2).sum(axis=2).argmax(axis=1)
    longest_edge = edges[np.arange(len(edges)), longest]
    needs = sparse.csr_array((np.ones(edges.size), (edges.ravel(), np.repeat(longest_edge, 3))), (len(split),) * 2)
    front = np.flatnonzero(split)
    while len(front):
        needed = np.unique(needs[front].indices)
        front = needed[~split[needed]]
        split[front] = True

    cut = split[edges]
    plans = [(np.flatnonzero(~cut.any(axis=1)), cell, [[0, 1, 2]])]
    for a, cut_b, cut_c in product(range(3), (False, True), (False, True)):
        b, c = (a + 1) % 3, (a + 2) % 3  # Edge k faces vertex k, and has node 3 + k at its middle.
        half_b = [[a, 3 + c, 3 + a], [3 + c, b, 3 + a]] if cut_c else [[a, b, 3 + a]]
        half_c = [[a, 3 + a, 3 + b], [3 + b, 3 + a, c]] if cut_b else [[a, 3 + a, c]]
        chosen = (longest == a) & cut[:, a] & (cut[:, b] == cut_b) & (cut[:, c] == cut_c)
        plans.append((np.flatnonzero(chosen), cell, half_b + half_c))
    return split, plans
