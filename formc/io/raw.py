"""What a mesh file holds, whatever its format, and the Mesh that it makes."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from formc.arrays import Array
from formc.errors import MeshError
from formc.io.node_sets import free_name, tag_node_sets
from formc.mesh.mesh import Mesh, used_points
from formc.mesh.ordering import CELL_NAMES, middles, named_cell
from formc.mesh.regions import Tag
from formc.mesh.topology import match_rows, number_rows

_OTHER_DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "polygon": 2}


@dataclass
class Block:
    """Elements of one of meshio's types, in meshio's node order."""

    type: str
    nodes: Array

    @property
    def dim(self) -> int:
        return _OTHER_DIMENSIONS.get(self.type.rstrip("0123456789"), 3)


@dataclass
class RawMesh:
    points: Array
    blocks: list[Block] = field(default_factory=list)
    # By (dimension, name or number): the members, as (block, its rows or None for all).
    groups: dict[tuple[int, Tag], list[tuple[int, Array | None]]] = field(default_factory=lambda: defaultdict(list))
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    point_sets: dict[Tag, Array] = field(default_factory=dict)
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


def build(raw: RawMesh) -> Mesh:
    dim = max((block.dim for block in raw.blocks if len(block.nodes)), default=0)
    if dim == 0:
        raise MeshError("It holds no cells. Generate the mesh before saving it.")
    kinds = sorted({block.type for block in raw.blocks if block.dim == dim and len(block.nodes)})
    if len(kinds) > 1:
        raise MeshError(
            f"It mixes {' and '.join(kinds)} cells, and a mesh has one cell type. Mesh it again with one: in Gmsh, "
            "turn recombination off, or set Mesh.SubdivisionAlgorithm to 1 (all quadrilaterals) or 2 (all hexahedra)."
        )
    if kinds[0] not in CELL_NAMES:
        raise MeshError(
            f"Its {kinds[0]} cells are not supported. Mesh it with intervals, triangles, quadrilaterals, tetrahedra or "
            "hexahedra, of order 1 or 2."
        )
    shape = named_cell(kinds[0])
    cells, cell_starts = _stacked(raw, dim, None)
    raw.check_points(cells, "One of its cells")
    cell_numbers = np.arange(len(cells))
    if raw.repeats:
        same, first = number_rows(cells[:, : len(shape.vertices)])
        is_first = first[same] == cell_numbers
        cells, cell_numbers = cells[is_first], (np.cumsum(is_first) - 1)[first[same]]
    mesh = Mesh(raw.points, cells, kinds[0])

    kept = used_points(cells, len(shape.vertices))
    renumbered = np.full(len(raw.points), len(kept))
    renumbered[kept] = np.arange(len(kept))
    facets, facet_starts = _stacked(raw, dim - 1, shape.facets.shape[1])
    raw.check_points(facets, "One of its facets")
    sides = mesh.topology.find_sides(renumbered[facets])

    for level, tags, numbers, starts in (
        (dim, mesh.cell_tags, cell_numbers, cell_starts),
        (dim - 1, mesh.facet_tags, sides, facet_starts),
    ):
        named: dict[Tag, list[tuple[int, Array | None]]] = defaultdict(list)
        for (group_dim, key), members in raw.groups.items():
            if group_dim == level:
                name = key if isinstance(key, str) else raw.names.get((level, key), key)
                named[name] += members
                tags.aliases |= {} if isinstance(key, str) else {key: name}
        shared: dict[object, Array] = {}  # Many groups may hold the very same large blocks.
        for name, members in named.items():
            same_blocks = tuple((block, id(rows)) for block, rows in members)
            if same_blocks not in shared:
                chosen = [
                    numbers[starts[b] : starts[b + 1]][slice(None) if rows is None else rows] for b, rows in members
                ]
                shared[same_blocks] = np.concatenate(chosen)
                if stray := int((shared[same_blocks] < 0).sum()):
                    raise MeshError(
                        f"{stray} elements of the group {name!r} are no facets of its cells. In Gmsh, embed the curve "
                        "or surface in the domain, and put all of the domain in a physical group."
                    )
            tags.put(name, shared[same_blocks])
    for level in range(dim - 1):
        _tag_thin_groups(mesh, raw, level, renumbered)
    for label, listed in raw.point_sets.items():
        raw.check_points(listed, f"Its set {label!r}")
    tag_node_sets(mesh, {name: renumbered[members] for name, members in raw.point_sets.items()})
    return mesh


def _tag_thin_groups(mesh: Mesh, raw: RawMesh, dim: int, renumbered: Array) -> None:
    """Groups of points, or of edges in 3D. What is no part of the mesh, like the centre of an arc, is left out."""
    groups = {key: members for (level, key), members in raw.groups.items() if level == dim}
    if not groups:
        return
    rows, starts = _stacked(raw, dim, dim + 1)
    raw.check_points(rows, "One of its groups")
    rows, tags = renumbered[rows], mesh.edge_tags if dim else mesh.point_tags
    is_known = match_rows(rows, mesh.topology.entity_vertices(1)) >= 0 if dim else rows[:, 0] < len(mesh.points)
    found: dict[Tag, list[Array]] = defaultdict(list)
    for key, members in groups.items():
        chosen = np.concatenate(
            [np.arange(starts[b], starts[b + 1]) if own is None else starts[b] + own for b, own in members]
        )
        if len(chosen := chosen[is_known[chosen]]):
            name = raw.names.get((dim, key)) if isinstance(key, int) else None
            free = free_name(mesh, key, tags.kind)
            found[name or free].append(rows[chosen] if dim else rows[chosen, 0])
            tags.aliases |= {key: name} if name and isinstance(key, int) and free == key else {}
    for label, listed in found.items():
        tags.put(label, np.concatenate(listed))


def in_meshio_order(kind: str, nodes: Array, points: Array) -> Array:
    """Second-order cells from a format whose writers do not agree on the order of the nodes after the vertices.

    Of all orders it takes that with the least squared distance from the places in straight cells. Bending moves a
    thin cell's nodes together, which changes that distance alike for every order.
    """
    from scipy.optimize import linear_sum_assignment

    shape = named_cell(kind)
    corners, sample = len(shape.vertices), nodes[:: len(nodes) // 500 + 1]
    if nodes.shape[1] == corners or not nodes.size or not 0 <= nodes.min() <= nodes.max() < len(points):
        return nodes
    with np.errstate(all="ignore"):
        own = points[sample] - points[sample[:, :1]]
        straight = middles(shape)[: nodes.shape[1] - corners] @ own[:, :corners]
        distances = ((straight[:, :, None] - own[:, None, corners:]) ** 2).sum(axis=(0, 3))
    order = linear_sum_assignment(distances)[1] if np.isfinite(distances).all() else np.arange(len(distances))
    return np.hstack([nodes[:, :corners], nodes[:, corners + order]])


def _stacked(raw: RawMesh, dim: int, width: int | None) -> tuple[Array, Array]:
    """The elements of a dimension, cut to their first nodes, and where each block begins among them."""
    rows, sizes = [], []
    for block in raw.blocks:
        sizes.append(len(block.nodes) * (block.dim == dim and block.nodes.size > 0))
        if sizes[-1]:
            fits = width is None or dim < 2 or block.type.startswith("triangle" if width == 3 else "quad")
            rows.append(block.nodes[:, :width] if fits else block.nodes[:, [0] * (width or 0)])
    return np.vstack(rows or [np.zeros((0, width or 0), dtype=int)]), np.cumsum([0, *sizes])
