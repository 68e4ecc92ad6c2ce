"""Distributed meshes. Each rank holds its own cells, and two layers of its neighbours' around them.

Points and cells keep the order that they have in the whole mesh, so all ranks see a shared cell alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from formc.arrays import Array
from formc.elements.cells import Cell
from formc.errors import MeshError
from formc.files import PathLike
from formc.io import reading
from formc.mesh.generators import Divisions, grid_arrays, grid_axes, tag_sides
from formc.mesh.locality import morton_order
from formc.mesh.mesh import Mesh
from formc.mesh.regions import Tag
from formc.parallel.ranks import MpiRanks, together

# One layer completes the cell terms of a rank's rows, and the second their facet terms.
_LAYERS = 2


class DistributedMesh(Mesh):
    """`points`, `cells`, `num_cells` and the tags are this rank's, halo included. `owned` marks its own cells."""

    ranks: MpiRanks

    def __init__(self, points: Array, cells: Array, cell: str, ranks: MpiRanks) -> None:
        super().__init__(points, cells, cell)
        self.ranks = self.regions.ranks = ranks
        self.comm, self.owned = ranks.comm, ranks.owned
        corners = np.array(ranks.gathered(super().bounds()))
        self._box = corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)

    def bounds(self) -> tuple[Array, Array]:
        return self._box


class _Piece(NamedTuple):
    """What one rank gets of a mesh. Its tags list cells, and the vertices of facets."""

    points: Array
    cells: Array
    point_numbers: Array
    cell_numbers: Array
    owners: Array
    cell_tags: dict[Tag, Array]
    facet_tags: dict[Tag, Array]
    thin_tags: list[dict[Tag, Array]]  # Of edges and of points, by this rank's points.


def distribute(mesh: Mesh | None, comm: MPI.Intracomm | None = None) -> DistributedMesh:
    """Partition the mesh that one rank holds, tags included. The other ranks pass None.

    >>> whole = fc.unit_square(4) if MPI.COMM_WORLD.rank == 0 else None
    >>> round(fc.assemble(1 * fc.ds("top", domain=parallel.distribute(whole))), 12)
    1.0
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    with together(comm):
        if mesh is not None and (not isinstance(mesh, Mesh) or mesh.ranks.is_distributed):
            raise MeshError(f"distribute needs a whole Mesh on one rank, and None on the others; got {mesh!r}.")
        if mesh is not None:
            _refuse_unsupported(mesh)
    shapes = comm.allgather(mesh.geometry.element.cell if mesh else None)
    if not any(shapes):
        raise MeshError("distribute got None on every rank. One of them must pass the mesh.")
    root = next(rank for rank, shape in enumerate(shapes) if shape)
    whole = mesh if comm.rank == root else None
    order = morton_order(whole) if whole else None  # PETSc's plainest partitioner cuts the list of cells into runs.
    ranked, owners = _partition(comm, shapes[root], whole, order)
    wanted = comm.gather((ranked, owners), root)
    pieces = None
    if whole and order is not None:
        first_owner = next(rank for rank, (cells, owners) in enumerate(wanted) if (owners[cells == 0] == rank).any())
        # A rank without cells gets a copy of one, since a mesh cannot be empty.
        wanted = [entry if len(entry[0]) else (np.zeros(1, dtype=int), np.array([first_owner])) for entry in wanted]
        pieces = [_piece(whole, order[cells], owners) for cells, owners in wanted]
    piece: _Piece = comm.scatter(pieces, root)
    ranks = MpiRanks(comm, piece.cell_numbers, piece.point_numbers, piece.owners)
    part = DistributedMesh(piece.points, piece.cells, shapes[root].name, ranks)
    part.cell_tags.members = piece.cell_tags
    for name, vertices in piece.facet_tags.items():
        sides = part.topology.find_sides(vertices)
        part.facet_tags.members[name] = sides[sides >= 0]
    part.edge_tags.members, part.point_tags.members = piece.thin_tags
    aliases = [tags.aliases for tags in whole.regions.all_tags] if whole else None
    for tags, own in zip(part.regions.all_tags, comm.bcast(aliases, root)):
        tags.aliases = dict(own)
    return part


def _refuse_unsupported(mesh: Mesh) -> None:
    cell = mesh.geometry.element.cell
    for is_so, what in (
        (len(mesh.blocks) > 1, f"mixed cell types ({' and '.join(shape.name for shape in mesh.blocks)})"),
        (mesh.geometry.is_embedded, f"cells that form a {'curve' if mesh.dim == 1 else 'surface'}"),
        (not (cell.is_simplex or cell.is_box), f"{cell.name} cells"),
    ):
        if is_so:
            raise MeshError(f"A mesh of {what} cannot be distributed with MPI. Use it whole, in one process.")


def _partition(comm: MPI.Intracomm, shape: Cell, whole: Mesh | None, order: Array | None) -> tuple[Array, Array]:
    """DMPlex's choice of cells for this rank, halo included, as places in `order`; and their owners."""
    if comm.size == 1 and whole:
        return np.arange(whole.num_cells), np.zeros(whole.num_cells, dtype=int)
    cells = whole.blocks[shape][order, : len(shape.vertices)] if whole else np.zeros((0, len(shape.vertices)))
    points = whole.points[: whole.topology.num_vertices] if whole else np.zeros((0, shape.dim))
    # DMPlex takes the cells from the first rank of its communicator.
    leading = comm.Split(0, 0 if whole else 1 + comm.rank)
    ranks = np.array(leading.allgather(comm.rank))
    plex = PETSc.DMPlex().createFromCellList(
        shape.dim, cells.astype(PETSc.IntType), points.copy(), interpolate=False, comm=leading
    )
    plex.getPartitioner().setFromOptions()
    _, arrived, origin = plex.distribute(overlap=_LAYERS).getGraph()
    source = np.empty(len(origin), dtype=int)
    source[arrived if arrived is not None and len(arrived) else slice(None)] = origin.reshape(-1, 2)[:, 1]
    _, ghosts, homes = plex.getPointSF().getGraph()
    owners = np.full(len(source), comm.rank)
    owners[ghosts] = ranks[homes.reshape(-1, 2)[:, 0]]
    is_cell = source < leading.bcast(len(cells))
    plex.destroy()
    return source[is_cell], owners[is_cell]


def _piece(whole: Mesh, cells: Array, owners: Array) -> _Piece:
    order = np.argsort(cells, kind="stable")
    cells = cells[order]
    points, rows = np.unique(whole.blocks[whole.geometry.element.cell][cells], return_inverse=True)
    cell_tags = {name: np.flatnonzero(np.isin(cells, members)) for name, members in whole.cell_tags.members.items()}
    facet_tags = {}
    for name, sides in whole.facet_tags.members.items():
        vertices = whole.topology.side_vertices(sides)
        facet_tags[name] = np.searchsorted(points, vertices[np.isin(vertices, points).all(axis=1)])
    thin_tags = [
        {
            name: np.searchsorted(points, own[np.isin(own, points).reshape(len(own), -1).all(axis=1)])
            for name, own in tags.members.items()
        }
        for tags in (whole.edge_tags, whole.point_tags)
    ]
    return _Piece(
        whole.points[points],
        rows.reshape(len(cells), -1),
        points,
        cells,
        owners[order],
        cell_tags,
        facet_tags,
        thin_tags,
    )


def read_mesh(path: PathLike, comm: MPI.Intracomm | None = None) -> DistributedMesh:
    """Read a mesh on the first rank, and `distribute` it.

    >>> fc.write("square.vtu", fc.unit_square(2))
    >>> parallel.read_mesh("square.vtu").dim
    2
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    with together(comm):
        mesh = reading.read_mesh(path) if comm.rank == 0 else None
    return distribute(mesh, comm)


def _brick(
    lower: Sequence[float], upper: Sequence[float], n: Divisions, cell: str, dim: int, comm: MPI.Intracomm | None
) -> DistributedMesh:
    """A grid of which each rank builds one brick of boxes. A box is a cell, or holds a few simplices."""
    comm = MPI.COMM_WORLD if comm is None else comm
    axes, shape = grid_axes(lower, upper, n, cell, dim, comm.size)
    counts = np.array([len(axis) - 1 for axis in axes])
    bricks = np.empty(dim, dtype=int)  # How many along each axis: the most along the longest.
    bricks[np.argsort(counts, kind="stable")] = sorted(MPI.Compute_dims(comm.size, dim))
    cuts = [np.arange(parts + 1) * count // parts for parts, count in zip(bricks, counts)]
    place = np.unravel_index(comm.rank, bricks[::-1])[::-1]
    # Along each axis, the boxes that this rank holds, their corners, and the bricks that they belong to.
    boxes = [np.arange(max(cut[k] - _LAYERS, 0), min(cut[k + 1] + _LAYERS, cut[-1])) for cut, k in zip(cuts, place)]
    corners = [np.arange(held[0], held[-1] + 2) for held in boxes]
    homes = [np.searchsorted(cut, held, "right") - 1 for cut, held in zip(cuts, boxes)]

    points, cells = grid_arrays([axis[held] for axis, held in zip(axes, corners)], shape)
    per_box = len(cells) // np.prod([len(held) for held in boxes])
    cell_numbers = (_flat(boxes, counts)[:, None] * per_box + np.arange(per_box)).ravel()
    owners = np.repeat(_flat(homes, bricks).astype(np.int32), per_box)
    mesh = DistributedMesh(points, cells, shape.name, MpiRanks(comm, cell_numbers, _flat(corners, counts + 1), owners))
    tag_sides(mesh, axes)
    return mesh


def _flat(indices: list[Array], sizes: Array) -> Array:
    """The numbers of all combinations of indices along the axes, in a grid where x runs fastest."""
    return np.asarray(np.ravel_multi_index(np.ix_(*indices[::-1]), sizes[::-1]).ravel())


def interval(start: float, stop: float, n: int, comm: MPI.Intracomm | None = None) -> DistributedMesh:
    """`formc.interval`, of which each rank builds its own part.

    >>> parallel.interval(0, 2, 8).dim
    1
    """
    return _brick([start], [stop], n, "interval", 1, comm)


def rectangle(
    lower: Sequence[float],
    upper: Sequence[float],
    n: Divisions,
    cell: str = "triangle",
    comm: MPI.Intracomm | None = None,
) -> DistributedMesh:
    """`formc.rectangle`, of which each rank builds its own part.

    >>> parallel.rectangle((0, 0), (2, 1), (8, 4)).cell
    'triangle'
    """
    return _brick(lower, upper, n, cell, 2, comm)


def box(
    lower: Sequence[float],
    upper: Sequence[float],
    n: Divisions,
    cell: str = "tetrahedron",
    comm: MPI.Intracomm | None = None,
) -> DistributedMesh:
    """`formc.box`, of which each rank builds its own part.

    >>> parallel.box((0, 0, 0), (1, 1, 2), 2, "hexahedron").cell
    'hexahedron'
    """
    return _brick(lower, upper, n, cell, 3, comm)


def unit_interval(n: int, comm: MPI.Intracomm | None = None) -> DistributedMesh:
    """The distributed `interval` from 0 to 1.

    >>> list(parallel.unit_interval(4).facet_tags)
    ['left', 'right']
    """
    return interval(0, 1, n, comm)


def unit_square(n: Divisions, cell: str = "triangle", comm: MPI.Intracomm | None = None) -> DistributedMesh:
    """The distributed `rectangle` from (0, 0) to (1, 1).

    >>> mesh = parallel.unit_square(4)
    >>> int(mesh.comm.allreduce(mesh.owned.sum()))
    32
    """
    return rectangle((0, 0), (1, 1), n, cell, comm)


def unit_cube(n: Divisions, cell: str = "tetrahedron", comm: MPI.Intracomm | None = None) -> DistributedMesh:
    """The distributed `box` from (0, 0, 0) to (1, 1, 1).

    >>> round(fc.assemble(1 * fc.dx(parallel.unit_cube(2))), 12)
    1.0
    """
    return box((0, 0, 0), (1, 1, 1), n, cell, comm)
