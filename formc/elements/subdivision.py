"""A reference cell cut into small cells, whose corners lie on a lattice."""

from functools import cache
from itertools import permutations, product

import numpy as np

from formc.arrays import Array
from formc.elements.cells import CELLS, Cell

# The unit cube in pieces that fill a pyramid: one upright, one upside down, and the two tetrahedra between them.
_IN_A_PYRAMID = {"pyramid": [[0, 1, 2, 3, 4], [4, 5, 6, 7, 3]], "tetrahedron": [[1, 3, 4, 5], [2, 3, 4, 6]]}


@cache
def subdivision(cell: Cell, steps: int) -> dict[Cell, Array]:
    """By shape, the corners [piece, corner, axis], in units of 1 / steps. Each piece is an affine image."""
    origins = np.array(list(product(range(steps), repeat=cell.dim)))
    found = {}
    for shape, tiles in _tiles(cell).items():
        corners = (origins[:, None, None] + tiles).reshape(-1, *tiles.shape[1:])
        if len(corners := corners[cell.distance_outside(corners / steps).max(axis=1) < 1e-9]):
            found[shape] = corners
    return found


def _tiles(cell: Cell) -> dict[Cell, Array]:
    """Pieces whose translates fill space, and have the cell's facets among theirs."""
    if cell.is_simplex:  # Kuhn's simplices of the cube, sheared so that one corner of it is the cell.
        steps = np.array(list(permutations(np.eye(cell.dim, dtype=int))))  # Along each axis once, in every order.
        paths = np.pad(steps, [(0, 0), (1, 0), (0, 0)]).cumsum(axis=1)
        sheared = -np.diff(paths, axis=2, append=0)
        return {cell: sheared - sheared.min(axis=1, keepdims=True)}
    if cell.name == "pyramid":
        cube = CELLS["hexahedron"].vertices.astype(int)
        return {CELLS[name]: cube[corners] for name, corners in _IN_A_PYRAMID.items()}
    corners = cell.vertices.astype(int)
    return {cell: np.array([corners] if cell.is_box else [corners, abs(corners - [1, 1, 0])])}
