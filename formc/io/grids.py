"""Named expressions on a mesh, as the points, cells and arrays of one VTK grid."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from formc.arrays import Array
from formc.elements.cells import CELLS, Cell
from formc.io.lattice import FacetLattice, Lattice, facets_of, is_cellwise
from formc.io.tag_arrays import tag_arrays
from formc.language.expressions import shape_of
from formc.language.leaves import Expr
from formc.language.walks import entries
from formc.mesh.children import Children
from formc.mesh.mesh import Mesh
from formc.mesh.ordering import MESHIO_NAMES, basix_order, node_count, to_meshio
from formc.spaces.support import Support

NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


@dataclass
class Grid:
    points: Array
    blocks: list[tuple[str, Array]]  # As meshio takes them.
    arrays: dict[str, tuple[bool, Array]]  # By name: whether it is cell data, and its values.
    tags: dict[str, str] = field(default_factory=dict)  # The description of each array that is a tag.
    degree: int = 1

    def column(self, name: str, is_cellwise: bool, like: Array, absent: float) -> Array:
        if name in self.arrays:
            return self.arrays[name][1]
        count = sum(len(rows) for _, rows in self.blocks) if is_cellwise else len(self.points)
        return np.full((count, *like.shape[1:]), absent)


def grid_of(mesh: Mesh, named: dict[str, Expr], cells: Array | None, with_tags: bool) -> Grid:
    """What lives on facets gets those as cells of its own. An array is NaN wherever its expression does not live."""
    places = {name: support for name, value in named.items() if (support := facets_of(value))}
    inside = {name: value for name, value in named.items() if name not in places}
    grids = [_of_cells(mesh, inside, cells, with_tags)] if inside or with_tags or not places else []
    for key in dict.fromkeys(support.key for support in places.values()):
        names = [name for name, support in places.items() if support.key == key]
        grids.append(_of_facets(mesh, places[names[0]], {name: named[name] for name in names}))
    if len(grids) == 1:
        return grids[0]
    first, starts = grids[0], np.cumsum([0, *(len(grid.points) for grid in grids)])
    arrays = {}
    for name, (cellwise, like) in (entry for grid in grids for entry in grid.arrays.items()):
        absent = 0 if name in first.tags else np.nan
        arrays[name] = cellwise, np.concatenate([grid.column(name, cellwise, like, absent) for grid in grids])
    blocks = [(kind, rows + start) for grid, start in zip(grids, starts) for kind, rows in grid.blocks]
    return Grid(np.vstack([grid.points for grid in grids]), blocks, arrays, first.tags, first.degree)


def _of_cells(mesh: Mesh, named: dict[str, Expr], cells: Array | None, with_tags: bool) -> Grid:
    degree = mesh.geometry.element.degree
    if named or (degree > 1 and CELLS["pyramid"] in mesh.blocks):  # VTK has no pyramid of 14 nodes.
        lattice = Lattice.of(mesh, list(named.values()), whole=with_tags)
        points, pieces, degree = lattice.points, lattice.pieces, 1
        rows = [to_meshio(own.shape, own.vertices) for own in pieces]
    else:  # A mesh alone is written as it is, so that it comes back so.
        points, rows = mesh.points, list(mesh.blocks.values())
        pieces = [_whole_cells(shape, mesh) for shape in mesh.blocks]
    if cells is not None:
        kept = [np.isin(own.cells_of(mesh.topology), cells) for own in pieces]
        pieces, rows = [own.among(k) for own, k in zip(pieces, kept)], [own[k] for own, k in zip(rows, kept)]
    blocks = [(_vtk_type(own.shape, degree), nodes) for own, nodes in zip(pieces, rows)]
    grid = Grid(_padded(points, points.shape[1:]), blocks, {}, degree=degree)

    parents = np.concatenate([own.cells_of(mesh.topology) for own in pieces])
    for name, value in named.items():
        cellwise = is_cellwise(value)
        values = lattice.cell_values(entries(value))[parents] if cellwise else lattice.values(entries(value))
        grid.arrays[name] = cellwise, _padded(values, shape_of(value))
    if not with_tags:
        return grid
    turned = CELLS["prism"] if degree == 1 else None  # meshio turns straight prisms over for VTK.
    stored = [own.reordered([0, 2, 1, 3, 5, 4]) if own.shape == turned else own for own in pieces]
    for label, (description, values) in tag_arrays(mesh, stored).items():
        label = NOT_XML.sub("?", label)
        while label in grid.arrays:
            label += "_"
        grid.arrays[label], grid.tags[label] = (True, values), description
    return grid


def _of_facets(mesh: Mesh, support: Support, named: dict[str, Expr]) -> Grid:
    lattice = FacetLattice(mesh, support, list(named.values()))
    blocks = [
        (_vtk_type(kind, 1), to_meshio(kind, rows)) if kind.dim else ("vertex", rows) for kind, rows in lattice.pieces
    ]
    arrays = {name: (False, _padded(lattice.values(entries(value)), shape_of(value))) for name, value in named.items()}
    return Grid(_padded(lattice.points, lattice.points.shape[1:]), blocks, arrays)


def _whole_cells(shape: Cell, mesh: Mesh) -> Children:
    """Each cell as its own piece, with its vertices in the order in which they were given."""
    given = mesh.blocks[shape][:, basix_order(shape)]
    corners = shape.vertices[np.argsort(np.argsort(given))] if shape.is_simplex else shape.vertices[None]
    return Children(shape, shape, np.arange(len(given)), given, corners)


def _vtk_type(shape: Cell, degree: int) -> str:
    if degree > 2:
        return f"VTK_LAGRANGE_{shape.name.replace('interval', 'curve').upper()}"
    name = MESHIO_NAMES[shape.name]
    return f"{name}{node_count(shape, 2)}" if degree == 2 else name


def _padded(values: Array, shape: tuple[int, ...]) -> Array:
    """ParaView takes three components for a vector, and nine for a tensor."""
    if not shape:
        return values[:, 0]
    if max(shape) > 3:
        return values
    return np.pad(values.reshape(-1, *shape), [(0, 0), *((0, 3 - n) for n in shape)]).reshape(len(values), -1)
