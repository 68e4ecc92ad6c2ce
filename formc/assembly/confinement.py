"""The check that a kernel needs its functions only where they live."""

from __future__ import annotations

import numpy as np

from formc.arrays import Array
from formc.assembly.domains import Domain
from formc.compiler.check import Group
from formc.errors import FormError
from formc.language.functions import Component
from formc.mesh.topology import Topology


def require_alive(group: Group, domain: Domain) -> None:
    for leaf in group.confined:
        name = repr(leaf.function.names[leaf.part])
        if leaf.home.family == "Quadrature" and domain.reference is not None and not _has_its_points(leaf, domain):
            raise FormError(
                f"{name} has values only at the points of the rule of degree {leaf.home.degree}. Use project to get "
                "it anywhere else."
            )
        if (support := leaf.home.support) is None:
            continue
        topology, side = support.topology, int(leaf.side == "-")
        cells = np.arange(domain.size) if isinstance(own := domain.cells[side], slice) else own
        if support.facets is None:
            is_alive = support.cells[topology.spans[domain.setting.cells[side]].start + cells]
        else:
            is_alive = support.facets[_facets(topology, domain, side, cells)]
        if not is_alive.all():
            where = str(group.measure)
            if domain.reference is not None:
                where = "the points where it is needed"
            advice = " Leave out its side, or say with plus= which side that is." if leaf.side else ""
            if domain.reference is None and not leaf.side:
                advice = " Narrow the measure to where it lives."
            raise FormError(f"{name} lives on {support} only, and not on all of {where}.{advice}")


def _has_its_points(leaf: Component, domain: Domain) -> bool:
    assert domain.reference is not None
    nodes = leaf.home.element.on(domain.setting.cells[0]).basis.points
    return bool((abs(domain.reference[..., None, :] - nodes).max(axis=-1) < 1e-12).any(axis=-1).all())


def _facets(topology: Topology, domain: Domain, side: int, cells: Array) -> Array:
    shape, kind = domain.setting.cells[side], domain.setting.facet
    assert kind is not None
    numbers, table = shape.facet_shapes[kind], topology.entities_in(shape, topology.dim - 1)
    found = [
        table[cells[start:stop], numbers[placement[side] % len(numbers)]] for start, stop, placement in domain.runs
    ]
    return np.concatenate(found)
