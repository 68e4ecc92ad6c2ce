"""What a mesh file holds, whatever its format, and the Mesh that it makes."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from formc.arrays import Array, stacked
from formc.elements.cells import Cell
from formc.errors import MeshError
from formc.io.node_sets import free_name, tag_node_sets
from formc.mesh.intake import used_points
from formc.mesh.mesh import Mesh
from formc.mesh.ordering import degree_of, from_convention, shape_named, straight_nodes
from formc.mesh.regions import Tag, Tags
from formc.mesh.topology import match_rows, number_rows

_OTHER_DIMENSIONS = {"vertex": 0, "polygon": 2}


@dataclass
class Block:
    """Elements of one of meshio's types, in the node order that `Mesh` takes."""

    type: str
    nodes: Array

    @property
    def dim(self) -> int:
        return self.shape.dim if self.shape else _OTHER_DIMENSIONS.get(self.type.rstrip("0123456789"), 3)

    @property
    def shape(self) -> Cell | None:
        return shape_named(self.type)

    @property
    def corners(self) -> Array:
        return self.nodes[:, : len(self.shape.vertices) if self.shape else 1]


@dataclass
class RawMesh:
    points: Array
    blocks: list[Block] = field(default_factory=list)
    # By (dimension, name or number): the members, as (block, its rows or None for all).
    groups: dict[tuple[int, Tag], list[tuple[int, Array | None]]] = field(default_factory=lambda: defaultdict(list))
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    point_sets: dict[Tag, Array] = field(default_factory=dict)
    # Tags of points and edges as `write` saved them: (dimension, name, its numbers, the vertices of each member).
    thin_tags: list[tuple[int, Tag, list[int], Array]] = field(default_factory=list)
    repeats: bool = False  # Whether a cell is listed again for each group that it is in.

    def check_points(self, numbers: Array, holder: str) -> None:
        if numbers.size and not 0 <= numbers.min() <= numbers.max() < len(self.points):
            raise MeshError(f"{holder} refers to a point that is out of range.")

    def add(self, kind: str, nodes: Array) -> int:
        """A new block, and its number."""
        self.blocks.append(Block(kind, nodes))
        return len(self.blocks) - 1

    def add_facets(self, name: Tag, corners: Array) -> None:
        """Put facets in a group, given their vertices."""
        block = self.add({1: "vertex", 2: "line", 3: "triangle", 4: "quad"}[corners.shape[1]], corners)
        self.groups[self.blocks[block].dim, name].append((block, None))

    def add_groups(self, block: int, numbers: Array, keep: Array | None = None) -> None:
        """Put each row of a block in the group of its number."""
        rows = np.arange(len(numbers)) if keep is None else np.flatnonzero(keep)
        rows = rows[np.argsort(numbers[rows], kind="stable")]
        values, starts = np.unique(numbers[rows], return_index=True)
        for value, members in zip(values.tolist(), np.split(rows, starts[1:])):
            self.groups[self.blocks[block].dim, value].append((block, members))


def looked_up(numbers: Array, known: Array) -> tuple[Array, Array]:
    """The places of numbers among the `known` ones, which are sorted; and the numbers that are missing there."""
    places = np.searchsorted(known, numbers)
    return places, numbers[known.take(places, mode="clip") != numbers] if len(known) else numbers.ravel()


def build(raw: RawMesh) -> Mesh:
    dim = max((block.dim for block in raw.blocks if len(block.nodes)), default=0)
    if dim == 0:
        raise MeshError("It holds no cells. Generate the mesh before saving it.")
    cells, cell_numbers = _cells(raw, dim)
    mesh = Mesh(raw.points, {shape.name: rows for shape, rows in cells.items()})

    kept = used_points(cells)
    renumbered = np.full(len(raw.points), len(kept))  # A point of no cell gets a number that the mesh lacks.
    renumbered[kept] = np.arange(len(kept))
    facets, facet_starts = _corners(raw, dim - 1)
    raw.check_points(facets, "One of its facets")
    sides = mesh.topology.find_sides(renumbered[facets])

    _tag_groups(mesh.cell_tags, raw, dim, cell_numbers)
    _tag_groups(mesh.facet_tags, raw, dim - 1, dict(enumerate(np.split(sides, facet_starts[1:-1]))))
    for level in range(dim - 1):
        _tag_thin_groups(mesh, raw, level, renumbered)
    for level, tag, numbers, vertices in raw.thin_tags:
        tags = mesh.edge_tags if level else mesh.point_tags
        tags.put(tag, renumbered[vertices if level else vertices[:, 0]])
        tags.aliases |= dict.fromkeys(numbers, tag)
    for label, listed in raw.point_sets.items():
        raw.check_points(listed, f"Its set {label!r}")
    tag_node_sets(mesh, {name: renumbered[members] for name, members in raw.point_sets.items()})
    return mesh


def _cells(raw: RawMesh, dim: int) -> tuple[dict[Cell, Array], dict[int, Array]]:
    """The cells by shape; and for each block of the file, the numbers that its cells get."""
    alike: dict[Cell, list[int]] = defaultdict(list)
    for k, block in enumerate(raw.blocks):
        if block.dim == dim and len(block.nodes):
            if block.shape is None:
                raise MeshError(f"Its {block.type} cells are not supported. Use the cell types that Gmsh has.")
            if not degree_of(block.shape, block.nodes.shape[1]):
                raise MeshError(
                    f"Its {block.type} cells are not supported. Beyond order 2, cells must be complete, and no prisms "
                    "or pyramids."
                )
            alike[block.shape].append(k)
    cells, start = {}, 0
    numbers = dict.fromkeys(range(len(raw.blocks)), np.zeros(0, dtype=int))
    for shape, listed in alike.items():
        if len(kinds := sorted({raw.blocks[k].nodes.shape[1] for k in listed})) > 1:
            raise MeshError(
                f"It mixes {shape.name} cells of {kinds[0]} and of {kinds[1]} nodes, and a mesh has one order."
            )
        rows = np.vstack([raw.blocks[k].nodes for k in listed])
        raw.check_points(rows, "One of its cells")
        own = np.arange(len(rows))
        if raw.repeats:
            same, first = number_rows(rows[:, : len(shape.vertices)] if dim > 1 else rows)
            is_first = first[same] == own
            rows, own = rows[is_first], (np.cumsum(is_first) - 1)[first[same]]
        numbers.update(zip(listed, np.split(start + own, np.cumsum([len(raw.blocks[k].nodes) for k in listed]))))
        cells[shape], start = rows, start + len(rows)
    return cells, numbers


def _tag_groups(tags: Tags, raw: RawMesh, dim: int, numbers: dict[int, Array]) -> None:
    """Groups of cells or of facets. `numbers` says by block which cell or side each element is, or -1."""
    named: dict[Tag, list[tuple[int, Array | None]]] = defaultdict(list)
    for (level, key), members in raw.groups.items():
        if level == dim:
            name = key
            if not isinstance(key, str):
                name = tags.aliases[key] = raw.names.get((dim, key), key)
            named[name] += members
    shared: dict[object, Array] = {}  # Many groups may hold the very same large blocks.
    for name, members in named.items():
        same_blocks = tuple((block, id(rows)) for block, rows in members)
        if same_blocks not in shared:
            chosen = [numbers[block][slice(None) if rows is None else rows] for block, rows in members]
            shared[same_blocks] = np.concatenate(chosen)
            if stray := int((shared[same_blocks] < 0).sum()):
                raise MeshError(
                    f"{stray} elements of the group {name!r} are no facets of its cells. In Gmsh, embed the curve "
                    "or surface in the domain, and put all of the domain in a physical group."
                )
        tags.put(name, shared[same_blocks])


def _tag_thin_groups(mesh: Mesh, raw: RawMesh, dim: int, renumbered: Array) -> None:
    """Groups of points, or of edges in 3D. What is no part of the mesh, like the centre of an arc, is left out."""
    groups = {key: members for (level, key), members in raw.groups.items() if level == dim}
    if not groups:
        return
    rows, starts = _corners(raw, dim)
    raw.check_points(rows, "One of its groups")
    rows, tags = renumbered[rows], mesh.edge_tags if dim else mesh.point_tags
    is_known = match_rows(rows, mesh.topology.entity_vertices(1)) >= 0 if dim else rows[:, 0] < len(mesh.points)
    found: dict[Tag, list[Array]] = defaultdict(list)
    for key, members in groups.items():
        places = [np.arange(starts[b], starts[b + 1]) if own is None else starts[b] + own for b, own in members]
        chosen = np.concatenate(places)
        if len(chosen := chosen[is_known[chosen]]):
            name = raw.names.get((dim, key)) if isinstance(key, int) else None
            free = free_name(mesh, key, tags.kind)
            found[name or free].append(rows[chosen] if dim else rows[chosen, 0])
            if name and isinstance(free, int):
                tags.aliases[free] = name
    for label, listed in found.items():
        tags.put(label, np.concatenate(listed))


def in_meshio_order(kind: str, nodes: Array, points: Array) -> Array:
    """Curved cells from a format whose writers do not agree on the order of the nodes after the vertices.

    It takes the order with the least squared distance from the places in straight cells: any order for the second
    degree, and one of VTK's two for a higher one. Bending moves a thin cell's nodes together, which changes that
    distance alike for every order.
    """
    from scipy.optimize import linear_sum_assignment

    if (shape := shape_named(kind)) is None or (degree := degree_of(shape, nodes.shape[1]) or 1) == 1:
        return nodes
    if not nodes.size or not 0 <= nodes.min() <= nodes.max() < len(points):
        return nodes
    corners, sample = len(shape.vertices), nodes[:: len(nodes) // 500 + 1]
    own = points[sample] - points[sample[:, :1]]
    straight = straight_nodes(shape, degree)[: nodes.shape[1]] @ own[:, :corners]
    if degree > 2:
        orders = [from_convention(shape, np.arange(nodes.shape[1])[None], way)[0] for way in ("vtk", "old vtk")]
        return nodes[:, min(orders, key=lambda order: ((straight - own[:, order]) ** 2).sum())]
    distances = ((straight[:, corners:, None] - own[:, None, corners:]) ** 2).sum(axis=(0, 3))
    order = linear_sum_assignment(distances)[1] if np.isfinite(distances).all() else np.arange(len(distances))
    return np.hstack([nodes[:, :corners], nodes[:, corners + order]])


def _corners(raw: RawMesh, dim: int) -> tuple[Array, Array]:
    """The vertices of the elements of a dimension, and where each block begins among them."""
    sizes = [len(block.nodes) if block.dim == dim and block.nodes.size else 0 for block in raw.blocks]
    rows = [block.corners for block, size in zip(raw.blocks, sizes) if size]
    return stacked([*rows, np.zeros((0, dim + 1), dtype=int)]), np.cumsum([0, *sizes])
