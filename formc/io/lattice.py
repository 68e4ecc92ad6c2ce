"""Fields as values on small straight cells, which every viewer can draw."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from formc.arrays import Array
from formc.assembly.domains import in_cells
from formc.assembly.sampling import Sampler
from formc.elements.cells import Cell
from formc.elements.subdivision import subdivision
from formc.language.data import Data
from formc.language.functions import Component
from formc.language.leaves import COORDINATES, Expr, Leaf
from formc.language.walks import entries, nodes
from formc.mesh.children import Children
from formc.mesh.geometry import determinant
from formc.mesh.layouts import matching
from formc.mesh.mesh import Mesh
from formc.mesh.ordering import geometry_element
from formc.spaces.space import FunctionSpace


def _leaves(expression: Expr) -> list[Leaf]:
    return [node for node in nodes(expression) if isinstance(node, Leaf)]


def is_cellwise(expression: Expr) -> bool:
    """Whether this is a Field with one value per cell."""
    return all(isinstance(e, Component) and e.home.element.basis.superdegree == 0 for e in entries(expression))


def _is_continuous(leaf: Leaf) -> bool:
    return isinstance(leaf, Component) and leaf.home.element.continuity == "full" and not any(leaf.orders)


@dataclass
class Lattice:
    """Each cell cut into pieces, fine enough for some expressions. Where they jump, cells share no points."""

    space: FunctionSpace
    points: Array
    pieces: list[Children]  # Positively oriented, or facing as their surface does.

    @staticmethod
    def of(mesh: Mesh, expressions: list[Expr], finer: int = 1, apart: bool = False) -> Lattice:
        leaves = [leaf for e in expressions if not is_cellwise(e) for leaf in _leaves(e)]
        elements = [
            leaf.home.element.on(shape) for leaf in leaves if isinstance(leaf, Component) for shape in mesh.blocks
        ]
        degree = max([mesh.geometry.element.degree, *(e.basis.superdegree * (1 + e.is_macro) for e in elements)])
        degree *= finer if degree > 1 or not mesh.topology.is_simplicial else 1
        space = FunctionSpace(mesh, "P" if all(map(_is_continuous, leaves)) and not apart else "DG", degree)
        lattice = Lattice(space, np.zeros(0), [])
        lattice.points = lattice.values(list(COORDINATES[: mesh.geometry.dim]))
        lattice.pieces = [own for shape in mesh.blocks for own in lattice._pieces(shape)]
        return lattice

    def _pieces(self, parent: Cell) -> Iterator[Children]:
        """The small cells between the nodes of the space, parent by parent."""
        mesh, degree, dofs = self.space.mesh, self.space.degree, self.space.dofmap.dofs[parent]
        positions = degree * geometry_element(parent, degree).basis.points
        for shape, corners in subdivision(parent, degree).items():
            parents = np.repeat(np.arange(len(dofs)), len(corners))
            vertices = dofs[:, matching(corners, positions)].reshape(len(parents), -1)
            corners = np.tile((corners / degree).astype(np.float32), (len(dofs), 1, 1))
            frames = corners if mesh.geometry.is_embedded else self.points[vertices]
            turns = determinant(shape.axes(frames.transpose(1, 2, 0)))
            inverted = turns * (mesh.orientations[parent][parents] if mesh.orientations else 1) < 0
            for table in (vertices, corners):
                table[inverted] = table[inverted][:, shape.mirror]
            yield Children(shape, parent, parents, vertices, corners)

    def values(self, components: list[Expr]) -> Array:
        """At the points: [point, component]."""
        sampler = Sampler(components, self.space.mesh, inside=self.space.family == "DG")
        values = np.empty((self.space.num_dofs, len(components)))
        for shape, dofs in self.space.dofmap.dofs.items():
            domain = in_cells(shape, np.arange(len(dofs)), self.space.element.on(shape).basis.points)
            values[dofs] = sampler(domain, Data.of(None)).T
        return values

    def cell_values(self, components: list[Expr]) -> Array:
        """At the middle of each cell: [cell, component]."""
        sampler, blocks = Sampler(components, self.space.mesh), self.space.mesh.blocks.items()
        domains = (in_cells(shape, np.arange(len(own)), shape.vertices.mean(axis=0)[None]) for shape, own in blocks)
        return np.vstack([sampler(domain, Data.of(None))[:, 0].T for domain in domains])
