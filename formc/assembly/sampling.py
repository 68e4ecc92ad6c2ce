"""The values of expressions at points."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from math import prod
from typing import TypeAlias, cast

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from formc.arrays import Array, promoted, real_array
from formc.assembly.confinement import require_alive
from formc.assembly.domains import Domain, at_points
from formc.assembly.runner import run
from formc.compiler.driver import CompiledKernel, compile_values
from formc.elements.cells import Setting
from formc.errors import FormError, MeshError
from formc.language.data import Data, Definitions, Params, fill, refuse_hidden_slopes
from formc.language.expressions import mesh_of, shape_of, tensor
from formc.language.leaves import COORDINATES, TIME, Expr, ExprLike, Tensor, axis_of
from formc.language.printing import quote
from formc.language.supports import supports_in
from formc.language.walks import entries, nodes
from formc.memos import Recent
from formc.mesh.callables import Pointwise, call_at, takes_time
from formc.mesh.generators import grid
from formc.mesh.location import refuse_outside, search
from formc.mesh.mesh import Mesh
from formc.mesh.ordering import named_cell
from formc.mesh.regions import is_callable
from formc.spaces.support import common_cells

# What `interpolate` takes.
Value: TypeAlias = ExprLike | Pointwise | Sequence["Value"]


class Sampler:
    """Compiled expressions. The options are those of `compile_values`."""

    def __init__(self, expressions: list[Expr], mesh: Mesh, mapping: str = "identity", inside: bool = False) -> None:
        self.expressions, self.mesh, self.mapping, self.inside = expressions, mesh, mapping, inside
        self.supports = supports_in(*expressions)
        self.preferred = common_cells(self.supports)  # The cells in which it has values.
        self._kernels: dict[Setting, Recent[Definitions, CompiledKernel]] = defaultdict(Recent)

    def __call__(self, domain: Domain, data: Data) -> Array:
        """The values at the domain's reference points: [component, point, item]."""
        assert domain.reference is not None
        values = np.empty((len(self.expressions), len(domain.reference), domain.size))
        if self.mapping == "identity" and all(e.is_Number for e in self.expressions):
            values[:] = np.array(self.expressions, dtype=float)[:, None, None]  # Not worth a kernel per number.
            if np.isfinite(values).all():
                return values
        options = domain.setting, self.mapping, self.inside
        kernel = self._kernels[domain.setting].get(
            data.definitions, lambda: compile_values(self.expressions, self.mesh, data.definitions, *options)
        )
        require_alive(kernel.group, domain)
        with np.errstate(all="ignore"):
            for span, results in run(kernel, domain, data):
                for k, result in enumerate(results):
                    values = promoted(values, np.asarray(result))
                    values[k][:, span] = result
        return values

    def at(self, points: Array, cells: Array, reference: Array, data: Data) -> Array:
        """The values at points that have been located: [point, component]."""
        values = np.empty((len(points), len(self.expressions)))
        facets = next((support.facets for support in self.supports if support.facets is not None), None)
        for which, domain in at_points(self.mesh, points, cells, reference, facets):
            found = self(domain, data)[:, 0].T
            values = promoted(values, found)
            values[which] = found
        return values


def as_expression(
    value: Value, shape: tuple[int, ...], mesh: Mesh, label: str = "value"
) -> tuple[list[Expr], dict[str, Pointwise]]:
    """The components of a value that should have a shape on a mesh, and the open data that they need.

    Callables, and Fields of another mesh, become open data. Zero fits every shape.
    """
    arguments = list(COORDINATES[: mesh.geometry.dim])
    parts: list[Pointwise]
    if is_callable(value) and not isinstance(value, sp.MatrixBase):
        if takes_time(value):
            arguments.append(sp.Symbol(TIME))
        parts = [_component(value, k, shape) for k in range(prod(shape))] if shape else [value]
    elif (source := mesh_of(expression := tensor(value))) in (None, mesh):
        return _fitted(expression, shape), {}
    else:
        assert source is not None
        source.ranks.require_one_process("Moving a Field to another mesh")
        parts = [_elsewhere(entry) for entry in _fitted(expression, shape)]
    functions = {f"given {label} {k}": part for k, part in enumerate(parts)}
    return [sp.Function(name)(*arguments) for name in functions], functions


def _fitted(value: Tensor, shape: tuple[int, ...]) -> list[Expr]:
    if not shape_of(value) and value.is_zero:
        return [sp.S.Zero] * prod(shape)
    is_matrix = len(shape) == 2 and min(shape) > 1
    if len(entries(value)) != prod(shape) or (is_matrix and shape_of(value) != shape):
        hint = " Put an array of dofs in the values of a Field." if len(entries(value)) > max(9, prod(shape)) else ""
        raise FormError(f"{quote(value)} has shape {shape_of(value)}, but shape {shape} is needed here." + hint)
    return entries(value)


def _elsewhere(expression: Expr) -> Pointwise:
    return lambda x: evaluate(expression, x.T)


def _component(function: Pointwise, k: int, shape: tuple[int, ...]) -> Callable[[Array], ArrayLike]:
    def component(x: Array) -> ArrayLike:
        values = cast(Array, call_at(function, x, "time" if takes_time(function) else "coordinate"))  # Or lists.
        flat = [entry for row in values for entry in row] if len(shape) == 2 and len(values) == shape[0] else values
        if len(flat) != prod(shape):
            raise ValueError(f"it must return {prod(shape)} such arrays, one for each component")
        return cast(Array, flat[k])

    return component


def evaluate(
    expr: ExprLike, points: ArrayLike, params: Params = None, *, tolerance: float = 1e-8
) -> float | complex | Array:
    """The values of a Field, or of an expression in Fields, at points: one row each, or a single point.

    Where the expression is discontinuous, a point on a facet takes its value from either cell. A point may
    lie outside the mesh by `tolerance` times the size of a cell, as one on a true curved boundary does.

    >>> fc.evaluate(fc.interpolate(x + 2 * y, V), [[0.5, 0.25], [1, 1]]).round(12).tolist()
    [1.0, 3.0]
    """
    if not 0 <= tolerance <= 0.2:
        raise FormError(f"`tolerance` is a share of a cell's size, from 0 to 0.2, not {tolerance!r}.")
    data = Data.of(params)
    refuse_hidden_slopes(tensor(expr), data.definitions)
    value = fill(tensor(expr), data.definitions)
    mesh, points = mesh_of(value), real_array(points, "The points", FormError)
    # A plain expression in x alone takes a flat list as so many points.
    flat = mesh.geometry.dim == 1 if mesh else not any(map(axis_of, nodes(value)))
    points = points[..., None] if points.ndim < 2 and (flat or not points.ndim) else points
    dim = mesh.geometry.dim if mesh else points.shape[-1]
    if points.shape[-1:] != (dim,) or dim > 3:
        raise FormError(
            f"The points need {min(dim, 3)} coordinates each, one row per point; their shape is {points.shape}."
        )
    rows = points.reshape(-1, dim)
    if mesh is None:  # A plain expression needs no more than a box around the points.
        reach = abs(rows).max(initial=0) or 1.0
        mesh = grid([np.array([-reach, reach])] * dim, named_cell(["interval", "triangle", "tetrahedron"][dim - 1]))
    values = _at_points(Sampler(entries(value), mesh), rows, data, tolerance)
    values = values.reshape(points.shape[:-1] + shape_of(value))
    return values if values.ndim else cast(float | complex, values.item())


def _at_points(sampler: Sampler, points: Array, data: Data, tolerance: float) -> Array:
    """The values [point, component]. Each comes from the last rank that finds its point, and all ranks get them."""
    ranks = sampler.mesh.ranks
    if not all(np.array_equal(points, others) for others in ranks.gathered(points)):
        raise MeshError("On a distributed mesh, every rank must pass the same points to evaluate.")
    cells, reference = search(sampler.mesh, points, tolerance, sampler.preferred)
    finder = ranks.highest(np.where(cells >= 0, ranks.rank, -1))
    refuse_outside(points[finder < 0])
    values, mine = np.zeros((len(points), len(sampler.expressions))), finder == ranks.rank
    with ranks.together():
        found = sampler.at(points[mine], cells[mine], reference[mine], data)
        values = promoted(values, found)
        values[mine] = found
    return ranks.total(values)
