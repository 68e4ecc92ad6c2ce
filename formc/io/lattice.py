"""Fields as values on small straight cells, which every viewer can draw."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from formc.arrays import Array
from formc.assembly.domains import in_cells
from formc.assembly.sampling import Sampler
from formc.elements.cells import Cell
from formc.elements.element import Element
from formc.language.data import Data
from formc.language.functions import Component
from formc.language.leaves import COORDINATES, Expr, Leaf
from formc.language.walks import entries, nodes
from formc.mesh.geometry import determinant
from formc.mesh.mesh import Mesh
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
    cells: Array  # In Basix's vertex order, and positively oriented.
    parents: Array

    @staticmethod
    def of(mesh: Mesh, expressions: list[Expr], finer: int = 1, apart: bool = False) -> Lattice:
        leaves = [leaf for e in expressions if not is_cellwise(e) for leaf in _leaves(e)]
        elements = [leaf.home.element for leaf in leaves if isinstance(leaf, Component)]
        degree = max([mesh.geometry.element.degree, *(e.basis.superdegree * (1 + e.is_macro) for e in elements)])
        degree *= finer if degree > 1 or not mesh.topology.cell.is_simplex else 1
        space = FunctionSpace(mesh, "P" if all(map(_is_continuous, leaves)) and not apart else "DG", degree)
        shape = mesh.topology.cell
        pieces = _pieces(shape, degree)
        cells = space.dofmap.dofs[:, pieces].reshape(-1, pieces.shape[1])
        lattice = Lattice(space, np.zeros(0), cells, np.repeat(np.arange(mesh.num_cells), len(pieces)))
        lattice.points = lattice.values(list(COORDINATES[: mesh.dim]))
        mirror = np.arange(cells.shape[1]) ^ 1 if not shape.is_simplex else [1, 0, *range(2, cells.shape[1])]
        inverted = determinant(shape.axes(lattice.points[cells].transpose(1, 2, 0))) < 0
        cells[inverted] = cells[inverted][:, mirror]
        return lattice

    def values(self, components: list[Expr]) -> Array:
        """At the points: [point, component]."""
        mesh = self.space.mesh
        sampler = Sampler(components, mesh, inside=self.space.family == "DG")
        values = np.empty((self.space.num_dofs, len(components)))
        values[self.space.dofmap.dofs] = sampler(in_cells(mesh, None, self.space.element.basis.points), Data.of(None)).T
        return values

    def cell_values(self, components: list[Expr]) -> Array:
        """At the middle of each piece's parent: [piece, component]."""
        mesh = self.space.mesh
        middle = mesh.topology.cell.vertices.mean(axis=0)[None]
        return Sampler(components, mesh)(in_cells(mesh, None, middle), Data.of(None))[:, 0].T[self.parents]


def _pieces(cell: Cell, degree: int) -> Array:
    """The small cells between the nodes of a Lagrange element, as rows of its dofs."""
    positions = np.rint(Element("P", cell, degree, variant="equispaced").basis.points * degree).astype(int)
    dof = {tuple(position): k for k, position in enumerate(positions.tolist())}
    origins = np.array(list(product(range(degree), repeat=cell.dim)))
    if cell.is_simplex:  # Kuhn's simplices of the cube, sheared so that one corner of it is the cell.
        paths = np.array(
            [np.cumsum([0 * order[0], *order], axis=0) for order in permutations(np.eye(cell.dim, dtype=int))]
        )
        corners = -np.diff((origins[:, None, None] + paths).reshape(-1, cell.dim + 1, cell.dim), axis=2, append=0)
    else:
        corners = origins[:, None] + cell.vertices.astype(int)
    return np.array([[dof[tuple(c)] for c in piece] for piece in corners[(corners >= 0).all(axis=(1, 2))].tolist()])
