"""Structured meshes of intervals, rectangles and boxes."""

from collections.abc import Iterable, Sequence
from itertools import permutations
from math import factorial, prod
from typing import cast

import numpy as np

from formc.arrays import Array, index_type, is_integer, real_array
from formc.elements.cells import Cell
from formc.errors import MeshError
from formc.mesh.mesh import Mesh, check_size
from formc.mesh.ordering import named_cell, to_meshio

SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
Divisions = int | Sequence[int]


def interval(start: float, stop: float, n: int) -> Mesh:
    """`n` equal cells from `start` to `stop`, with the ends tagged "left" and "right".

    >>> fc.interval(-1, 1, 2).points.ravel().tolist()
    [-1.0, 0.0, 1.0]
    """
    return _tagged_grid([start], [stop], n, "interval", 1)


def rectangle(lower: Sequence[float], upper: Sequence[float], n: Divisions, cell: str = "triangle") -> Mesh:
    """A rectangle between two corners, with sides "left", "right", "bottom" and "top".

    `n` is the number of divisions, or one number per axis. `cell` is "triangle" or "quadrilateral".

    >>> fc.rectangle((0, 0), (3, 1), (6, 2), "quadrilateral").num_cells
    12
    """
    return _tagged_grid(lower, upper, n, cell, 2)


def box(lower: Sequence[float], upper: Sequence[float], n: Divisions, cell: str = "tetrahedron") -> Mesh:
    """A box between two corners, with sides "left", "right", "bottom", "top", "back" and "front".

    `n` is the number of divisions, or one number per axis. `cell` is "tetrahedron" or "hexahedron".

    >>> fc.box((0, 0, 0), (2, 1, 1), (2, 1, 1)).num_cells
    12
    """
    return _tagged_grid(lower, upper, n, cell, 3)


def unit_interval(n: int) -> Mesh:
    """The `interval` from 0 to 1.

    >>> list(fc.unit_interval(4).facet_tags)
    ['left', 'right']
    """
    return interval(0, 1, n)


def unit_square(n: Divisions, cell: str = "triangle") -> Mesh:
    """The `rectangle` from (0, 0) to (1, 1).

    >>> fc.unit_square(4).num_cells
    32
    """
    return rectangle((0, 0), (1, 1), n, cell)


def unit_cube(n: Divisions, cell: str = "tetrahedron") -> Mesh:
    """The `box` from (0, 0, 0) to (1, 1, 1).

    >>> fc.unit_cube(2, "hexahedron").num_cells
    8
    """
    return box((0, 0, 0), (1, 1, 1), n, cell)


def grid_axes(
    lower: Sequence[float], upper: Sequence[float], n: Divisions, cell: str, dim: int, ranks: int = 1
) -> tuple[list[Array], Cell]:
    """Check the description of a grid that `ranks` share. Returns its coordinates by axis, and its cell type."""
    if not isinstance(cell, str):
        raise MeshError(f"The cell type is a name, not {cell!r}. Give divisions per axis as one tuple: (4, 8).")
    shape = named_cell(cell)
    if shape.dim != dim or not (shape.is_simplex or shape.is_box):
        raise MeshError(f"A {dim}D grid cannot be made of {shape.name} cells.")
    low, high = (real_array(corner, "The corners of a mesh", MeshError) for corner in (lower, upper))
    if low.shape != (dim,) or high.shape != (dim,) or (low >= high).any():
        raise MeshError(f"Give two corners with {dim} coordinates, the lower one first; got {lower} and {upper}.")
    counts = list(n) if isinstance(n, Iterable) and np.ndim(n) else [cast(int, n)] * dim
    if len(counts) != dim:
        raise MeshError(f"Give one number of divisions, or {dim}; got {n}.")
    for count in counts:
        if not is_integer(count) or count < 1:
            raise MeshError(f"The number of cells along an axis must be a positive integer, not {count!r}.")
    check_size(shape, prod(map(int, counts)) * (factorial(dim) if shape.is_simplex else 1), ranks)
    return [np.linspace(a, b, count + 1) for a, b, count in zip(low, high, counts)], shape


def grid(axes: list[Array], shape: Cell) -> Mesh:
    return Mesh(*grid_arrays(axes, shape), shape.name)


def grid_arrays(axes: list[Array], shape: Cell) -> tuple[Array, Array]:
    """The points and cells of the product of the axes, x fastest. Simplices share the main diagonal of their box."""
    sizes = [len(axis) for axis in axes]
    points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, len(axes))
    strides = np.cumprod([1, *sizes[:-1]])
    origins = np.arange(len(points)).reshape(sizes[::-1])[(slice(-1),) * len(axes)].ravel()
    if shape.is_simplex:
        offsets = np.array([np.cumsum([0, *path]) for path in permutations(strides)])
    else:
        offsets = to_meshio(shape, (shape.vertices @ strides)[None])
    index = index_type(len(points))
    cells = origins.astype(index)[:, None, None] + offsets.astype(index)
    return points, cells.reshape(-1, offsets.shape[1])


def tag_sides(mesh: Mesh, axes: list[Array]) -> Mesh:
    for k, axis in enumerate(axes):
        for name, value in zip(SIDES[k], axis[[0, -1]]):
            mesh.facet_tags.put(name, mesh.topology.sides_within(mesh.points[:, k] == value))
    return mesh


def _tagged_grid(lower: Sequence[float], upper: Sequence[float], n: Divisions, cell: str, dim: int) -> Mesh:
    axes, shape = grid_axes(lower, upper, n, cell, dim)
    return tag_sides(grid(axes, shape), axes)
