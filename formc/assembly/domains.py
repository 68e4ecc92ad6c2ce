"""The cells or facets that a kernel runs over, in runs that it can take in one call."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from formc.arrays import Array, spans
from formc.errors import MeshError
from formc.language.forms import Measure
from formc.mesh.locality import walking_order
from formc.mesh.location import refuse_outside, search
from formc.mesh.mesh import Mesh
from formc.mesh.periodicity import Gluing
from formc.mesh.regions import Region, pieces
from formc.mesh.topology import matching_symmetry

Placement = tuple[int, ...]  # For each side, how the facet lies in its cell.


@dataclass(frozen=True, eq=False)
class Domain:
    """Item i lies in cell `cells[side][i]`. A run is a range of items that have one placement."""

    cells: tuple[Array | slice, ...]
    runs: list[tuple[int, int, Placement]]
    reference: Array | None = None  # Where to evaluate: [point, axis], or [point, item, axis].
    position: Array | None = None  # The same in space, [axis, point, item], if it is known exactly.
    seam: Domain | None = None  # The facets among these that are interior by periodicity.

    @property
    def size(self) -> int:
        return self.runs[-1][1] if self.runs else 0

    @cached_property
    def key(self) -> bytes:
        """Equal for domains with the same cells."""
        listed = [b"all" if isinstance(cells, slice) else cells.tobytes() for cells in self.cells]
        return hashlib.sha256(b"/".join(listed)).digest()

    def blocks(self, size: int) -> Iterator[tuple[slice, Placement]]:
        for start, stop, placement in self.runs:
            for span in spans(start, stop, size):
                yield span, placement

    def within(self, chosen: Array) -> Domain:
        """The items whose first cell is among the `chosen`, which has a boolean for each cell."""
        kept = self.select(chosen, 0)
        kept_before = np.concatenate([[0], np.cumsum(kept)]).tolist()
        cells = tuple(self.select(np.arange(len(chosen)), side)[kept] for side in range(len(self.cells)))
        return Domain(
            cells, [(kept_before[start], kept_before[stop], placement) for start, stop, placement in self.runs]
        )

    def select(self, rows: Array, side: int, span: slice = slice(None)) -> Array:
        """The rows, of an array with one per cell, that belong to the items in a span."""
        cells = self.cells[side]
        return rows[span] if isinstance(cells, slice) else rows.take(cells[span], axis=0)


def domains_of(mesh: Mesh, measure: Measure, gluings: tuple[Gluing, ...]) -> list[Domain]:
    return _at_nodes(mesh, measure) if measure.kind == "dP" else [_domain_of(mesh, measure, gluings)]


def _at_nodes(mesh: Mesh, measure: Measure) -> list[Domain]:
    """A kernel of dP takes one reference point. The points of a tag are nodes, so they have only a few."""
    mesh.ranks.require_one_process("dP")
    if (point := measure.point(mesh.dim)) is not None:
        holders, reference = search(mesh, points := np.array([point]), 0.0)
        refuse_outside(points[holders < 0])
        return [at_points(points, holders, reference)]
    nodes, places = mesh.geometry.nodes, mesh.geometry.element.basis.points
    holding = np.flatnonzero(np.isin(nodes, mesh.regions.points_of(measure.region)))
    cells, local = np.divmod(holding[np.unique(nodes.ravel()[holding], return_index=True)[1]], nodes.shape[1])
    return [in_cells(mesh, cells[local == k], places[k][None]) for k in np.unique(local)]


def _domain_of(mesh: Mesh, measure: Measure, gluings: tuple[Gluing, ...]) -> Domain:
    regions, region, per_cell = mesh.regions, measure.region, len(mesh.topology.cell.facets)
    if measure.kind == "ds":
        sides = (
            boundary_sides(mesh, gluings)
            if region is None
            else mesh.topology.sides[regions.facets(region, "boundary"), 0]
        )
        return on_sides(mesh, sides)
    if measure.kind == "dS":
        return _interior(mesh, measure, gluings)
    cells = None if region is None else regions.cells(region)
    if measure.kind == "dx":
        order = walking_order(mesh)
        return in_cells(mesh, cells if order is None else order if cells is None else order[np.isin(order, cells)])
    cells = np.arange(mesh.num_cells) if cells is None else cells
    return on_sides(mesh, (cells[:, None] * per_cell + np.arange(per_cell)).ravel())


def in_cells(mesh: Mesh, cells: Array | None = None, reference: Array | None = None, facet: int = 0) -> Domain:
    size = mesh.num_cells if cells is None else len(cells)
    return Domain((slice(None) if cells is None else cells,), [(0, size, (facet,))], reference)


def at_points(points: Array, cells: Array, reference: Array) -> Domain:
    """Points that have been located."""
    return Domain((cells,), [(0, len(cells), ())], reference if len(cells) == 1 else reference[None], points.T[:, None])


def boundary_sides(mesh: Mesh, gluings: tuple[Gluing, ...]) -> Array:
    """The whole boundary. What is periodic is no part of it."""
    sides = mesh.topology.sides[mesh.topology.boundary, 0]
    for gluing in gluings:
        sides = np.setdiff1d(sides, [gluing.sides, gluing.partners])
    return np.asarray(sides)


def on_sides(mesh: Mesh, *sides: Array, symmetries: Array | None = None) -> Domain:
    per_cell = len(mesh.topology.cell.facets)
    cells, placements = np.divmod(np.array(sides, dtype=np.int64), per_cell)
    if symmetries is not None:
        placements[-1] += per_cell * symmetries
    groups = (placements[0] + per_cell * placements[1:].sum(axis=0)).astype(np.int16)
    if (walk := walking_order(mesh)) is None:
        order = np.argsort(groups, kind="stable")
    else:
        rank = np.empty(len(walk), dtype=np.int64)
        rank[walk] = np.arange(len(walk))
        order = np.argsort(rank[cells[0]] + groups * np.int64(len(walk)), kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1)).tolist()
    runs = [(a, b, tuple(placements[:, order[a]].tolist())) for a, b in zip(starts, [*starts[1:], len(order)])]
    return Domain(tuple(cells[:, order]), runs)


def _interior(mesh: Mesh, measure: Measure, gluings: tuple[Gluing, ...]) -> Domain:
    topology, region = mesh.topology, measure.region
    glued = []
    for gluing in gluings:
        pair = np.column_stack([gluing.partners, gluing.sides])
        if region is not None:
            named = np.concatenate([mesh.regions.search(piece, "boundary") for piece in pieces(region)])
            pair = pair[np.isin(topology.facets_of(pair), named).any(axis=1)]
        glued.append((pair, gluing.image))
    if region is None:
        facets = topology.interior
    elif any(len(pair) for pair, _ in glued):
        facets = np.unique(np.concatenate([mesh.regions.search(piece, "interior") for piece in pieces(region)]))
    else:
        facets = mesh.regions.facets(region, "interior")
    pairs = np.vstack([topology.sides[facets], *(pair for pair, _ in glued)])

    flipped = _flipped(mesh, pairs, measure.plus)
    symmetries = None
    if gluings or not topology.cell.is_simplex:
        first, start = topology.side_vertices(pairs[:, 0]), len(facets)
        second = topology.side_vertices(pairs[:, 1])
        for pair, image in glued:
            second[start : start + len(pair)] = image[second[start : start + len(pair)]]
            start += len(pair)
        first[flipped], second[flipped] = second[flipped], first[flipped]
        symmetries = matching_symmetry(topology.cell.facet, second, first)
    pairs[flipped] = pairs[flipped, ::-1]
    domain = on_sides(mesh, *pairs.T, symmetries=symmetries)
    if symmetries is None or len(pairs) == len(facets):
        return domain
    return replace(domain, seam=on_sides(mesh, *pairs[len(facets) :].T, symmetries=symmetries[len(facets) :]))


def _flipped(mesh: Mesh, pairs: Array, plus: Region) -> Array:
    """The pairs of sides to exchange, so that the first of each is in the region."""
    if plus is None:
        return np.zeros(0, dtype=int)
    inside = np.isin(pairs // len(mesh.topology.cell.facets), mesh.regions.cells(plus))
    if doubtful := int((inside[:, 0] == inside[:, 1]).sum()):
        raise MeshError(
            f"plus={plus!r} must lie on exactly one side of every facet, and on {doubtful} of these {len(pairs)} it "
            'lies on both or neither. Name the interface too, as in dS("interface", plus=...).'
        )
    return np.flatnonzero(inside[:, 1])
