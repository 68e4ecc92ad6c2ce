"""Interpolation: applying an element's own degrees of freedom to an expression."""

from __future__ import annotations

import numpy as np

from formc.arrays import Array, spans
from formc.assembly.domains import in_cells
from formc.assembly.sampling import Sampler, Value, as_expression
from formc.elements.cells import Cell
from formc.errors import FormError
from formc.language.data import Data, Params
from formc.language.expressions import shaped
from formc.language.fields import Field
from formc.mesh.callables import Pointwise
from formc.spaces.space import FunctionSpace, Space, Subspace, as_space

_VALUES_AT_A_TIME = 1 << 21


def samples_inside(space: FunctionSpace) -> bool:
    """Whether a point on a cell's boundary takes its value from within the cell, where the data may jump."""
    return space.element.continuity == "none" and space.family != "CR"


class Interpolant:
    """The dofs that a value has in a plain space."""

    def __init__(self, value: Value, space: FunctionSpace) -> None:
        expressions, self.functions = as_expression(value, space.shape, space.mesh)
        self.space = space
        self.sampler = Sampler(expressions, space.mesh, space.element.mapping, samples_inside(space))

    def __call__(
        self, data: Data, shape: Cell, cells: Array, local: Array, facet: int | None = None
    ) -> tuple[Array, Array]:
        """The numbers [cell, dof] and the values [cell, dof, copy] of some local dofs of some cells of a block.

        If the dofs all lie on one `facet`, the value may hold the normal.
        """
        basis, dofmap = self.space.element.on(shape).basis, self.space.dofmap
        needed = np.flatnonzero(abs(basis.interpolation[local]).max(axis=(0, 1)) > 1e-13)
        weights = basis.interpolation[local][:, :, needed].reshape(len(local), -1)
        samples = self.sampler(in_cells(shape, cells, basis.points[needed], facet), data.plus(self.functions))
        values = (weights @ samples.reshape(self.space.copies, weights.shape[1], -1)).T
        if dofmap.signs:
            values = values * dofmap.signs[shape][cells[:, None], local, None]
        return dofmap.dofs[shape][cells[:, None], local], values


def interpolate(expr: Value, V: Space | Subspace, params: Params = None, *, name: str | None = None) -> Field:
    """The Field whose dofs (point values or moments) are those of `expr`.

    `expr` is a number, an expression, a Field (also of another mesh) or a vectorized callable. For a
    mixed space, give one per part, or a vector of all the components.

    >>> w = fc.interpolate(x, V)
    >>> bool((w.values == mesh.points[:, 0]).all())
    True
    """
    space, data = as_space(V), Data.of(params)
    field = Field(space, name)
    if len(space.parts) > 1:
        for piece, (value, functions) in zip(field.split(), split_value(expr, space)):
            piece.values = interpolate(value, piece.space, {**(params or {}), **functions}).values
        return field
    part = space.parts[0]
    interpolant, first = Interpolant(expr, part), None
    for shape, cells in space.mesh.blocks.items():
        element = part.element.on(shape)
        for span in spans(0, len(cells), _VALUES_AT_A_TIME // len(element.basis.points) + 1):
            dofs, values = interpolant(data, shape, np.arange(span.start, span.stop), np.arange(element.size))
            field.values.reshape(-1, part.copies)[dofs] = values
            first = values[0] if first is None else first
            if part.family == "R" and not np.allclose(values, first, rtol=1e-12, atol=0):
                raise FormError("Only a constant can be interpolated in an R space. For a mean value, use project.")
    return field


def split_value(value: Value, space: Space) -> list[tuple[Value, dict[str, Pointwise]]]:
    """A value for each part of a mixed space, with the open data that it needs."""
    if isinstance(value, tuple | list) and len(value) == len(space.parts):
        return [(entry, {}) for entry in value]
    components, functions = as_expression(value, space.shape, space.mesh)
    values: list[tuple[Value, dict[str, Pointwise]]] = []
    for part in space.parts:
        count = part.copies * part.element.value_size
        values.append((shaped(components[:count], part.shape), functions))
        components = components[count:]
    return values
