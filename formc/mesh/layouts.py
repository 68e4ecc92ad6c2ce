"""Where the nodes of a Lagrange cell of any order lie, in the orders of VTK and of Gmsh.

Both list the vertices, then the nodes inside each edge, inside each face and inside the cell. Within a triangle or
a tetrahedron they list a smaller one in the same way. Within a box Gmsh does so too, and VTK goes row by row.
"""

from functools import cache
from itertools import product

import numpy as np

from formc.arrays import Array
from formc.elements.cells import CELLS, Cell

# Each order gives its entities by their corners, in Basix's numbering. Those of a face go round it.
_VERTICES = {"quadrilateral": "0132", "hexahedron": "01324576", "pyramid": "01324"}
_SHARED = {"interval": "", "triangle": "01 12 20"}
_ENTITIES = {
    "vtk": {
        **_SHARED,
        "quadrilateral": "01 13 23 02",
        "tetrahedron": "01 12 20 03 13 23 013 231 032 021",
        "hexahedron": "01 13 23 02 45 57 67 46 04 15 37 26 0264 1375 0154 2376 0132 4576",
        "prism": "01 12 20 34 45 53 03 14 25 0143 1254 2035",
        "pyramid": "01 13 32 20 04 14 34 24 0132",
    },
    "gmsh": {
        **_SHARED,
        "quadrilateral": "01 13 32 20",
        "tetrahedron": "01 12 20 30 32 31 021 013 032 312",
        "hexahedron": "01 02 04 13 15 32 37 26 45 46 57 76 0231 0154 0462 1375 3267 4576",
        "prism": "01 02 03 12 14 25 34 35 45 0143 0352 1254",
        "pyramid": "01 02 04 13 14 32 34 24 0231",
    },
}
# Before version 2.1 of its files, VTK had two of a Lagrange hexahedron's edges the other way round.
_ENTITIES["old vtk"] = _ENTITIES["vtk"] | {"hexahedron": _ENTITIES["vtk"]["hexahedron"].replace("37 26", "26 37")}
_BY_CORNERS = {2: CELLS["interval"], 3: CELLS["triangle"], 4: CELLS["quadrilateral"]}


@cache
def layout(cell: Cell, degree: int, convention: str = "vtk") -> Array:
    """The reference coordinates of the nodes, times the degree. Prisms and pyramids have orders 1 and 2 only."""
    corners = cell.vertices.astype(int)
    if degree == 0:
        return corners[:1]
    nodes = [degree * corners[list(map(int, _VERTICES.get(cell.name, range(len(corners)))))]]
    for entity in _ENTITIES[convention][cell.name].split():
        own, shape = corners[list(map(int, entity))], _BY_CORNERS[len(entity)]
        axes = own[[1, -1][: shape.dim]] - own[0]
        nodes.append(degree * own[0] + _inside(shape, degree, convention) @ axes)
    return np.vstack([*nodes, _inside(cell, degree, convention)])


def _inside(cell: Cell, degree: int, convention: str) -> Array:
    smaller = degree - (2 if cell.is_box else cell.dim + 1)
    if smaller < 0:
        return np.zeros((0, cell.dim), dtype=int)
    if cell.dim == 1 or (cell.is_box and convention != "gmsh"):
        return np.array(list(product(range(1, degree), repeat=cell.dim)))[:, ::-1]
    return 1 + layout(cell, smaller, convention)


def matching(positions: Array, among: Array) -> Array:
    """The place in `among` of each of the positions, which are whole numbers."""
    place = {tuple(position): k for k, position in enumerate(np.rint(among).astype(int).tolist())}
    found = [place[tuple(position)] for position in np.rint(positions).astype(int).reshape(-1, among.shape[1]).tolist()]
    return np.array(found, dtype=int).reshape(positions.shape[:-1])
