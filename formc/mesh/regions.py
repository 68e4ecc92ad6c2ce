"""From a region, as users name it, to the numbers of its cells or facets."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias, TypeGuard, cast

import numpy as np
import sympy as sp

from formc.arrays import Array, frozen, is_integer
from formc.errors import MeshError, choices
from formc.mesh.callables import Pointwise
from formc.mesh.conditions import ask, holds
from formc.mesh.ranks import Ranks
from formc.mesh.topology import Topology, centres, match_rows

# A tag's name or number, a SymPy condition, a callable, an array of numbers or of booleans, or a list of these.
Region: TypeAlias = str | int | sp.logic.boolalg.Boolean | Pointwise | Array | Sequence["Region"] | None
Tag = str | int


class Tags(Mapping[Tag, Array]):
    """Sorted cell or facet numbers by name. A group from a file answers to its number as well."""

    def __init__(self, kind: str, numbering: Callable[[Array], Array] = np.asarray) -> None:
        self.kind = kind
        self.members: dict[Tag, Array] = {}  # Cells, or one side of each facet: facets are numbered on demand.
        self.aliases: dict[int, Tag] = {}
        self.version = 0
        self._numbering = numbering

    def put(self, name: Tag, members: Array) -> None:
        self.members[name] = members
        self.version += 1

    def __getitem__(self, name: Tag) -> Array:
        if name not in self.members and isinstance(name, int | np.integer):
            name = self.aliases[int(name)]
        members = self._numbering(self.members[name])
        return frozen(np.unique(np.sort(members, axis=1), axis=0) if members.ndim > 1 else np.unique(members))

    def __iter__(self) -> Iterator[Tag]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    def __repr__(self) -> str:
        return f"<{self.kind} tags {list(self)}>"


def tag_name(name: object) -> Tag:
    if isinstance(name, str):
        return name
    if not is_integer(name):
        raise MeshError(f"A tag's name comes first, and is a string or an integer, not {name!r}.")
    return int(name)


def pieces(region: Region) -> list[Region]:
    """The regions whose union this one is."""
    if isinstance(region, list | tuple | set | frozenset):
        return [piece for part in region for piece in pieces(part)]
    return [region]


def is_condition(region: Region) -> bool:
    return isinstance(region, sp.Basic) and not is_integer(region)


def is_callable(region: object) -> TypeGuard[Pointwise]:
    return callable(region) and not isinstance(region, sp.Basic)


class Regions:
    """The tags of a mesh, and the search for the cells and facets of any region."""

    def __init__(self, points: Array, topology: Topology) -> None:
        self.points = points[: topology.num_vertices]
        self.topology, self.ranks = topology, Ranks()
        self.cell_tags = Tags("cell")
        self.facet_tags = Tags("facet", topology.facets_of)
        self.edge_tags, self.point_tags = Tags("edge"), Tags("point")  # Pairs of vertices, and any of the points.
        self.all_tags = self.cell_tags, self.facet_tags, self.edge_tags, self.point_tags

    def held_by_cells(self, tags: Tags, name: Tag, dim: int) -> Array:
        """The entities of a tag, as slots of `topology.entities(dim)`."""
        topology = self.topology
        numbers = match_rows(tags[name], topology.entity_vertices(1)) if tags is self.edge_tags else tags[name]
        return topology.slots(dim, np.isin(np.arange(topology.count(dim)), numbers))

    def points_of(self, region: Region) -> Array:
        """The rows of the points of some tags. In 1D, facets are points."""
        found = []
        for name in pieces(region):
            key = f"point {name}" if f"point {name}" in self.point_tags and name not in self.point_tags else name
            if key in self.point_tags:
                found.append(self.point_tags[cast(Tag, key)])
            elif self.topology.dim == 1 and name in self.facet_tags:
                found.append(self.facet_tags[cast(Tag, name)])
            else:
                raise MeshError(f"The mesh has no point tag {name!r}. {choices(name, self.point_tags)}")
        return np.unique(np.concatenate(found))

    def count(self, entities: Array, dim: int) -> int:
        """How many these entities are; of a distributed mesh, the most that any one rank has.

        Only what a rank's own cells hold counts, since the edge of its halo is no true boundary.
        """
        if (owned := self.ranks.owned) is None:
            return len(entities)
        is_own = np.zeros(self.topology.count(dim), dtype=bool)
        is_own[self.topology.entities(dim)[owned]] = True
        return max(self.ranks.gathered(int(is_own[entities].sum())))

    def cells(self, region: Region) -> Array:
        return self._union(region, self.cell_tags, self._cells, "cell")

    def facets(self, region: Region, among: str) -> Array:
        """The facets of a region among the "boundary" or "interior" ones, or as the region "means" them.

        A tag means all its facets. A condition means the boundary facets that satisfy it, and the
        interior ones that it singles out as a line or a surface: x < 0.5 is a part of the boundary.
        """
        what = "facet" if among == "means" else f"{among} facet"
        return self._union(region, self.facet_tags, lambda piece: self.search(piece, among), what)

    def sides(self, region: Region) -> Array:
        """One side of each facet that a region means. For named tags, no facets need to be numbered."""
        listed, tagged = pieces(region), self.facet_tags.members
        named = [tagged[piece] for piece in listed if isinstance(piece, str) and piece in tagged]
        if listed and len(named) == len(listed) and all(map(self._holds_sides, named)):
            return np.concatenate(named)
        return np.asarray(self.topology.sides[self.facets(region, "means"), 0])

    def _holds_sides(self, sides: Array) -> bool:
        return self.count(sides // self.topology.facets_per_cell, self.topology.dim) > 0

    def _union(self, region: Region, tags: Tags, search: Callable[[Region], Array], what: str) -> Array:
        dim = self.topology.dim - 1 if tags is self.facet_tags else self.topology.dim
        found = [search(piece) for piece in pieces(region)] or [np.zeros(0, dtype=int)]  # An empty list holds nothing.
        for piece, members in zip(pieces(region) or [region], found):
            if not self.count(members, dim):
                hint = {
                    "boundary facet": " Interior facets are integrated with dS.",
                    "interior facet": " Boundary facets are integrated with ds.",
                }.get(what, "")
                raise MeshError(f"The region {piece!r} holds no {what}.{hint} The {tags.kind} tags are {list(tags)}.")
        return found[0] if len(found) == 1 else np.unique(np.concatenate(found))

    def _cells(self, piece: Region) -> Array:
        vertices = self.topology.vertices
        if is_condition(piece):
            return np.flatnonzero(holds(piece, self.points, vertices))
        if is_callable(piece):
            return np.flatnonzero(ask(piece, centres(self.points, vertices)))
        return self._listed(piece, self.cell_tags, self.facet_tags, len(vertices))

    def search(self, piece: Region, among: str) -> Array:
        """Like `facets`, for a region that is no list; the result may be empty."""
        topology, dim = self.topology, self.topology.dim - 1
        if not (is_condition(piece) or is_callable(piece)):
            facets = self._listed(piece, self.facet_tags, self.cell_tags, topology.count(dim))
            return facets if among == "means" else facets[(topology.sides[facets, 1] < 0) == (among == "boundary")]
        if among == "means":
            inner = self.search(piece, "interior")
            if is_condition(piece):
                bulk = holds(piece, self.points, topology.entity_vertices(dim, inner), equalities=False)
            else:
                bulk = np.isin(topology.sides[inner] // topology.facets_per_cell, self._cells(piece)).sum(axis=1) > 0
            return np.union1d(self.search(piece, "boundary"), inner[~bulk])
        facets = topology.boundary if among == "boundary" else topology.interior
        if among == "interior" and is_condition(piece):
            facets = np.setdiff1d(facets, self._corner_cutters(piece), assume_unique=True)
        return np.asarray(facets[self.satisfy(piece, topology.entity_vertices(dim, facets), among == "boundary")])

    def _corner_cutters(self, condition: Region) -> Array:
        """The interior facets that have their vertices on the boundary, and can meet a condition there alone."""
        topology, dim = self.topology, self.topology.dim - 1
        outer = np.zeros(len(self.points), dtype=bool)
        outer[topology.entity_vertices(dim, topology.boundary)] = True
        facets = topology.interior[outer[topology.entity_vertices(dim, topology.interior)].all(axis=1)]
        vertices = topology.entity_vertices(dim, facets)
        points = np.vstack([self.points, centres(self.points, vertices)])
        at_midpoint = holds(condition, points, np.arange(len(self.points), len(points))[:, None])
        in_bulk = holds(condition, self.points, vertices, equalities=False)
        return np.asarray(facets[~at_midpoint & ~in_bulk])

    def satisfy(self, piece: Region, vertices: Array, on_boundary: bool = False) -> Array:
        """Whether a condition or a callable holds on each vertex, edge or facet."""
        if not is_callable(piece):
            return holds(piece, self.points, vertices)
        at_vertices, at_midpoint = ask(piece, self.points)[vertices], ask(piece, centres(self.points, vertices))
        if on_boundary:  # A chord of a curved boundary has its midpoint off the curve.
            return np.asarray(at_vertices.all(axis=1) | (at_midpoint & at_vertices.any(axis=1)))
        return np.asarray(at_vertices.all(axis=1) & at_midpoint)

    def _listed(self, piece: Region, tags: Tags, others: Tags, count: int) -> Array:
        if isinstance(piece, np.ndarray):
            if piece.dtype == bool and piece.shape == (count,):
                return np.flatnonzero(piece)
            if piece.ndim == 1 and piece.dtype.kind in "iu" and ((piece >= 0) & (piece < count)).all():
                return np.unique(piece)
            widths = {len(facet.vertices) for shape in self.topology.blocks for facet in shape.facet_shapes}
            if tags is self.facet_tags and piece.ndim == 2 and piece.shape[1] in widths and piece.dtype.kind in "iu":
                known = ((piece >= 0) & (piece < len(self.points))).all()
                if not known or ((sides := self.topology.find_sides(piece)) < 0).any():
                    raise MeshError("Each row of this array must hold the vertices of a facet, and some do not.")
                return np.unique(self.topology.facets_of(sides))
            raise MeshError(f"An array of {tags.kind}s holds {count} booleans, or numbers from 0 to {count - 1}.")
        if isinstance(piece, bool):
            raise MeshError(f"The region is {piece}. Python's == does not make a condition: write sp.Eq(x, 0).")
        if not (isinstance(piece, str) or is_integer(piece)):
            raise MeshError(f"{piece!r} is no region. Give a tag, a SymPy condition, a callable or a list of them.")
        name = piece if isinstance(piece, str) else int(piece)
        if name not in tags:
            kinds = [own.kind for own in (others, self.edge_tags, self.point_tags) if name in own]
            other = f" That is {'an' if kinds[0] == 'edge' else 'a'} {kinds[0]} tag." if kinds else ""
            if name in ("on_boundary", "boundary"):
                other += " For the whole boundary, give no region."
            raise MeshError(f"The mesh has no {tags.kind} tag {name!r}.{other} {choices(name, tags)}")
        return tags[name]
