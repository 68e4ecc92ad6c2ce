"""The facets, edges and vertices on which a Dirichlet condition holds."""

from __future__ import annotations

import numpy as np
import sympy as sp

from formc.arrays import Array
from formc.assembly.domains import boundary_sides
from formc.mesh.mesh import Mesh
from formc.mesh.regions import Region, is_callable, pieces
from formc.spaces.space import FunctionSpace


def entities_of(space: FunctionSpace, where: Region) -> list[tuple[int, Array]]:
    """A region as (dimension, indices into the cells' entities of that dimension)."""
    mesh, topology, facet_dim = space.mesh, space.mesh.topology, space.mesh.dim - 1
    if where is None:
        return [(facet_dim, boundary_sides(mesh, space.gluings))]
    found, of_facets = [], []
    for dim, piece in (entry for listed in pieces(where) or [where] for entry in _by_dimension(mesh, listed)):
        if dim < facet_dim and _count(mesh, chosen := _chosen(mesh, piece, dim), dim):
            found.append((dim, np.flatnonzero(chosen[topology.entities(dim)])))
        else:  # A point that is no vertex goes here too, to be reported like any region that is empty.
            of_facets.append(piece)
    if not of_facets:
        return found
    sides = mesh.regions.sides(of_facets)
    # A callable may pick boundary vertices apart from its facets, as in "the left side, or this corner".
    for piece in filter(is_callable, of_facets if space.element.entity_dofs[0].size else ()):
        if (lone := _chosen(mesh, piece, 0) & _on_the_rest_of_the_boundary(mesh, sides)).any():
            found.append((0, np.flatnonzero(lone[topology.entities(0)])))
    return [*found, (facet_dim, sides)]


def _by_dimension(mesh: Mesh, piece: Region) -> list[tuple[int, Region]]:
    """The alternatives that are thinner than a facet, each by itself, and then all the others as one."""
    if not isinstance(piece, sp.Or):
        return [(_dimension(mesh, piece), piece)]
    listed = [(_dimension(mesh, alternative), alternative) for alternative in piece.args]
    thin = [(dim, alternative) for dim, alternative in listed if dim < mesh.dim - 1]
    others = [alternative for dim, alternative in listed if dim == mesh.dim - 1]
    return thin + [(mesh.dim - 1, sp.Or(*others))] * bool(others)


def _dimension(mesh: Mesh, piece: Region) -> int:
    """That of a facet, or less: each equation takes one away, and a callable that holds at one vertex means it."""
    if is_callable(piece) and mesh.dim > 1 and _count(mesh, _chosen(mesh, piece, 0), 0) == 1:
        return 0
    conjuncts = piece.args if isinstance(piece, sp.And) else ()
    equations = sum(isinstance(conjunct, sp.Eq) for conjunct in conjuncts)
    return max(mesh.dim - max(equations, 1), 0)


def _chosen(mesh: Mesh, piece: Region, dim: int) -> Array:
    return mesh.regions.satisfy(piece, mesh.topology.entity_vertices(dim))


def _count(mesh: Mesh, chosen: Array, dim: int) -> int:
    return mesh.regions.count(np.flatnonzero(chosen), dim)


def _on_the_rest_of_the_boundary(mesh: Mesh, sides: Array) -> Array:
    topology = mesh.topology
    vertices = np.zeros(topology.num_vertices, dtype=bool)
    vertices[topology.entity_vertices(mesh.dim - 1, topology.boundary)] = True
    vertices[topology.side_vertices(sides)] = False
    return vertices
