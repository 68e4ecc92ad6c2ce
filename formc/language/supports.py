"""Functions that live on a part of the mesh: their own measure, and their side of an interface."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from formc.errors import FormError
from formc.language.forms import Integral, Measure, dK, dx
from formc.language.functions import Component
from formc.language.leaves import Expr
from formc.language.walks import nodes, rewrite
from formc.mesh.mesh import Mesh
from formc.mesh.regions import pieces
from formc.spaces.space import FunctionSpace
from formc.spaces.support import Support, common_cells

# By whether a function lives on the plus side (1) and on the minus side (2). With neither, the assembler says so.
_SIDE = {0: "+", 1: "+", 2: "-", 3: ""}


def supports_in(*expressions: Expr) -> list[Support]:
    found = (node.home.support for node in nodes(*expressions) if isinstance(node, Component))
    return list({support.key: support for support in found if support}.values())


def own_measure(space: FunctionSpace) -> Measure:
    """All that the space lives on."""
    if space.on_facets:
        return measure_of([space.support] if space.support else [])
    whole = dK if space.family == "Trace" else dx
    return whole(space.support.members) if space.support else whole


def measure_of(supports: list[Support]) -> Measure:
    """Where functions of all these supports live."""
    if on_facets := [support for support in supports if support.facets is not None]:
        return Measure(on_facets[0].kind, on_facets[0].members)
    cells = common_cells(supports)
    return dx if cells is None else dx(np.flatnonzero(cells))


def with_sides(terms: Iterable[Integral], mesh: Mesh) -> Iterator[Integral]:
    """Under dS, give each function that lives on one side that side. If that varies, a term becomes several."""
    places: dict[Hashable, list[Integral]] = defaultdict(list)
    for term in terms:
        places[term.measure.place].append(term)
    for own in places.values():
        supports = supports_in(*(term.integrand for term in own)) if own[0].measure.kind == "dS" else []
        on_cells = [support for support in supports if support.facets is None]
        yield from _by_sides(own, on_cells, mesh) if on_cells else own


def _by_sides(terms: list[Integral], supports: list[Support], mesh: Mesh) -> Iterator[Integral]:
    topology, measure = mesh.topology, terms[0].measure
    facets = topology.interior
    if measure.region is not None:
        facets = np.unique(np.concatenate([mesh.regions.search(piece, "interior") for piece in pieces(measure.region)]))
    cells = topology.sides[facets] // topology.facets_per_cell
    if measure.plus is not None:
        flipped = np.isin(cells[:, 1], mesh.regions.cells(measure.plus))
        cells[flipped] = cells[flipped, ::-1]
    states = np.column_stack([support.cells[cells] @ [1, 2] for support in supports])
    kinds, which = np.unique(states, axis=0, return_inverse=True)
    if len(kinds) > 1 and _may_cross_a_seam(terms, mesh):
        raise FormError(
            f"{measure} mixes a periodic seam with the boundary of a function's region. Integrate them apart."
        )
    if not len(kinds):
        yield from terms
    for k, kind in enumerate(kinds.tolist()):
        sides = {support.key: _SIDE[state] for support, state in zip(supports, kind)}

        def rule(node: Expr, _: object, sides: dict[tuple[str, str], str] = sides) -> Expr | None:
            if isinstance(node, Component) and not node.side and node.home.support:
                return node.restricted(sides.get(node.home.support.key, ""))
            return None

        region = facets[which.ravel() == k] if len(kinds) > 1 else measure.region
        for term in terms:
            yield replace(term, integrand=rewrite(term.integrand, rule), measure=replace(term.measure, region=region))


def _may_cross_a_seam(terms: list[Integral], mesh: Mesh) -> bool:
    leaves = (node for node in nodes(*(term.integrand for term in terms)) if isinstance(node, Component))
    seams = [gluing for leaf in leaves for part in leaf.function.space.parts for gluing in part.gluings]
    if not seams or (region := terms[0].measure.region) is None:
        return bool(seams)
    return any(len(mesh.regions.search(piece, "boundary")) for piece in pieces(region))
