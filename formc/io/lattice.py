"""Fields as values on small straight cells, which every viewer can draw."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
import sympy as sp

from formc.arrays import Array
from formc.assembly.domains import Domain, in_cells, sides_in
from formc.assembly.sampling import Sampler
from formc.elements.cells import Cell
from formc.elements.subdivision import subdivision
from formc.language.data import Data
from formc.language.functions import Component
from formc.language.leaves import COORDINATES, Expr, Leaf
from formc.language.supports import supports_in
from formc.language.walks import entries, nodes
from formc.mesh.children import Children
from formc.mesh.geometry import determinant
from formc.mesh.layouts import matching
from formc.mesh.mesh import Mesh
from formc.mesh.ordering import geometry_element
from formc.spaces.space import FunctionSpace
from formc.spaces.support import Support, common_cells


def _leaves(expression: Expr) -> list[Leaf]:
    return [node for node in nodes(expression) if isinstance(node, Leaf)]


def is_cellwise(expression: Expr) -> bool:
    """Whether this is a Field with one value per cell."""
    plain = (e.args[0] if isinstance(e, sp.re | sp.im) else e for e in entries(expression))
    return all(isinstance(e, Component) and e.home.element.basis.superdegree == 0 for e in plain)


def _is_continuous(leaf: Leaf) -> bool:
    return isinstance(leaf, Component) and leaf.home.element.continuity == "full" and not any(leaf.orders)


@dataclass
class Lattice:
    """Each cell cut into pieces, fine enough for some expressions. Where they jump, cells share no points."""

    space: FunctionSpace
    mesh: Mesh
    points: Array
    pieces: list[Children]  # Positively oriented, or facing as their surface does.

    @staticmethod
    def of(mesh: Mesh, expressions: list[Expr], finer: int = 1, apart: bool = False, whole: bool = False) -> Lattice:
        """Unless the `whole` mesh is asked for, it leaves out the cells in which none of them lives."""
        leaves = [leaf for e in expressions if not is_cellwise(e) for leaf in _leaves(e)]
        functions = [leaf for leaf in leaves if isinstance(leaf, Component)]
        elements = [function.home.element.on(shape) for function in functions for shape in mesh.blocks]
        degrees = [e.basis.superdegree * (2 if e.is_macro else 1) for e in elements]
        degree = max([mesh.geometry.element.degree, *degrees])
        if degree > 1 or not mesh.topology.is_simplicial:  # What is linear looks no better on finer pieces.
            degree *= finer
        apart = apart or bool(supports_in(*expressions))
        space = FunctionSpace(mesh, "P" if all(map(_is_continuous, leaves)) and not apart else "DG", degree)
        lattice = Lattice(space, mesh, np.zeros(0), [])
        lattice.points = lattice.values(list(COORDINATES[: mesh.geometry.dim]))
        lattice.pieces = [own for shape in mesh.blocks for own in lattice._pieces(shape)]
        places = [common_cells(supports_in(expression)) for expression in expressions]
        if places and not whole and not any(flags is None for flags in places):
            is_shown = np.any(cast(list[Array], places), axis=0)
            pieces = (own.among(is_shown[own.cells_of(mesh.topology)]) for own in lattice.pieces)
            lattice.pieces = [own for own in pieces if len(own.parents)]
        return lattice

    def _pieces(self, parent: Cell) -> Iterator[Children]:
        """The small cells between the nodes of the space, parent by parent."""
        mesh, degree, dofs = self.mesh, self.space.degree, self.space.dofmap.dofs[parent]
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
        """At the points: [point, component]. They are NaN where the expression does not live."""
        sampler = Sampler(components, self.mesh, inside=self.space.family == "DG")
        values = np.full((self.space.num_dofs, len(components)), np.nan)
        for shape, cells in _alive(sampler):
            found = sampler(in_cells(shape, cells, self.space.element.on(shape).basis.points), Data.of(None)).T
            values[self.space.dofmap.dofs[shape][cells]] = found
        return values

    def cell_values(self, components: list[Expr]) -> Array:
        """At the middle of each cell: [cell, component]."""
        sampler, values = Sampler(components, self.mesh), np.full((self.mesh.num_cells, len(components)), np.nan)
        for shape, cells in _alive(sampler):
            found = sampler(in_cells(shape, cells, shape.vertices.mean(axis=0)[None]), Data.of(None))[:, 0].T
            values[self.mesh.topology.spans[shape].start + cells] = found
        return values


def _alive(sampler: Sampler) -> Iterator[tuple[Cell, Array]]:
    every = np.arange(sampler.mesh.num_cells) if sampler.preferred is None else np.flatnonzero(sampler.preferred)
    return ((shape, cells) for shape, _, cells in sampler.mesh.topology.by_block(every))


def facets_of(expression: Expr) -> Support | None:
    """The facets on which an expression lives, unless it has values inside cells."""
    return next((support for support in supports_in(expression) if support.facets is not None), None)


class FacetLattice:
    """The same for expressions that live on the facets of one support. No two facets share points."""

    def __init__(self, mesh: Mesh, support: Support, expressions: list[Expr]) -> None:
        leaves = [leaf for e in expressions for leaf in _leaves(e) if isinstance(leaf, Component)]
        degree = max(mesh.geometry.element.degree, *(leaf.home.degree for leaf in leaves))
        self.mesh, count = mesh, 0
        self._domains: list[Domain] = []
        self.pieces: list[tuple[Cell, Array]] = []
        sides = sides_in(mesh, support.members, common_cells(supports_in(*expressions)))
        for shape, facet, cells in mesh.topology.by_entity(mesh.dim - 1, sides):
            kind = shape.entity(mesh.dim - 1, facet)
            if kind.dim:
                places = geometry_element(kind, degree).basis.points
                rows = matching(subdivision(kind, degree)[kind], degree * places)
            else:
                places, rows = kind.vertices, np.zeros((1, 1), dtype=int)
            self._domains.append(in_cells(shape, cells, kind.embed(places, shape.vertices[shape.facets[facet]]), facet))
            firsts = count + len(places) * np.arange(len(cells))
            self.pieces.append((kind, (firsts[:, None, None] + rows).reshape(-1, rows.shape[1])))
            count += len(places) * len(cells)
        self.points = self.values(list(COORDINATES[: mesh.geometry.dim]))

    def values(self, components: list[Expr]) -> Array:
        sampler = Sampler(components, self.mesh)
        return np.vstack([sampler(domain, Data.of(None)).T.reshape(-1, len(components)) for domain in self._domains])
