"""The cells or the facets on which a space lives, if that is not the whole mesh."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from formc.arrays import Array, frozen
from formc.elements.element import Element
from formc.errors import FormError
from formc.mesh.mesh import Mesh
from formc.mesh.regions import Region
from formc.spaces.dofmap import DofMap


class Place(Protocol):
    """What is needed of a measure."""

    @property
    def kind(self) -> str: ...

    @property
    def region(self) -> Region: ...


class Support:
    """`members` are its cells or facets. `cells` flags those cells, or the cells beside those facets."""

    def __init__(self, mesh: Mesh, place: Place) -> None:
        self.topology = topology = mesh.topology
        self.place, self.kind, self.cells = place, place.kind, np.zeros(mesh.num_cells, dtype=bool)
        self.facets: Array | None = None
        if place.kind == "dx":
            self.members = mesh.regions.cells(place.region)
            self.cells[self.members] = True
        else:
            among, every = ("boundary", topology.boundary) if place.kind == "ds" else ("interior", topology.interior)
            self.members = every if place.region is None else mesh.regions.facets(place.region, among)
            self.facets = np.isin(np.arange(len(topology.sides)), self.members)
            self.cells[topology.slots(mesh.dim - 1, self.facets) // topology.facets_per_cell] = True
        if not len(self.members):
            raise FormError(f"A space cannot live on {place}: this mesh has no such facets.")
        self.key = place.kind, hashlib.sha256(self.members.astype(np.int64).tobytes()).hexdigest()

    def __repr__(self) -> str:
        return repr(self.place)

    def rim(self) -> tuple[int, Array]:
        """Its own boundary: a dimension, and slots of the entities of that dimension."""
        topology = self.topology
        if self.facets is None:
            sides = topology.sides_of(self.members)
            facets = topology.facets_of(sides)
            return topology.dim - 1, sides[np.bincount(facets)[facets] == 1]
        dim = max(topology.dim - 2, 0)
        counts = np.zeros(topology.count(dim), dtype=int)
        for shape, facet, cells in topology.by_entity(topology.dim - 1, topology.sides[self.members, 0]):
            within = np.isin(shape.entities[dim], shape.facets[facet]).all(axis=1)
            counts += np.bincount(topology.entities_in(shape, dim)[cells][:, within].ravel(), minlength=len(counts))
        return dim, topology.slots(dim, counts == 1)

    def restricted(self, dofmap: DofMap, element: Element) -> DofMap:
        """The dofs that lie on it, in their old order.

        On facets, a cell's other basis functions get the sign 0, and share a dof that it has.
        """
        if element.family == "R":
            return dofmap
        topology, is_kept = self.topology, np.zeros(dofmap.size, dtype=bool)
        dim, slots = topology.dim, self.members
        if self.facets is not None:
            dim, slots = topology.dim - 1, topology.sides[self.members, 0]
        for shape, entity, cells in topology.by_entity(dim, slots):
            is_kept[dofmap.dofs[shape][cells][:, element.on(shape).closure_dofs(dim, entity)]] = True
        numbers, dofs, signs = (np.cumsum(is_kept) - 1) * is_kept, {}, dict(dofmap.signs)
        for shape, table in dofmap.dofs.items():
            own = numbers[table].astype(table.dtype)
            dofs[shape] = frozen(np.where(is_kept[table], own, own.max(axis=1, keepdims=True)))
            if self.facets is not None:
                signs[shape] = frozen((is_kept[table] * signs.get(shape, 1)).astype(np.int8))
        return DofMap(dofs, signs, int(is_kept.sum()))


def support_of(mesh: Mesh, on: Place | None) -> Support | None:
    if on is not None and getattr(on, "kind", None) not in ("dx", "ds", "dS"):
        raise FormError(f'`on` is dx(region), ds(region) or dS(region), like on=dx("fluid"); got {on!r}.')
    if on is None or (on.kind == "dx" and on.region is None):
        return None
    mesh.ranks.require_one_process("A space on a region")
    return Support(mesh, on)


def common_cells(supports: Iterable[Support | None]) -> Array | None:
    """Flags for the cells in which all of them have values; None if there is no limit."""
    flags = [support.cells for support in supports if support]
    return np.all(flags, axis=0) if flags else None
