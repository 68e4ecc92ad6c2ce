"""What a mesh file holds, whatever its format, and the Mesh that it makes."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from formc.arrays import Array
from formc.errors import MeshError
from formc.mesh.mesh import Mesh, used_points
from formc.mesh.ordering import CELL_NAMES, named_cell
from formc.mesh.regions import Tag
from formc.mesh.topology import number_rows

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
    point_sets: dict[str, Array] = field(default_factory=dict)
    repeats: bool = False  # Whether a cell is listed again for each group that it is in.

    def check_points(self, numbers: Array, holder: str) -> None:
        if numbers.size and not 0 <= numbers.min() <= numbers.max() < len(self.points):
            raise MeshError(f"{holder} refers to a point that is out of range.")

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
    for label, listed in raw.point_sets.items():
        raw.check_points(listed, f"Its set {label!r}")
    _tag_point_sets(mesh, {name: renumbered[members] for name, members in raw.point_sets.items()})
    return mesh


def _stacked(raw: RawMesh, dim: int, width: int | None) -> tuple[Array, Array]:
    """The elements of a dimension, cut to their first nodes, and where each block begins among them."""
    rows, sizes = [], []
    for block in raw.blocks:
        sizes.append(len(block.nodes) * (block.dim == dim))
        if sizes[-1]:
            fits = width is None or dim < 2 or block.type.startswith("triangle" if width == 3 else "quad")
            rows.append(block.nodes[:, :width] if fits else block.nodes[:, [0] * (width or 0)])
    return np.vstack(rows or [np.zeros((0, width or 0), dtype=int)]), np.cumsum([0, *sizes])


def _tag_point_sets(mesh: Mesh, point_sets: dict[str, Array]) -> None:
    """A set of nodes, as Abaqus has them, names the boundary facets that it spans."""
    if not point_sets:
        return
    from scipy import sparse

    sides = mesh.topology.sides[mesh.topology.boundary, 0]
    vertices = mesh.topology.side_vertices(sides)

    def incidence(rows: list[Array] | Array) -> sparse.csr_array:
        starts = np.cumsum([0, *map(len, rows)])
        return sparse.csr_array(
            (np.ones(starts[-1]), np.concatenate(list(rows)), starts), (len(rows), len(mesh.points) + 1)
        )

    counts = incidence([np.unique(members) for members in point_sets.values()]) @ incidence(vertices).T
    for name, start, stop in zip(point_sets, counts.indptr, counts.indptr[1:]):
        spanned = counts.indices[start:stop][counts.data[start:stop] == vertices.shape[1]]
        if len(spanned) and name not in mesh.facet_tags.members:
            mesh.facet_tags.put(name, sides[spanned])
