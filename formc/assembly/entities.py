"""The facets, edges and vertices on which a Dirichlet condition holds."""

from __future__ import annotations

from typing import cast

import numpy as np
import sympy as sp

from formc.arrays import Array, is_integer
from formc.assembly.domains import boundary_sides
from formc.errors import MeshError
from formc.mesh.mesh import Mesh
from formc.mesh.regions import Region, Tag, is_callable, pieces
from formc.spaces.space import FunctionSpace


def entities_of(space: FunctionSpace, where: Region) -> list[tuple[int, Array]]:
    """A region as (dimension, slots of the cells' entities of that dimension)."""
    mesh, topology, facet_dim = space.mesh, space.mesh.topology, space.mesh.dim - 1
    if where is None:
        return [(facet_dim, boundary_sides(mesh, space.gluings))]
    found, others = _of_thin_tags(mesh, pieces(where) or [where])
    of_facets = []
    for dim, piece in (entry for listed in others for entry in _by_dimension(mesh, listed)):
        if dim < facet_dim and _count(mesh, chosen := _chosen(mesh, piece, dim), dim):
            found.append((dim, topology.slots(dim, chosen)))
        else:  # A point that is no vertex goes here too, to be reported like any region that is empty.
            of_facets.append(piece)
    if not of_facets:
        return found
    sides = mesh.regions.sides(of_facets)
    # A callable may pick boundary vertices apart from its facets, as in "the left side, or this corner".
    for piece in filter(is_callable, of_facets if space.element.has_dofs_on(0) else ()):
        if (lone := _chosen(mesh, piece, 0) & _on_the_rest_of_the_boundary(mesh, sides)).any():
            found.append((0, topology.slots(0, lone)))
    return [*found, (facet_dim, sides)]


def _of_thin_tags(mesh: Mesh, listed: list[Region]) -> tuple[list[tuple[int, Array]], list[Region]]:
    """What tags of edges and points hold beyond the facets of the same name; and the regions that are left."""
    found, left = [], []
    for piece in listed:
        is_name = isinstance(piece, str) or is_integer(piece)
        if not (is_name and (piece in mesh.edge_tags or piece in mesh.point_tags)):
            left.append(piece)
            continue
        own = _of_thin_tag(mesh, cast(Tag, piece))
        if piece in mesh.facet_tags:
            left.append(piece)
        elif not own:
            raise MeshError(f"The tag {piece!r} holds no vertex of the mesh, only nodes inside edges or faces.")
        found += own
    return found, left


def _of_thin_tag(mesh: Mesh, name: Tag) -> list[tuple[int, Array]]:
    topology, regions, found = mesh.topology, mesh.regions, []
    for tags, dim in ((mesh.edge_tags, 1), (mesh.point_tags, 0)):
        if name in tags:
            indices = regions.held_by_cells(tags, name, dim)
            if dim == 0 and name in mesh.facet_tags:
                on_facets = topology.entity_vertices(mesh.dim - 1, mesh.facet_tags[name])
                indices = indices[~np.isin(topology.vertices.ravel()[indices], on_facets)]
            if regions.count(topology.entities(dim).ravel()[indices], dim):
                found.append((dim, indices))
    return found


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
