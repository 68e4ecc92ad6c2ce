"""The reference cells, in Basix's numbering."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import permutations
from typing import NamedTuple

import basix
import numpy as np

from formc.arrays import Array, stacked

# By dimension and number of vertices.
_NAMES = {
    (0, 1): "point",
    (1, 2): "interval",
    (2, 3): "triangle",
    (2, 4): "quadrilateral",
    (3, 4): "tetrahedron",
    (3, 8): "hexahedron",
    (3, 6): "prism",
    (3, 5): "pyramid",
}
_DIMENSIONS = {name: dim for (dim, _), name in _NAMES.items()}


@dataclass(frozen=True)
class Cell:
    """A reference cell. Its entities are its vertices, edges, faces and itself."""

    name: str

    @property
    def dim(self) -> int:
        return _DIMENSIONS[self.name]

    @property
    def is_simplex(self) -> bool:
        return self.name in ("point", "interval", "triangle", "tetrahedron")

    @property
    def is_box(self) -> bool:
        """Whether it is a product of several intervals."""
        return self.name in ("quadrilateral", "hexahedron")

    @property
    def basix_type(self) -> basix.CellType:
        return basix.CellType[self.name]

    @cached_property
    def vertices(self) -> Array:
        return np.array(basix.geometry(self.basix_type)) if self.dim else np.zeros((1, 0))

    @cached_property
    def corners(self) -> list[list[list[int]]]:
        """`corners[d][e]` lists the vertices of the e-th entity of dimension d."""
        return basix.topology(self.basix_type)

    @cached_property
    def entities(self) -> list[Array]:
        """The `corners` as arrays. Beside quadrilaterals, a triangle repeats its last vertex."""
        return [stacked(np.array([entity]) for entity in level) for level in self.corners]

    @property
    def facets(self) -> Array:
        return self.entities[self.dim - 1]

    def entity(self, dim: int, number: int) -> Cell:
        """The shape of an entity."""
        return cell_with(dim, len(self.corners[dim][number]))

    def by_shape(self, dim: int) -> dict[Cell, list[int]]:
        """The entities of a dimension."""
        return _by_shape(self, dim)

    @property
    def facet_shapes(self) -> dict[Cell, list[int]]:
        return self.by_shape(self.dim - 1)

    @cached_property
    def axis_ends(self) -> list[int]:
        """The vertex that lies along each axis from vertex 0."""
        return [self.vertices.tolist().index(unit) for unit in np.eye(self.dim).tolist()]

    def axes(self, corners: Array) -> Array:
        """The edges that leave the first of `corners`, an affine image of the vertices, one per axis."""
        return np.asarray(corners[self.axis_ends] - corners[0])

    def embed(self, points: Array, corners: Array) -> Array:
        """The image of reference points under the affine map that takes the vertices to `corners`."""
        return np.asarray(corners[0] + points @ self.axes(corners))

    @cached_property
    def symmetries(self) -> Array:
        """The orders of the vertices that describe the same cell, the identity first. For edges and faces."""
        return np.array(
            [
                order
                for order in permutations(range(len(self.vertices)))
                if np.array_equal(self.embed(self.vertices, self.vertices[[*order]]), self.vertices[[*order]])
            ]
        )

    @cached_property
    def mirror(self) -> list[int]:
        """An order of the vertices that describes the same cell, turned over."""
        images = 1 - self.vertices if self.dim == 1 else self.vertices[:, [1, 0, 2][: self.dim]]
        return [self.vertices.tolist().index(image) for image in images.tolist()]

    @cached_property
    def facet_normals(self) -> Array:
        """Outward normals, each as long as the ratio of its facet's size to the reference facet's."""
        corners = self.vertices[self.facets]
        normals = np.array([normal_to(self.entity(self.dim - 1, f).axes(own)) for f, own in enumerate(corners)])
        outward = corners.mean(axis=1) - self.vertices.mean(axis=0)
        return np.asarray(normals * np.sign((normals * outward).sum(axis=1))[:, None] + 0.0)

    @cached_property
    def volume(self) -> float:
        return basix.cell.volume(self.basix_type) if self.dim else 1.0

    def placements(self, shape: Cell, oriented: bool) -> list[tuple[int, Array]]:
        """The ways in which a reference facet lies in the cell, as (facet, its corners in order).

        With n facets of that shape, placement `symmetry * n + k` is the k-th, as its neighbour's order sees it.
        """
        orders = shape.symmetries if oriented else shape.symmetries[:1]
        return [(f, self.vertices[self.facets[f][order]]) for order in orders for f in self.facet_shapes[shape]]

    def beyond(self, points: Array) -> Array:
        """How far each point lies beyond each facet, [..., facet]; negative inside."""
        levels = (self.vertices[self.facets[:, 0]] * self.facet_normals).sum(axis=1)
        return np.asarray(points @ self.facet_normals.T - levels)

    def distance_outside(self, points: Array) -> Array:
        return np.asarray(self.beyond(points).max(axis=-1))


class Setting(NamedTuple):
    """The shapes that one kernel is for: of the cells on the plus and the minus side, and of its facets."""

    cells: tuple[Cell, Cell]
    facet: Cell | None = None

    @staticmethod
    def within(cell: Cell, facet: Cell | None = None) -> Setting:
        """Where there is only one side."""
        return Setting((cell, cell), facet)


def normal_to(axes: Array) -> Array:
    """The cross product of d - 1 vectors in d dimensions."""
    dim = axes.shape[1]
    return np.array([np.linalg.det(np.vstack([unit, axes])) for unit in np.eye(dim)])


@cache
def cell_with(dim: int, vertices: int) -> Cell:
    return Cell(_NAMES[dim, vertices])


@cache
def _by_shape(cell: Cell, dim: int) -> dict[Cell, list[int]]:
    shapes = [cell.entity(dim, number) for number in range(len(cell.corners[dim]))]
    return {shape: [number for number, own in enumerate(shapes) if own == shape] for shape in shapes}


CELLS = {name: cell_with(*key) for key, name in _NAMES.items() if name != "point"}
