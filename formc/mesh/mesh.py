"""The mesh: points, cells and tags."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import count

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from formc import limits
from formc.arrays import Array, frozen, is_integer
from formc.elements.cells import Cell
from formc.errors import MeshError
from formc.mesh import ordering, refinement
from formc.mesh.ancestry import prolongation
from formc.mesh.children import pieces_of
from formc.mesh.geometry import Geometry
from formc.mesh.intake import MIXED, Cells, taken_in
from formc.mesh.orientation import orientations
from formc.mesh.ranks import Ranks
from formc.mesh.regions import Region, Regions, Tag, Tags, tag_name
from formc.mesh.topology import Topology
from formc.mesh.validity import check_cells

_serials = count()


class Mesh:
    """A mesh of intervals; of triangles and quadrilaterals; or of tetrahedra, hexahedra, prisms and pyramids.

    `points` has one row per point, and `cells` one row per cell in meshio's node order, which beyond order 2 is that
    of VTK's Lagrange cells. `cell` names the cell type where the shapes of the arrays leave doubt. For several types,
    `cells` maps their names to such arrays. With more coordinates than the cells have dimensions, it is a surface or
    a curve. Cells keep their order. So do points, except that unused ones are dropped and the vertices of curved
    cells come before their other nodes.

    >>> mesh = fc.Mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 3, 2]])
    >>> mesh.dim, mesh.num_cells, mesh.cell
    (2, 2, 'triangle')
    """

    ranks = Ranks()
    ancestry: tuple[sparse.csr_array, ...] = ()  # The prolongation of each refinement that led here, the last first.

    def __init__(self, points: ArrayLike, cells: Cells, cell: str | None = None) -> None:
        self._points, self.blocks, degree = taken_in(points, cells, cell)
        nodes = {shape: frozen(ordering.from_meshio(shape, rows, degree)) for shape, rows in self.blocks.items()}
        self.geometry = Geometry(ordering.geometry_element(next(iter(nodes)), degree), self._points, nodes)
        self.topology = Topology({shape: rows[:, : len(shape.vertices)] for shape, rows in nodes.items()})
        self.regions = Regions(self._points, self.topology)
        self.serial = next(_serials)
        check_cells(self.geometry, self.topology)

    @property
    def points(self) -> Array:
        """The coordinates, one row per point. Read-only: see `moved`."""
        return self._points

    @property
    def cells(self) -> Array | dict[str, Array]:
        """The points of each cell, in meshio's order. With several types, a dictionary of such arrays."""
        first, *others = self.blocks.values()
        return {shape.name: rows for shape, rows in self.blocks.items()} if others else first

    @cached_property
    def facets(self) -> Array:
        """The vertices of each facet. `facet_tags` holds row numbers of this array.

        Where some facets are quadrilaterals, a triangle repeats its last vertex.
        """
        return frozen(self.topology.entity_vertices(self.dim - 1))

    @property
    def cell(self) -> str:
        """The type of the cells, or "mixed"."""
        return MIXED if len(self.blocks) > 1 else self.geometry.element.cell.name

    @property
    def dim(self) -> int:
        """The dimension of the cells. The points may have more coordinates."""
        return self.topology.dim

    @cached_property
    def orientations(self) -> dict[Cell, Array]:
        """On a surface or a curve, 1 for each cell that faces as its reference cell does, and otherwise -1."""
        return orientations(self.geometry, self.topology, self.blocks) if self.geometry.is_embedded else {}

    @property
    def num_cells(self) -> int:
        return len(self.topology.vertices)

    @property
    def cell_tags(self) -> Tags:
        """The numbers of the cells in each tag."""
        return self.regions.cell_tags

    @property
    def facet_tags(self) -> Tags:
        """The numbers of the facets in each tag."""
        return self.regions.facet_tags

    @property
    def edge_tags(self) -> Tags:
        """The two vertices of each edge in each tag that a file has given. `DirichletBC` takes these tags."""
        return self.regions.edge_tags

    @property
    def point_tags(self) -> Tags:
        """The rows of the points in each tag that a file has given. `DirichletBC` and `dP` take these tags."""
        return self.regions.point_tags

    def tag_cells(self, name: Tag, where: Region) -> Mesh:
        """Name the cells of a region, in place of any tag of that name. Returns this mesh."""
        self.cell_tags.put(tag_name(name), self.regions.cells(where))
        return self

    def tag_facets(self, name: Tag, where: Region) -> Mesh:
        """Name the facets of a region, in place of any tag of that name. Returns this mesh.

        An inequality such as `x < 0.5` tags boundary facets; `sp.Eq(x, 0.5)` tags interior ones too.
        """
        self.facet_tags.put(tag_name(name), np.unique(self.regions.sides(where)))
        for tags in (self.edge_tags, self.point_tags):  # Or a condition on the new tag would hold these too.
            tags.members.pop(tag_name(name), None)
            tags.aliases = {number: own for number, own in tags.aliases.items() if name not in (number, own)}
        return self

    def moved(self, points: ArrayLike) -> Mesh:
        """A new mesh with the same cells and tags, and these points. With more coordinates, it becomes a surface."""
        self.ranks.require_one_process("Moving a mesh")
        if len(shape := np.shape(points)) != 2 or shape[0] != len(self._points) or shape[1] < self.dim:
            raise MeshError(f"The new points must have the shape {self._points.shape}, not {shape}.")
        return _rebuilt(points, self.cells, self.cell, self._plain_tags(), self.ancestry)

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        """A copy, or an unpickled mesh, is a mesh of its own."""
        self.ranks.require_one_process("Copying a mesh")
        return _rebuilt, (self._points, self.cells, self.cell, self._plain_tags(), self.ancestry)

    def _plain_tags(self) -> list[tuple[dict[Tag, Array], dict[int, Tag]]]:
        return [(own.members, own.aliases) for own in self.regions.all_tags]

    def refine(self, marked: Region = None) -> Mesh:
        """A new mesh with the same tags, and every cell or the `marked` ones cut up.

        `marked` is a region, or the cells' numbers, or one boolean per cell. Neighbours are cut as far
        as needed to keep the mesh conforming. A marked tetrahedron is cut in two.
        """
        self.ranks.require_one_process("refine")
        if is_integer(marked) and marked not in self.cell_tags:
            raise MeshError(
                f"refine takes the cells to cut, and there is no tag {marked}. To refine several times, call it again."
            )
        if isinstance(marked, list | tuple | range) and all(isinstance(m, int | np.generic) for m in marked):
            marked = np.array(marked, dtype=None if len(marked) else int)
        if marked is not None:
            nothing = isinstance(marked, np.ndarray) and not (marked.any() if marked.dtype == bool else marked.size)
            marked = np.zeros(0, dtype=int) if nothing else self.regions.cells(marked)
        check_size(self.geometry.element.cell, self.num_cells * (2**self.dim if marked is None else 1))
        fine = refinement.refine(self.geometry, self.topology, marked, self.orientations)
        mesh = Mesh(fine.points, fine.cells)
        mesh.ancestry = (prolongation(self.topology, fine.families, mesh.topology.num_vertices), *self.ancestry)
        self._hand_down_tags(mesh, fine)
        return mesh

    def _hand_down_tags(self, mesh: Mesh, fine: refinement.Refinement) -> None:
        for name, cells in self.cell_tags.members.items():
            mesh.cell_tags.put(name, np.flatnonzero(np.isin(fine.parents, cells)))
        for name, sides in self.facet_tags.members.items():
            facets = pieces_of(self.topology, fine.families, self.dim - 1, sides)
            mesh.facet_tags.put(name, mesh.topology.find_sides(facets))
        for name in self.edge_tags:
            slots = self.regions.held_by_cells(self.edge_tags, name, 1)
            mesh.edge_tags.put(name, pieces_of(self.topology, fine.families, 1, slots))
        for name, rows in self.point_tags.members.items():
            if (between := rows >= self.topology.num_vertices).any():  # Only vertices keep their numbers.
                from scipy.spatial import cKDTree

                rows = np.concatenate([rows[~between], cKDTree(mesh.points).query(self._points[rows[between]])[1]])
            mesh.point_tags.put(name, rows)
        for new, old in zip(mesh.regions.all_tags, self.regions.all_tags):
            new.aliases = dict(old.aliases)

    def bounds(self) -> tuple[Array, Array]:
        """The corners of the box around the whole mesh."""
        return self._points.min(axis=0), self._points.max(axis=0)

    def __repr__(self) -> str:
        degree = self.geometry.element.degree
        curved = {1: "", 2: "second-order "}.get(degree, f"order-{degree} ")
        cells = " and ".join(f"{len(rows)} {curved}{shape.name}" for shape, rows in self.blocks.items())
        space = f" in {self.geometry.dim}D" if self.geometry.is_embedded else ""
        return f"<Mesh of {cells} cells and {len(self._points)} points{space}>"


def _rebuilt(
    points: ArrayLike,
    cells: Cells,
    cell: str,
    tags: list[tuple[dict[Tag, Array], dict[int, Tag]]],
    ancestry: tuple[sparse.csr_array, ...] = (),
) -> Mesh:
    mesh = Mesh(points, cells, cell)
    mesh.ancestry = ancestry
    for own, (members, aliases) in zip(mesh.regions.all_tags, tags):
        own.members, own.aliases = dict(members), dict(aliases)
    return mesh


def check_size(shape: Cell, cells: int, ranks: int = 1) -> None:
    """Refuse a mesh of which even the arrays that are needed at one time could not be held."""
    limits.require(cells, limits.CELLS, "The mesh would have {} cells", MeshError)
    per_cell = 4 * 4 * len(shape.vertices)  # Four copies of its vertices' numbers, of four bytes each.
    most = limits.physical_memory() / per_cell * ranks
    limits.require(cells, most, "The mesh would have {} cells", MeshError, "More do not fit in this machine's memory.")
