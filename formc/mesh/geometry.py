"""The map from the reference cell, for use outside kernels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from formc.arrays import Array
from formc.elements.cells import Cell
from formc.elements.element import Element


@dataclass(frozen=True, eq=False)
class Geometry:
    """A cell is the image of its reference cell under the function of `element.on(shape)` with dofs `points[row]`."""

    element: Element
    points: Array
    nodes: dict[Cell, Array]  # In Basix's order, each simplex with ascending vertices.

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return int(self.points.shape[1])

    @property
    def is_embedded(self) -> bool:
        """Whether this is a surface or a curve, with more coordinates than its cells have dimensions."""
        return self.dim > self.element.cell.dim

    @property
    def is_affine(self) -> bool:
        return all(is_affine(self.element.on(shape)) for shape in self.nodes)

    @property
    def can_bend(self) -> bool:
        """Whether the tangent plane of a surface, or the tangent of a curve, may turn within a cell."""
        return self.is_embedded and not self.is_affine

    def coordinates(self, nodes: Array) -> Array:
        """Of the cells with these rows of `nodes`, as kernels take them: [axis, node, cell]."""
        return np.asarray(self._columns.take(nodes.T, axis=1, mode="wrap"))

    @cached_property
    def _columns(self) -> Array:
        return np.ascontiguousarray(self.points.T)


def is_affine(element: Element) -> bool:
    return element.cell.is_simplex and element.degree == 1


def gradient_tables(element: Element, points: Array) -> Array:
    """The reference gradients of the basis, with axes (direction, point, node)."""
    return np.array([element.tabulate(points, tuple(axis))[:, :, 0] for axis in np.eye(element.cell.dim, dtype=int)])


def determinant(J: Array) -> Array:
    """The determinants of matrices held in the first two axes."""
    if len(J) == 1:
        return np.asarray(J[0, 0])
    return np.asarray(sum((-1) ** k * J[0, k] * determinant(np.delete(J[1:], k, axis=1)) for k in range(len(J))))


def without_circumcentre(geometry: Geometry) -> Array:
    """The cells whose vertices lie on no circle or sphere."""
    flags = []
    for shape, nodes in geometry.nodes.items():
        if shape.is_simplex:
            flags.append(np.zeros(len(nodes), dtype=bool))
            continue
        vertices = geometry.points[nodes[:, : len(shape.vertices)]]
        offsets = vertices - vertices[:, :1]
        edges, squares = offsets[:, shape.axis_ends], (offsets**2).sum(axis=2)
        centres = np.linalg.pinv(edges) @ squares[:, shape.axis_ends, None] / 2
        misfits, sizes = abs(squares - 2 * (offsets @ centres)[:, :, 0]).max(axis=1), squares.max(axis=1) ** 0.5
        flags.append(misfits > sizes * (1e-8 * sizes + 1e-14 * abs(vertices).max(axis=(1, 2))))
    return np.flatnonzero(np.concatenate(flags))
