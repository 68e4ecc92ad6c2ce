"""Distributed meshes. Each rank holds its own cells, and two layers of its neighbours' around them.

Points and cells keep the order that they have in the whole mesh, so all ranks see a shared cell alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from formc.arrays import Array
from formc.errors import MeshError
from formc.io import reading
from formc.mesh.generators import Divisions, grid, grid_axes, tag_sides
from formc.mesh.locality import morton_order
from formc.mesh.mesh import Mesh
from formc.mesh.regions import Regions
from formc.parallel.backend import Backend
from formc.parallel.failures import together
from formc.parallel.numbering import Halo

# One layer completes the cell terms of a rank's rows, and the second their facet terms.
_LAYERS = 2


class _SharedRegions(Regions):
    backend: Backend

    def count(self, entities: Array, dim: int) -> int:
        """Only what a rank's own cells hold counts, since the edge of its halo is no true boundary."""
        owned = self.backend.owned
        if dim < self.topology.cell.dim:
            owned = np.zeros(self.topology.count(dim), dtype=bool)
            owned[self.topology.entities(dim)[self.backend.owned]] = True
        return int(self.backend.comm.allreduce(int(owned[entities].sum()), MPI.MAX))


class DistributedMesh(Mesh):
    """`points`, `cells`, `num_cells` and the tags are this rank's, halo included. `owned` marks its own cells."""

    comm: Any
    owned: Array

    def bounds(self) -> tuple[Array, Array]:
        return self._box

    def _join(self, comm: Any, numbers: Array, owners: Array) -> DistributedMesh:
        self._backend = Backend(self, Halo(comm, numbers, owners))
        self.comm, self.owned = comm, self._backend.owned
        regions = _SharedRegions(self.points, self.topology)
        regions.backend, regions.cell_tags, regions.facet_tags = self._backend, self.cell_tags, self.facet_tags
        corners = np.array(comm.allgather(super().bounds()))
        self.regions, self._box = regions, (corners[:, 0].min(axis=0), corners[:, 1].max(axis=0))
        return self


def distribute(mesh: Mesh | None, comm: Any = None) -> DistributedMesh:
    """Partition the mesh that one rank holds, tags included. The other ranks pass None.

    >>> whole = fc.unit_square(4) if MPI.COMM_WORLD.rank == 0 else None
    >>> round(fc.assemble(1 * fc.ds("top", domain=parallel.distribute(whole))), 12)
    1.0
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    with together(comm):
        if mesh is not None and (not isinstance(mesh, Mesh) or mesh._backend):
            raise MeshError(f"distribute needs a whole Mesh on one rank, and None on the others; got {mesh!r}.")
    shapes = comm.allgather(mesh.topology.cell if mesh else None)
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
    points, cells, numbers, owners, tags = comm.scatter(pieces, root)
    part = DistributedMesh(points, cells, shapes[root].name)
    for own, (members, aliases) in zip((part.cell_tags, part.facet_tags), tags):
        own.members, own.aliases = members, aliases
    for name, rows in part.facet_tags.members.items():
        sides = part.topology.find_sides(rows)
        part.facet_tags.members[name] = sides[sides >= 0]
    return part._join(comm, numbers, owners)


def _partition(comm: Any, shape: Any, whole: Mesh | None, order: Array | None) -> tuple[Array, Array]:
    """DMPlex's choice of cells for this rank, halo included, as places in `order`; and their owners."""
    if comm.size == 1 and whole:
        return np.arange(whole.num_cells), np.zeros(whole.num_cells, dtype=int)
    cells = whole.cells[order, : len(shape.vertices)] if whole else np.zeros((0, len(shape.vertices)))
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


def _piece(whole: Mesh, cells: Array, owners: Array) -> tuple[Any, ...]:
    order = np.argsort(cells, kind="stable")
    cells = cells[order]
    points, rows = np.unique(whole.cells[cells], return_inverse=True)
    cell_tags = {name: np.flatnonzero(np.isin(cells, members)) for name, members in whole.cell_tags.members.items()}
    facet_tags = {}
    for name, sides in whole.facet_tags.members.items():
        vertices = whole.topology.side_vertices(sides)
        facet_tags[name] = np.searchsorted(points, vertices[np.isin(vertices, points).all(axis=1)])
    tags = (cell_tags, whole.cell_tags.aliases), (facet_tags, whole.facet_tags.aliases)
    return whole.points[points], rows.reshape(len(cells), -1), cells, owners[order], tags


def read_mesh(path: Any, comm: Any = None) -> DistributedMesh:
    """Read a mesh on the first rank, and `distribute` it.

    >>> fc.write("square.vtu", fc.unit_square(2))
    >>> parallel.read_mesh("square.vtu").dim
    2
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    with together(comm):
        mesh = reading.read_mesh(path) if comm.rank == 0 else None
    return distribute(mesh, comm)


def _brick(lower: Any, upper: Any, n: Any, cell: str, dim: int, comm: Any) -> DistributedMesh:
    comm = MPI.COMM_WORLD if comm is None else comm
    axes, shape = grid_axes(lower, upper, n, cell, dim, comm.size)
    counts = np.array([len(axis) - 1 for axis in axes])
    ranks = np.empty(dim, dtype=int)
    ranks[np.argsort(counts, kind="stable")] = sorted(MPI.Compute_dims(comm.size, dim))
    cuts = [np.arange(parts + 1) * count // parts for parts, count in zip(ranks, counts)]
    place = np.unravel_index(comm.rank, ranks[::-1])[::-1]
    boxes = [np.arange(max(cut[k] - _LAYERS, 0), min(cut[k + 1] + _LAYERS, cut[-1])) for cut, k in zip(cuts, place)]
    mesh: DistributedMesh = grid([axis[own[0] : own[-1] + 2] for axis, own in zip(axes, boxes)], shape, DistributedMesh)
    tag_sides(mesh, axes)

    def per_cell(indices: list[Array], sizes: Array) -> Array:
        return np.asarray(np.ravel_multi_index(np.ix_(*indices[::-1]), sizes[::-1]).ravel())

    pieces = mesh.num_cells // np.prod([len(own) for own in boxes])
    numbers = (per_cell(boxes, counts)[:, None] * pieces + np.arange(pieces)).ravel()
    owners = per_cell([np.searchsorted(cut, own, "right") - 1 for cut, own in zip(cuts, boxes)], ranks)
    return mesh._join(comm, numbers, np.repeat(owners.astype(np.int32), pieces))


def interval(start: float, stop: float, n: int, comm: Any = None) -> DistributedMesh:
    """`formc.interval`, of which each rank builds its own part.

    >>> parallel.interval(0, 2, 8).dim
    1
    """
    return _brick([start], [stop], n, "interval", 1, comm)


def rectangle(
    lower: Sequence[float], upper: Sequence[float], n: Divisions, cell: str = "triangle", comm: Any = None
) -> DistributedMesh:
    """`formc.rectangle`, of which each rank builds its own part.

    >>> parallel.rectangle((0, 0), (2, 1), (8, 4)).cell
    'triangle'
    """
    return _brick(lower, upper, n, cell, 2, comm)


def box(
    lower: Sequence[float], upper: Sequence[float], n: Divisions, cell: str = "tetrahedron", comm: Any = None
) -> DistributedMesh:
    """`formc.box`, of which each rank builds its own part.

    >>> parallel.box((0, 0, 0), (1, 1, 2), 2, "hexahedron").cell
    'hexahedron'
    """
    return _brick(lower, upper, n, cell, 3, comm)


def unit_interval(n: int, comm: Any = None) -> DistributedMesh:
    """The distributed `interval` from 0 to 1.

    >>> list(parallel.unit_interval(4).facet_tags)
    ['left', 'right']
    """
    return interval(0, 1, n, comm)


def unit_square(n: Divisions, cell: str = "triangle", comm: Any = None) -> DistributedMesh:
    """The distributed `rectangle` from (0, 0) to (1, 1).

    >>> mesh = parallel.unit_square(4)
    >>> int(mesh.comm.allreduce(mesh.owned.sum()))
    32
    """
    return rectangle((0, 0), (1, 1), n, cell, comm)


def unit_cube(n: Divisions, cell: str = "tetrahedron", comm: Any = None) -> DistributedMesh:
    """The distributed `box` from (0, 0, 0) to (1, 1, 1).

    >>> round(fc.assemble(1 * fc.dx(parallel.unit_cube(2))), 12)
    1.0
    """
    return box((0, 0, 0), (1, 1, 1), n, cell, comm)
