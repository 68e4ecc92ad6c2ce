"""The five reference cells, in Basix's numbering."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import permutations

import basix
import numpy as np

from formc.arrays import Array

_DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


@dataclass(frozen=True)
class Cell:
    """A reference cell. Its entities are its vertices, edges, faces and itself."""

    name: str

    @property
    def dim(self) -> int:
        return _DIMENSIONS[self.name]

    @property
    def is_simplex(self) -> bool:
        return self.name not in ("quadrilateral", "hexahedron")

    @property
    def basix_type(self) -> basix.CellType:
        return basix.CellType[self.name]

    @cached_property
    def vertices(self) -> Array:
        return np.array(basix.geometry(self.basix_type)) if self.dim else np.zeros((1, 0))

    @cached_property
    def entities(self) -> list[Array]:
        """`entities[d][e]` lists the vertices of the e-th entity of dimension d."""
        return [np.array(level) for level in basix.topology(self.basix_type)]

    @property
    def facets(self) -> Array:
        return self.entities[self.dim - 1]

    @property
    def facet(self) -> Cell:
        return self.entity(self.dim - 1)

    def entity(self, dim: int) -> Cell:
        """The shape of the entities of a dimension."""
        return self if dim == self.dim else _cell(("point", "interval", self._face)[dim])

    @property
    def _face(self) -> str:
        return "triangle" if self.is_simplex else "quadrilateral"

    def axes(self, corners: Array) -> Array:
        """The edges that leave the first of `corners`, an affine image of the vertices, one per axis."""
        ends = [1, 2, 3] if self.is_simplex else [1, 2, 4]
        return np.asarray(corners[ends[: self.dim]] - corners[0])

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
    def facet_normals(self) -> Array:
        """Outward normals, each as long as the ratio of its facet's size to the reference facet's."""
        corners = self.vertices[self.facets]
        normals = np.array([normal_to(self.facet.axes(facet)) for facet in corners])
        outward = corners.mean(axis=1) - self.vertices.mean(axis=0)
        return np.asarray(normals * np.sign((normals * outward).sum(axis=1))[:, None] + 0.0)

    @cached_property
    def volume(self) -> float:
        return basix.cell.volume(self.basix_type) if self.dim else 1.0

    def placements(self, oriented: bool) -> list[tuple[int, Array]]:
        """The ways in which the reference facet lies in the cell, as (facet, its corners in order).

        Placement `symmetry * number of facets + facet` lets a cell see a facet in its neighbour's order.
        """
        orders = self.facet.symmetries if oriented else self.facet.symmetries[:1]
        return [(f, self.vertices[facet[order]]) for order in orders for f, facet in enumerate(self.facets)]

    def distance_outside(self, points: Array) -> Array:
        """How far beyond the nearest facet each point lies; negative inside."""
        beyond = points.sum(axis=-1) - 1 if self.is_simplex else points.max(axis=-1) - 1
        return np.asarray(np.maximum(beyond, -points.min(axis=-1)))


def normal_to(axes: Array) -> Array:
    """The cross product of d - 1 vectors in d dimensions."""
    dim = axes.shape[1]
    return np.array([np.linalg.det(np.vstack([unit, axes])) for unit in np.eye(dim)])


@cache
def _cell(name: str) -> Cell:
    return Cell(name)


CELLS = {name: _cell(name) for name in _DIMENSIONS if name != "point"}
