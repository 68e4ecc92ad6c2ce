"""The cells or facets that a kernel runs over, in runs that it can take in one call."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from formc.arrays import Array, by_length, spans
from formc.compiler.check import Group
from formc.elements.cells import Cell, Setting, cell_with
from formc.errors import MeshError
from formc.language.forms import Measure
from formc.mesh.locality import walking_order
from formc.mesh.location import refuse_outside, search
from formc.mesh.mesh import Mesh
from formc.mesh.periodicity import Gluing
from formc.mesh.regions import Region, pieces
from formc.mesh.topology import Topology, matching_symmetry
from formc.spaces.support import common_cells

Placement = tuple[int, ...]  # For each side, how the facet lies in its cell.


@dataclass(frozen=True, eq=False)
class Domain:
    """Item i lies in cell `cells[side][i]` of the block `setting.cells[side]`. A run of items has one placement."""

    setting: Setting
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
        return hashlib.sha256(b"/".join([repr(self.setting.cells).encode(), *listed])).digest()

    def blocks(self, size: int) -> Iterator[tuple[slice, Placement]]:
        """The runs take turns. Each crosses the whole mesh, and so they meet the same rows while those are in cache."""
        listed = [
            ((span.start - start) / (stop - start), span, placement)
            for start, stop, placement in self.runs
            for span in spans(start, stop, size)
        ]
        return ((span, placement) for _, span, placement in sorted(listed, key=lambda block: block[0]))

    def within(self, chosen: Array) -> Domain:
        """The items whose first cell is among the `chosen`, which has a boolean for each cell of a single block."""
        numbers = {self.setting.cells[0]: np.arange(len(chosen))}
        kept = chosen[self.select(numbers, 0)]
        kept_before = np.concatenate([[0], np.cumsum(kept)]).tolist()
        cells = tuple(self.select(numbers, side)[kept] for side in range(len(self.cells)))
        runs = [(kept_before[start], kept_before[stop], placement) for start, stop, placement in self.runs]
        return Domain(self.setting, cells, runs)

    def select(self, tables: Mapping[Cell, Array], side: int, span: slice = slice(None)) -> Array:
        """The rows, of tables with one for each cell of a block, that belong to the items in a span."""
        rows, cells = tables[self.setting.cells[side]], self.cells[side]
        return rows[span] if isinstance(cells, slice) else rows.take(cells[span], axis=0)


def domains_of(mesh: Mesh, group: Group, gluings: tuple[Gluing, ...]) -> list[Domain]:
    topology, regions, measure, region = mesh.topology, mesh.regions, group.measure, group.measure.region
    if measure.kind == "dP":
        return _at_nodes(mesh, measure, common_cells(leaf.home.support for leaf in group.confined))
    if measure.kind == "dS":
        return _interior(mesh, measure, gluings, group.has_sides)
    if measure.kind == "ds" and region is None:
        return on_sides(mesh, boundary_sides(mesh, gluings))
    if measure.kind == "ds":
        return on_sides(mesh, topology.sides[regions.facets(region, "boundary"), 0])
    cells = None if region is None else regions.cells(region)
    if measure.kind == "dK":
        return on_sides(mesh, topology.sides_of(np.arange(mesh.num_cells) if cells is None else cells))
    if (order := walking_order(mesh)) is not None:
        cells = order if cells is None else order[np.isin(order, cells)]
    if cells is None:
        return [
            Domain(Setting.within(shape), (slice(None),), [(0, len(own), ())]) for shape, own in mesh.blocks.items()
        ]
    return [in_cells(shape, own) for shape, _, own in topology.by_block(cells)]


def _at_nodes(mesh: Mesh, measure: Measure, preferred: Array | None) -> list[Domain]:
    """A kernel of dP takes one reference point. The points of a tag are nodes, so they have only a few."""
    mesh.ranks.require_one_process("dP")
    if (point := measure.point(mesh.geometry.dim)) is not None:
        holders, reference = search(mesh, points := np.array([point]), 0.0, preferred)
        refuse_outside(points[holders < 0])
        return [domain for _, domain in at_points(mesh, points, holders, reference)]
    left, found = mesh.regions.points_of(measure.region), []
    for allowed, (shape, nodes) in product([preferred, None], mesh.geometry.nodes.items()):
        holds = np.isin(nodes, left) & (allowed is None or allowed[mesh.topology.spans[shape], None])
        met, first = np.unique(nodes[holds], return_index=True)
        (cells, local), left = (own[first] for own in np.nonzero(holds)), np.setdiff1d(left, met)
        places = mesh.geometry.element.on(shape).basis.points
        found += [in_cells(shape, cells[local == k], places[k][None]) for k in np.unique(local)]
    return found


def in_cells(shape: Cell, cells: Array, reference: Array | None = None, facet: int | None = None) -> Domain:
    """Some cells of one block. The `reference` points may all lie on one `facet`."""
    kind = None if facet is None else shape.entity(shape.dim - 1, facet)
    placement = () if kind is None or facet is None else (shape.facet_shapes[kind].index(facet),)
    return Domain(Setting.within(shape, kind), (cells,), [(0, len(cells), placement)], reference)


def at_points(
    mesh: Mesh, points: Array, cells: Array, reference: Array, facets: Array | None = None
) -> Iterator[tuple[Array, Domain]]:
    """Points that have been located, as domains, each with the points that are in it.

    With flags for some `facets`, each point counts as lying on one of those if it does, and otherwise on another.
    """
    for shape, which, own in mesh.topology.by_block(cells):
        rows, local = np.arange(len(cells))[which], np.full(len(own), -1)
        if facets is not None:
            gaps = abs(shape.beyond(reference[rows]))
            is_on = facets[mesh.topology.entities_in(shape, mesh.dim - 1)[own]]
            local = np.where(is_on & (gaps < 1e-6), -1, gaps + 2 * is_on).argmin(axis=1)
        for facet in np.unique(local).tolist():
            chosen = rows[local == facet]
            X = reference[chosen] if len(chosen) == 1 else reference[None, chosen]
            domain = in_cells(shape, own[local == facet], X, None if facet < 0 else facet)
            yield chosen, replace(domain, position=points[chosen].T[:, None])


def sides_in(mesh: Mesh, facets: Array, preferred: Array | None) -> Array:
    """One side of each facet: in one of the `preferred` cells, if it has such."""
    first, second = mesh.topology.sides[facets].T
    if preferred is None:
        return np.asarray(first)
    return np.asarray(np.where(preferred[first // mesh.topology.facets_per_cell] | (second < 0), first, second))


def boundary_sides(mesh: Mesh, gluings: tuple[Gluing, ...]) -> Array:
    """The whole boundary. What is periodic is no part of it."""
    sides = mesh.topology.sides[mesh.topology.boundary, 0]
    for gluing in gluings:
        sides = np.setdiff1d(sides, [gluing.sides, gluing.partners])
    return np.asarray(sides)


def on_sides(mesh: Mesh, *sides: Array, symmetries: Array | None = None) -> list[Domain]:
    """Facets by their one or two sides, sorted by setting and then by placement."""
    topology, shapes = mesh.topology, list(mesh.blocks)
    cells, facets = np.divmod(np.array(sides, dtype=np.int64), topology.facets_per_cell)
    codes = np.zeros(cells.shape[1], dtype=np.int64) if symmetries is None else symmetries.astype(np.int64)
    for own in facets[::-1]:
        codes = codes * topology.facets_per_cell + own
    if len(shapes) > 1:
        for own in cells:
            codes = codes * len(shapes) + topology.block_of(own)
    if (walk := walking_order(mesh)) is None:
        order = np.argsort(codes.astype(np.int16), kind="stable")
    else:
        rank = np.empty(len(walk), dtype=np.int64)
        rank[walk] = np.arange(len(walk))
        order = np.argsort(rank[cells[0]] + codes * len(walk), kind="stable")

    runs: dict[Setting, list[tuple[Array, Placement]]] = defaultdict(list)
    for items in np.split(order, np.flatnonzero(np.diff(codes[order], prepend=-1)))[1:]:
        owners, local = [shapes[k] for k in topology.block_of(cells[:, items[0]])], facets[:, items[0]].tolist()
        kind = owners[0].entity(mesh.dim - 1, local[0])
        placement = [cell.facet_shapes[kind].index(facet) for cell, facet in zip(owners, local)]
        placement[-1] += 0 if symmetries is None else len(owners[-1].facet_shapes[kind]) * int(symmetries[items[0]])
        runs[Setting((owners[0], owners[-1]), kind)].append((items, tuple(placement)))
    return [_joined(topology, setting, cells, listed) for setting, listed in runs.items()]


def _joined(topology: Topology, setting: Setting, cells: Array, runs: list[tuple[Array, Placement]]) -> Domain:
    items, ends = np.concatenate([own for own, _ in runs]), np.cumsum([0, *(len(own) for own, _ in runs)]).tolist()
    within = tuple(own[items] - topology.spans[shape].start for own, shape in zip(cells, setting.cells))
    return Domain(setting, within, [(start, stop, run[1]) for start, stop, run in zip(ends, ends[1:], runs)])


def _interior(mesh: Mesh, measure: Measure, gluings: tuple[Gluing, ...], has_sides: bool) -> list[Domain]:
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
    if has_sides and mesh.geometry.is_embedded:
        _refuse_junctions(mesh, facets)
    pairs = np.vstack([topology.sides[facets], *(pair for pair, _ in glued)])

    flipped = _flipped(mesh, pairs, measure.plus)
    symmetries = None
    if gluings or not topology.is_simplicial:
        first, start = topology.side_vertices(pairs[:, 0]), len(facets)
        second = topology.side_vertices(pairs[:, 1])
        for pair, image in glued:
            second[start : start + len(pair)] = image[second[start : start + len(pair)]]
            start += len(pair)
        first[flipped], second[flipped] = second[flipped], first[flipped]
        symmetries = np.empty(len(pairs), dtype=np.int64)
        for which, own in by_length(second):
            symmetries[which] = matching_symmetry(cell_with(mesh.dim - 1, own.shape[1]), own, first[which])
    pairs[flipped] = pairs[flipped, ::-1]
    domains = on_sides(mesh, *pairs.T, symmetries=symmetries)
    if symmetries is None or len(pairs) == len(facets):
        return domains
    seams = {own.setting: own for own in on_sides(mesh, *pairs[len(facets) :].T, symmetries=symmetries[len(facets) :])}
    return [replace(domain, seam=seams.get(domain.setting)) for domain in domains]


def _refuse_junctions(mesh: Mesh, facets: Array) -> None:
    if len(junctions := np.intersect1d(facets, mesh.topology.junctions)):
        raise MeshError(
            f"More than two cells meet at {mesh.points[mesh.facets[junctions[0]]].tolist()}, so plus and minus mean "
            "nothing there. Couple the cells by dK and a Trace unknown, or give dS a region without junctions."
        )


def _flipped(mesh: Mesh, pairs: Array, plus: Region) -> Array:
    """The pairs of sides to exchange, so that the first of each is in the region."""
    if plus is None:
        return np.zeros(0, dtype=int)
    inside = np.isin(pairs // mesh.topology.facets_per_cell, mesh.regions.cells(plus))
    if doubtful := int((inside[:, 0] == inside[:, 1]).sum()):
        raise MeshError(
            f"plus={plus!r} must lie on exactly one side of every facet, and on {doubtful} of these {len(pairs)} it "
            'lies on both or neither. Name the interface too, as in dS("interface", plus=...).'
        )
    return np.flatnonzero(inside[:, 1])
