"""From the arrays that a user gives to the points and the blocks of a mesh."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from formc import limits
from formc.arrays import Array, frozen, index_type, real_array
from formc.elements.cells import CELLS, Cell
from formc.errors import MeshError
from formc.mesh import ordering
from formc.mesh.topology import number_rows

Cells: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
MIXED = "mixed"


def taken_in(points: ArrayLike, cells: Cells, name: str | None) -> tuple[Array, dict[Cell, Array], int]:
    """The points that are used, each shape's cells in meshio's order, and their degree."""
    points = _checked_points(points)
    named: dict[str | None, ArrayLike]
    if isinstance(cells, Mapping):
        named = {key: rows for key, rows in cells.items() if not _is_empty(rows)}
        if name not in (None, MIXED) and [ordering.named_cell(str(key)) for key in named] != [
            ordering.named_cell(name)
        ]:
            raise MeshError(f"The keys of `cells` name their types, so leave out {name!r}.")
    else:
        named = {name: cells}
    if not named:
        raise MeshError("A mesh needs some cells, and these blocks are all empty.")
    blocks: dict[Cell, Array] = {}
    for key, listed in named.items():
        rows = _checked_cells(listed, len(points), f"of the {key} cells " if len(named) > 1 else "")
        shape = _cell_type(points, rows.shape[1], key)
        if key is None and shape.name == "tetrahedron" and _may_be_a_surface(rows):
            raise MeshError('These cells share edges but no faces. Name their type: "quadrilateral" or "tetrahedron".')
        if shape in blocks:
            raise MeshError(f"There are two blocks of {shape.name} cells. Give one, of one order.")
        blocks[shape] = as_meshio_means(key, shape, rows)
    degree = _common_degree(blocks)
    if degree == 2:
        points, blocks = ordering.complete_serendipity(points, blocks)

    kept = used_points(blocks)
    number = np.empty(len(points), dtype=index_type(len(points)))
    number[kept] = np.arange(len(kept))
    points = points[kept]
    points = np.ascontiguousarray(points[:, : max(_dimension(points), next(iter(blocks)).dim)])
    return frozen(points), {shape: frozen(number[rows]) for shape, rows in blocks.items()}, degree


def as_meshio_means(name: str | None, shape: Cell, rows: Array) -> Array:
    """Beyond order 2, meshio's names with a number of nodes stand for Gmsh's order of them."""
    is_gmsh = name is not None and name[-1].isdigit() and (ordering.degree_of(shape, rows.shape[1]) or 0) > 2
    return ordering.from_convention(shape, rows, "gmsh") if is_gmsh else rows


def used_points(blocks: dict[Cell, Array]) -> Array:
    """The points that a mesh keeps, in its order: the vertices, then the other nodes."""
    role = np.zeros(max(int(cells.max()) for cells in blocks.values()) + 1, dtype=np.int8)
    for shape, cells in blocks.items():
        role[cells[:, len(shape.vertices) :]] = 2
    for shape, cells in blocks.items():
        role[cells[:, : len(shape.vertices)]] = 1
    return np.concatenate([np.flatnonzero(role == 1), np.flatnonzero(role == 2)])


def _is_empty(rows: ArrayLike) -> bool:
    return isinstance(rows, list | tuple | np.ndarray) and np.shape(rows[:1])[0] == 0


def _checked_points(given: ArrayLike) -> Array:
    points = real_array(given, "The points of a mesh", MeshError)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise MeshError(f"The points need one row each, of 1 to 3 coordinates; their shape is {points.shape}.")
    if abs(points).max(initial=0) > 1e90:
        raise MeshError(f"A coordinate of {abs(points).max():.0e} is too large to compute with. Scale the mesh.")
    return points


def _checked_cells(cells: ArrayLike, count: int, among: str) -> Array:
    if not (isinstance(cells, np.ndarray) and cells.dtype.kind in "iu"):
        numbers = real_array(cells, "The cells of a mesh", MeshError)
        cells = numbers.astype(np.int64)
        if (cells != numbers).any():
            raise MeshError("The cells must hold whole numbers: the rows of their points.")
    if cells.ndim != 2 or not cells.size:
        raise MeshError(f"The cells need one row each, and there must be some; their shape is {cells.shape}.")
    if cells.min() < 0 or cells.max() >= count:
        row, column = np.argwhere((cells < 0) | (cells >= count))[0]
        raise MeshError(
            f"Cell {row} {among}refers to point {cells[row, column]}, which is out of range: the points are "
            f"numbered from 0 to {count - 1}."
        )
    return cells


def _dimension(points: Array) -> int:
    """Trailing columns of zeros are no dimensions."""
    dim: int = points.shape[1]
    while dim > 1 and abs(points[:, dim - 1]).max() <= 1e-14 * np.ptp(points, axis=0).max():
        dim -= 1
    return dim


def _cell_type(points: Array, nodes: int, name: str | None) -> Cell:
    """The cell type that the arrays describe: the nearest to the points' dimension, and then of the lowest order."""
    shapes = [ordering.named_cell(name)] if name is not None else list(CELLS.values())
    degrees = {shape: degree for shape in shapes if (degree := ordering.degree_of(shape, nodes))}
    if name is None and points.shape[1] > 1 and nodes > 2:
        degrees.pop(CELLS["interval"], None)  # Many points on a line are more likely a mistake than a curved interval.
    if not degrees:
        limit = (
            " Prisms and pyramids are of order 1 or 2."
            if name and not (shapes[0].is_simplex or shapes[0].is_box)
            else ""
        )
        raise MeshError(f"No {name or 'cell'} has {nodes} nodes. `cells` needs one row per cell.{limit}")
    dim = _dimension(points)
    shape = min(
        degrees, key=lambda shape: (degrees[shape] > 2 and shape.dim != dim, abs(shape.dim - dim), degrees[shape])
    )
    if shape.dim > points.shape[1]:
        raise MeshError(f"A {shape.name} needs points with {shape.dim} coordinates, not {points.shape[1]}.")
    limits.require(nodes, limits.DOFS_PER_CELL, f"Each {shape.name} would have {{}} nodes", MeshError)
    return shape


def _may_be_a_surface(cells: Array) -> bool:
    """Warped quadrilaterals would pass for thin tetrahedra."""
    if cells.shape[1] != 4 or not 2 < len(cells) <= 2 * cells.max():
        return False
    edges, faces = (cells[:, [np.arange(k, k + size) % 4 for k in range(4)]].reshape(-1, size) for size in (2, 3))
    return len(number_rows(faces)[1]) == len(faces) and len(number_rows(edges)[1]) <= 3.5 * len(cells)


def _common_degree(blocks: dict[Cell, Array]) -> int:
    degrees = {shape: ordering.degree_of(shape, rows.shape[1]) or 0 for shape, rows in blocks.items()}
    if len({shape.dim for shape in blocks}) > 1:
        raise MeshError(
            f"The cells of a mesh have one dimension, and these are {' and '.join(shape.name for shape in blocks)} "
            "cells. Give facets to tag_facets."
        )
    if len(set(degrees.values())) > 1:
        listed = " and ".join(f"{shape.name} cells of order {degree}" for shape, degree in degrees.items())
        raise MeshError(f"It mixes {listed}, and a mesh has one order.")
    return max(degrees.values())
