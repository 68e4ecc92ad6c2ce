"""Numbering the degrees of freedom of one element over a mesh: vertices first, then edges, faces and cells."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from formc.arrays import Array, frozen, index_type
from formc.elements.cells import Cell
from formc.elements.element import Element
from formc.errors import FormError
from formc.mesh.periodicity import Gluing
from formc.mesh.topology import Topology, canonical_symmetry, match_rows


@dataclass(frozen=True, eq=False)
class DofMap:
    """On cell c of a block, basis function i is `signs[shape][c, i]` times global function `dofs[shape][c, i]`."""

    dofs: dict[Cell, Array]
    signs: dict[Cell, Array]  # Empty when they are all +1.
    size: int


class _Runs:
    """Where the dofs of each entity of one dimension begin. Entities of unlike shapes have unlike numbers of them."""

    def __init__(self, topology: Topology, element: Element, dim: int, start: int) -> None:
        self.start = start
        self.widths: dict[Cell, int] = {}
        for cell in topology.blocks:
            self.widths |= {
                kind: len(element.on(cell).entity_dofs[dim][e]) for kind, (e, *_) in cell.by_shape(dim).items()
            }
        self.width, self.before = max(self.widths.values()), None
        self.stop = start + self.width * topology.count(dim)
        if len(set(self.widths.values())) > 1:
            sizes = np.empty(topology.count(dim), dtype=np.int64)
            for cell in topology.blocks:
                sizes[topology.entities_in(cell, dim)] = [len(dofs) for dofs in element.on(cell).entity_dofs[dim]]
            self.before, self.stop = np.cumsum(sizes) - sizes, start + int(sizes.sum())

    def first(self, entities: Array) -> Array:
        return self.start + (entities * self.width if self.before is None else self.before[entities])


def number_dofs(topology: Topology, element: Element, gluings: tuple[Gluing, ...] = ()) -> DofMap:
    if element.family == "R":
        zeros = {cell: frozen(np.zeros((len(rows), 1), dtype=np.int32)) for cell, rows in topology.blocks.items()}
        return DofMap(zeros, {}, 1)
    runs, size = {}, 0
    for dim in range(topology.dim + 1):
        if any(element.on(cell).has_dofs_on(dim) for cell in topology.blocks):
            runs[dim] = _Runs(topology, element, dim, size)
            size = runs[dim].stop
    if list(runs) == [0] and not gluings:
        return DofMap(topology.blocks, {}, size)

    dofs, signs = {}, {}
    for cell in topology.blocks:
        dofs[cell], signs[cell] = _of_block(topology, element.on(cell), runs, index_type(size))
    kinds = [(kind, own) for dim, own in runs.items() if dim < topology.dim for kind in own.widths if own.widths[kind]]
    if gluings and kinds:
        links = [_links(topology, element, gluing, kind, own) for gluing in gluings for kind, own in kinds]
        number, sign = _merge(size, *(np.concatenate(column) for column in zip(*links)))
        signs = {cell: signs[cell] * sign[own] for cell, own in dofs.items()}
        dofs, size = {cell: number[own].astype(own.dtype) for cell, own in dofs.items()}, int(number.max()) + 1
    signs = {} if all((own == 1).all() for own in signs.values()) else signs
    for table in (*dofs.values(), *signs.values()):
        frozen(table)
    return DofMap(dofs, signs, size)


def _of_block(topology: Topology, element: Element, runs: dict[int, _Runs], index: type) -> tuple[Array, Array]:
    cell = element.cell
    vertices = topology.blocks[cell]
    dofs: Array = np.empty((len(vertices), element.size), dtype=index)
    signs = np.ones(dofs.shape, dtype=np.int8)
    for dim, own in runs.items():
        for kind, entities in cell.by_shape(dim).items():
            if not (local := np.array([element.entity_dofs[dim][e] for e in entities])).size:
                continue
            position = np.arange(local.shape[1], dtype=dofs.dtype)
            if not cell.is_simplex and 0 < dim < cell.dim and _depends_on_orientation(element, kind, local.shape[1]):
                corners = vertices[:, [cell.corners[dim][e] for e in entities]]
                position, sign = _oriented(element, kind, corners.reshape(-1, corners.shape[2]))
                position, signs[:, local] = position.reshape(-1, *local.shape), sign.reshape(-1, *local.shape)
            numbers: Array = topology.entities_in(cell, dim).take(entities, axis=1).astype(index, copy=False)
            dofs[:, local] = own.first(numbers)[:, :, None] + position
    return dofs, signs


def _depends_on_orientation(element: Element, kind: Cell, count: int) -> bool:
    """A single dof has no other place, and most keep their sign."""
    changes = (element.reorientation(kind, symmetry) for symmetry in range(len(kind.symmetries)))
    return count > 1 or any(change is None or change[1][0] < 0 for change in changes)


def _oriented(element: Element, kind: Cell, vertices: Array) -> tuple[Array, Array]:
    """The position and sign of the dofs of entities with these vertices, in their canonical orientation."""
    shape = (len(vertices), len(element.entity_dofs[kind.dim][element.cell.by_shape(kind.dim)[kind][0]]))
    position, sign = np.zeros(shape, dtype=np.int32), np.ones(shape, dtype=np.int8)
    if kind.dim == 0:
        return position, sign
    symmetries = canonical_symmetry(kind, vertices)
    for symmetry in np.unique(symmetries):
        change = element.reorientation(kind, int(symmetry))
        if change is None:
            raise FormError(
                f"{element} can be periodic on tetrahedra only if the points of the two boundaries are numbered "
                "in the same order. Renumber the points, or use the lowest degree."
            )
        position[symmetries == symmetry], sign[symmetries == symmetry] = change
    return position, sign


def _links(topology: Topology, element: Element, gluing: Gluing, kind: Cell, runs: _Runs) -> tuple[Array, Array, Array]:
    """The dofs on the glued entities of one shape, their partners, and the sign between the two."""
    own, other = (topology.closure(sides, kind) for sides in (gluing.sides, gluing.partners))
    vertices = topology.entity_vertices(kind.dim, own)[:, : len(kind.vertices)]
    if kind.dim:
        vertices = np.take_along_axis(vertices, kind.symmetries[canonical_symmetry(kind, vertices)], axis=1)
    partner = other[match_rows(gluing.image[vertices], topology.entity_vertices(kind.dim, other))]
    holder = next(cell for cell in topology.blocks if kind in cell.by_shape(kind.dim))
    position, sign = _oriented(element.on(holder), kind, gluing.image[vertices])
    dofs = runs.first(own)[:, None] + np.arange(position.shape[1])
    return dofs.ravel(), (runs.first(partner)[:, None] + position).ravel(), sign.ravel()


def _merge(size: int, dofs: Array, partners: Array, signs: Array) -> tuple[Array, Array]:
    """A new number and a sign for every dof. Chains of links, as at corners, end in one dof."""
    from scipy.sparse.csgraph import connected_components

    # Node d stands for +dof d, and node d + size for -dof d.
    flipped = size * (signs < 0)
    ends = np.concatenate([dofs, dofs + size]), np.concatenate([partners + flipped, partners + size - flipped])
    graph = sparse.coo_matrix((np.ones(len(ends[0])), ends), shape=(2 * size, 2 * size))
    plus, minus = connected_components(graph, directed=False)[1].reshape(2, size)
    return np.unique(np.minimum(plus, minus), return_inverse=True)[1], np.where(plus < minus, 1, -1).astype(np.int8)
