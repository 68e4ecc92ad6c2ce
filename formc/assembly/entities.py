"""The cells, facets, edges and vertices on which a Dirichlet condition holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias, cast

import numpy as np
import sympy as sp

from formc.arrays import Array, is_integer
from formc.assembly.domains import boundary_sides, sides_in
from formc.assembly.interpolation import Group
from formc.errors import FormError, MeshError
from formc.language.forms import Measure
from formc.mesh.mesh import Mesh
from formc.mesh.regions import Region, Tag, is_callable, pieces
from formc.spaces.space import FunctionSpace

Where: TypeAlias = "Region | Measure | Sequence[Region | Measure]"


def groups_of(space: FunctionSpace, where: Where, preferred: Array | None) -> list[Group]:
    """The dofs that a space has in a region. On an interface, they are seen from the `preferred` cells."""
    mesh, element, support = space.mesh, space.element, space.support
    cells, others = _cells_among(mesh, where)
    if where is None or others:
        _refuse_on_facets(space, others)
    found = [(mesh.dim, cells)] if len(cells) else []
    if where is None and support:
        dim, slots = support.rim()
        seams = [side for gluing in space.gluings for side in (gluing.sides, gluing.partners)]
        found.append((dim, np.setdiff1d(slots, np.concatenate(seams)) if seams and dim == mesh.dim - 1 else slots))
    elif not len(cells) or others:
        found += _entities_of(space, others[0] if len(others) == 1 else others)

    groups: list[Group] = []
    on_facets = all(dim == mesh.dim - 1 for dim, _ in found)
    for dim, slots in found:
        for shape, entity, own in mesh.topology.by_entity(dim, _where_it_lives(space, dim, slots, preferred)):
            local = element.on(shape).closure_dofs(dim, entity)
            own = own[space.dofmap.signs[shape][own][:, local].any(axis=1)] if space.on_facets else own
            if len(local) and len(own):
                groups.append((shape, own, local, entity if on_facets else None))
    if not groups and any(len(slots) for _, slots in found):
        raise FormError(f"{space if support else element} has no dofs at {where}.")
    return groups


def _cells_among(mesh: Mesh, where: Where) -> tuple[Array, list[Region]]:
    """The cells that a region names, by dx or by a tag that is no other kind of tag; and the rest of it."""
    cells, others = [np.zeros(0, dtype=int)], list[Region]()
    for piece in pieces(cast(Region, where)):
        if isinstance(piece, Measure):
            if piece.kind not in ("dx", "ds", "dS"):
                raise FormError(f"A DirichletBC holds on a region, or on dx, ds or dS of one; not on {piece}.")
            if piece.kind == "dx":
                cells.append(np.arange(mesh.num_cells) if piece.region is None else mesh.regions.cells(piece.region))
            else:
                among = "boundary" if piece.kind == "ds" else "interior"
                facets = mesh.regions.facets(sp.true if piece.region is None else piece.region, among)
                others.append(mesh.facets[facets])
        elif _tags_only_cells(mesh, piece):
            cells.append(mesh.regions.cells(piece))
        else:
            others.append(piece)
    return np.unique(np.concatenate(cells)), others


def _tags_only_cells(mesh: Mesh, piece: Region) -> bool:
    if not (isinstance(piece, str) or is_integer(piece)):
        return False
    of_cells, *of_others = (piece in tags for tags in mesh.regions.all_tags)
    return of_cells and not any(of_others)


def _refuse_on_facets(space: FunctionSpace, regions: list[Region]) -> None:
    if not space.element.has_dofs_on(*range(space.mesh.dim)):
        raise FormError(
            f"A Dirichlet condition cannot be put on a discontinuous space ({space.element}): it has no dofs on the "
            "boundary. Impose the value weakly with ds terms (Nitsche's method); to fix a pressure, use zero_mean."
        )
    for piece in regions:
        if isinstance(piece, np.ndarray) and piece.ndim == 1 and len(space.mesh.regions.search(piece, "interior")):
            raise FormError(
                "An array in a DirichletBC holds facet numbers, not those of points or dofs, and this one names "
                "interior facets. Give a condition such as sp.Eq(x, 0); or if they are meant, tag them first."
            )


def _where_it_lives(space: FunctionSpace, dim: int, slots: Array, preferred: Array | None) -> Array:
    topology = space.mesh.topology
    alive = space.support.cells if space.support and not space.on_facets else None
    if dim == topology.dim - 1 and (alive is not None or preferred is not None):
        facets = np.unique(topology.facets_of(slots))
        slots = sides_in(space.mesh, facets, alive if preferred is None else preferred)
        if alive is not None:
            slots = np.where(alive[slots // topology.facets_per_cell], slots, sides_in(space.mesh, facets, alive))
    return slots if alive is None else slots[alive[slots // topology.width(dim)]]


def _entities_of(space: FunctionSpace, where: Region) -> list[tuple[int, Array]]:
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
    if space.element.has_dofs_on(0):
        for piece in filter(is_callable, of_facets):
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
    return [*thin, (mesh.dim - 1, sp.Or(*others))] if others else thin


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
