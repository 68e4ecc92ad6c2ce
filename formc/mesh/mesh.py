"""The mesh: points, cells and tags."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import count

import numpy as np
from numpy.typing import ArrayLike

from formc import limits
from formc.arrays import Array, frozen, index_type, is_integer, real_array
from formc.elements.cells import CELLS, Cell
from formc.elements.element import Element
from formc.errors import MeshError
from formc.mesh import ordering, refinement
from formc.mesh.geometry import Geometry, check_overlaps, orientations
from formc.mesh.ranks import Ranks
from formc.mesh.regions import Region, Regions, Tag, Tags, tag_name
from formc.mesh.topology import Topology

_serials = count()


class Mesh:
    """A mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra, straight or second-order.

    `points` has one row per point, and `cells` one row per cell in meshio's node order. `cell` names the
    cell type where the shapes of the arrays leave doubt. Cells keep their order. So do points, except
    that unused ones are dropped and the vertices of curved cells come before their other nodes.

    >>> mesh = fc.Mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 3, 2]])
    >>> mesh.dim, mesh.num_cells, mesh.cell
    (2, 2, 'triangle')
    """

    ranks = Ranks()

    def __init__(self, points: ArrayLike, cells: ArrayLike, cell: str | None = None) -> None:
        points, cells = _checked_arrays(points, cells)
        shape = _cell_type(points, cells.shape[1], cell)
        points = points[:, : shape.dim]
        if cells.shape[1] not in (len(shape.vertices), len(ordering.basix_order(shape))):
            points, cells = ordering.complete_serendipity(shape, points, cells)
        kept = used_points(cells, len(shape.vertices))
        number = np.empty(len(points), dtype=index_type(len(points)))
        number[kept] = np.arange(len(kept))

        self._points, self._cells = frozen(points[kept]), frozen(number[cells])
        nodes = frozen(ordering.from_meshio(shape, self._cells))
        element = Element("P", shape, 1 if cells.shape[1] == len(shape.vertices) else 2)
        self.geometry = Geometry(element, self._points, nodes)
        self.topology = Topology(shape, nodes[:, : len(shape.vertices)])
        self.regions = Regions(self._points, self.topology)
        self.serial = next(_serials)
        check_overlaps(shape, self.topology.vertices, orientations(self.geometry))

    @property
    def points(self) -> Array:
        """The coordinates, one row per point. Read-only: see `moved`."""
        return self._points

    @property
    def cells(self) -> Array:
        """The points of each cell, in meshio's order."""
        return self._cells

    @cached_property
    def facets(self) -> Array:
        """The vertices of each facet. `facet_tags` holds row numbers of this array."""
        return frozen(self.topology.entity_vertices(self.dim - 1))

    @property
    def cell(self) -> str:
        return self.topology.cell.name

    @property
    def dim(self) -> int:
        return self.topology.cell.dim

    @property
    def num_cells(self) -> int:
        return len(self._cells)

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
        """A new mesh with the same cells and tags, and these points."""
        self.ranks.require_one_process("Moving a mesh")
        if np.shape(points) != self._points.shape:
            raise MeshError(f"The new points must have the shape {self._points.shape}, not {np.shape(points)}.")
        return _rebuilt(points, self._cells, self.cell, self._plain_tags())

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        """A copy, or an unpickled mesh, is a mesh of its own."""
        self.ranks.require_one_process("Copying a mesh")
        return _rebuilt, (self._points, self._cells, self.cell, self._plain_tags())

    def _plain_tags(self) -> list[tuple[dict[Tag, Array], dict[int, Tag]]]:
        return [(own.members, own.aliases) for own in self.regions.all_tags]

    def refine(self, marked: Region = None) -> Mesh:
        """A new mesh with the same tags, and every cell or the `marked` ones cut up.

        `marked` is a region, or the cells' numbers, or one boolean per cell. Neighbours are cut as far
        as needed to keep the mesh conforming.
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
        shape = self.topology.cell
        check_size(shape, self.num_cells * (2**self.dim if marked is None else 1))
        fine = refinement.refine(self.geometry, self.topology, marked)
        mesh = Mesh(fine.points, ordering.to_meshio(shape, fine.nodes), self.cell)
        for name, cells in self.cell_tags.members.items():
            mesh.cell_tags.put(name, np.flatnonzero(np.isin(fine.parents, cells)))
        for name, sides in self.facet_tags.members.items():
            mesh.facet_tags.put(name, mesh.topology.find_sides(refinement.facet_children(shape, fine.numbers, sides)))
        for name, ends in self.edge_tags.members.items():
            mesh.edge_tags.put(name, refinement.edge_children(self.topology, fine.numbers, ends))
        for name, points in self.point_tags.members.items():
            mesh.point_tags.put(name, refinement.new_points(self.geometry, fine.numbers, points))
        for new, old in zip(mesh.regions.all_tags, self.regions.all_tags):
            new.aliases = dict(old.aliases)
        return mesh

    def bounds(self) -> tuple[Array, Array]:
        """The corners of the box around the whole mesh."""
        return self._points.min(axis=0), self._points.max(axis=0)

    def __repr__(self) -> str:
        curved = "second-order " if self.geometry.element.degree == 2 else ""
        return f"<Mesh of {self.num_cells} {curved}{self.cell} cells and {len(self._points)} points>"


def _rebuilt(points: ArrayLike, cells: Array, cell: str, tags: list[tuple[dict[Tag, Array], dict[int, Tag]]]) -> Mesh:
    mesh = Mesh(points, cells, cell)
    for own, (members, aliases) in zip(mesh.regions.all_tags, tags):
        own.members, own.aliases = dict(members), dict(aliases)
    return mesh


def check_size(shape: Cell, cells: int, ranks: int = 1) -> None:
    """Refuse a mesh of which even the arrays that are needed at one time could not be held."""
    limits.require(cells, limits.CELLS, "The mesh would have {} cells", MeshError)
    per_cell = 4 * 4 * len(shape.vertices)  # Four copies of its vertices' numbers, of four bytes each.
    most = limits.physical_memory() / per_cell * ranks
    limits.require(cells, most, "The mesh would have {} cells", MeshError, "More do not fit in this machine's memory.")


def used_points(cells: Array, corners: int) -> Array:
    """The points that a mesh keeps, in its order: the vertices, then the other nodes."""
    role = np.zeros(int(cells.max()) + 1, dtype=np.int8)
    role[cells[:, corners:]] = 2
    role[cells[:, :corners]] = 1
    return np.concatenate([np.flatnonzero(role == 1), np.flatnonzero(role == 2)])


def _checked_arrays(points: ArrayLike, cells: ArrayLike) -> tuple[Array, Array]:
    points = real_array(points, "The points of a mesh", MeshError)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise MeshError(f"The points need one row each, of 1 to 3 coordinates; their shape is {points.shape}.")
    if abs(points).max(initial=0) > 1e90:
        raise MeshError(f"A coordinate of {abs(points).max():.0e} is too large to compute with. Scale the mesh.")
    if not (isinstance(cells, np.ndarray) and cells.dtype.kind in "iu"):
        numbers = real_array(cells, "The cells of a mesh", MeshError)
        cells = numbers.astype(np.int64)
        if (cells != numbers).any():
            raise MeshError("The cells must hold whole numbers: the rows of their points.")
    if cells.ndim != 2 or not cells.size:
        raise MeshError(f"The cells need one row each, and there must be some; their shape is {cells.shape}.")
    if cells.min() < 0 or cells.max() >= len(points):
        row, column = np.argwhere((cells < 0) | (cells >= len(points)))[0]
        raise MeshError(
            f"Cell {row} refers to point {cells[row, column]}, which is out of range: the points are "
            f"numbered from 0 to {len(points) - 1}."
        )
    return points, cells


def _cell_type(points: Array, nodes: int, name: str | None) -> Cell:
    """The cell type that the arrays describe. Trailing columns of zeros are no dimensions."""
    extent, dim = np.ptp(points, axis=0).max(), points.shape[1]
    while dim > 1 and abs(points[:, dim - 1]).max() <= 1e-14 * extent:
        dim -= 1
    shapes = [ordering.named_cell(name)] if name is not None else list(CELLS.values())
    fitting = [shape for shape in shapes if nodes in ordering.MESHIO_TYPES[shape.name]]
    if not fitting:
        raise MeshError(f"No {name or 'cell'} has {nodes} nodes. `cells` needs one row per cell.")
    if name is None and nodes == 3 and points.shape[1] > 1:
        fitting = [CELLS["triangle"]]  # Three points on a line are more likely a mistake than a curved interval.
    shape = min(fitting, key=lambda shape: abs(shape.dim - dim))
    if shape.dim < dim:
        raise MeshError(
            f"These {shape.name} cells form a {'curve' if shape.dim == 1 else 'surface'} in {dim}D, and formc "
            f"solves on domains only. Mesh the {'area' if dim == 2 else 'volume'} (and put it in a physical group), "
            f"or move a flat mesh to {' = '.join('xyz'[shape.dim : dim])} = 0."
        )
    if shape.dim > points.shape[1]:
        raise MeshError(f"A {shape.name} needs points with {shape.dim} coordinates, not {points.shape[1]}.")
    return shape
