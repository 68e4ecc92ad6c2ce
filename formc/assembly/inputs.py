"""What a generated kernel is passed: coordinates, dofs, tables, parameters and callables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from formc.arrays import Array
from formc.assembly.calls import for_kernels
from formc.assembly.delegates import callables_for
from formc.assembly.domains import Domain, Placement
from formc.assembly.jacobians import kept_jacobians
from formc.compiler.check import Checked
from formc.compiler.driver import CompiledKernel
from formc.elements.element import Element
from formc.errors import FormError
from formc.language.data import Data
from formc.mesh.mesh import Mesh

Source = Callable[[slice, Placement], object]


def bound(kernel: CompiledKernel, domain: Domain, data: Data) -> Callable[[slice, Placement], list[Array]]:
    """The kernel with all its inputs found, as a function of a span of the domain."""
    delegates = callables_for(kernel.delegated)
    sources = []
    for kind, *details in kernel.loaded.inputs:
        if kind == "data" and details[0] in delegates:
            sources.append(_always(delegates[details[0]]))
        else:
            sources.append(_source(kind, details, kernel.checked, domain, data))
    function, steps = kernel.loaded.function, kernel.loaded.steps
    if steps and (jacobians := kept_jacobians(steps, kernel.checked.mesh, domain)) is not None:
        function, sources[0] = steps.integral, lambda span, _: jacobians[:, span]
    return lambda span, placement: function(*[source(span, placement) for source in sources])


def _always(value: object) -> Source:
    return lambda *_: value


def _source(kind: str, details: Sequence[Any], checked: Checked, domain: Domain, data: Data) -> Source:
    mesh = checked.mesh
    if kind == "nodes":
        return lambda span, _: mesh.geometry.coordinates(domain.select(mesh.geometry.nodes, details[0], span))
    if kind == "orientation":
        return lambda span, _: domain.select(mesh.orientations, details[0], span)
    if kind == "facet":
        return lambda _, placement: placement[details[0]]
    if kind == "field":
        return _field(checked, domain, *details)
    if kind == "table":
        return _table(checked.elements[details[0]].on(domain.setting.cells[0]), domain, *details[1:])
    if kind == "position":
        return _position(mesh, domain)
    value = data.number(checked.parameters[details[0]]) if kind == "parameter" else for_kernels(data, checked, *details)
    return _always(value)


def _field(checked: Checked, domain: Domain, number: int, part: int, side: int) -> Source:
    function = checked.fields[number]
    space, (start, stop) = function.space.parts[part], function.space.offsets[part : part + 2]
    values, dofmap = function.values[start:stop], space.dofmap
    if not np.isfinite(values).all():
        raise FormError(f"The Field {function.names[part]!r} holds values that are not finite (NaN or infinity).")
    if space.copies > 1:
        values = np.ascontiguousarray(values.reshape(-1, space.copies).T)

    def gather(span: slice, placement: Placement) -> Array:
        local = values.take(domain.select(dofmap.dofs, side, span).T, axis=-1, mode="wrap")
        return local * domain.select(dofmap.signs, side, span).T if dofmap.signs else local

    return gather


def _table(element: Element, domain: Domain, derivative: tuple[int, ...], component: int) -> Source:
    reference = domain.reference
    assert reference is not None

    def facet(placement: Placement) -> int | None:
        return element.cell.facet_shapes[domain.setting.facet][placement[0]] if domain.setting.facet else None

    if reference.ndim == 3:
        return lambda span, at: element.tabulate(reference[0, span], derivative, facet(at))[:, :, component].T[None]

    @lru_cache
    def shared(placement: Placement) -> Array:
        return np.ascontiguousarray(element.tabulate(reference, derivative, facet(placement))[:, :, component])

    return lambda _, placement: shared(placement)


def _position(mesh: Mesh, domain: Domain) -> Source:
    position, reference = domain.position, domain.reference
    if position is not None:
        return lambda span, _: position[:, :, span]
    assert reference is not None
    basis = mesh.geometry.element.on(domain.setting.cells[0]).tabulate(reference)[:, :, 0]
    nearest = basis.argmax(axis=1)
    is_node = abs(basis - np.eye(basis.shape[1])[nearest]).max(axis=1) < 1e-15
    around = {node: np.flatnonzero((nearest == node) & ~is_node) for node in np.unique(nearest[~is_node])}

    def place(span: slice, placement: Placement) -> Array:
        # Measured from the nearest node, a point on the line y = 1 has y = 1 to the last bit.
        nodes = mesh.geometry.coordinates(domain.select(mesh.geometry.nodes, 0, span))
        points: Array = nodes.take(nearest, axis=1)
        for node, which in around.items():
            points[:, which] += basis[which] @ (nodes - nodes[:, node, None])
        return points

    return place
