"""Interpolation: applying an element's own degrees of freedom to an expression."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from formc.arrays import Array, chunks, promoted
from formc.assembly.domains import in_cells, sides_in
from formc.assembly.sampling import Sampler, Value, as_expression
from formc.elements.cells import Cell
from formc.errors import FormError
from formc.language.data import Data, Params
from formc.language.expressions import shaped
from formc.language.fields import Field
from formc.mesh.callables import Pointwise
from formc.spaces.space import FunctionSpace, Space, Subspace, as_space

# A shape, cells of its block, local dofs, and the facet that those are on.
Group = tuple[Cell, Array, Array, int | None]


def samples_inside(space: FunctionSpace) -> bool:
    """Whether a point on a cell's boundary takes its value from within the cell, where the data may jump."""
    return space.element.continuity == "none" and space.family not in ("CR", "Quadrature")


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
        return dofmap.dofs[shape].take(cells, axis=0).take(local, axis=1), values

    def groups(self) -> Iterator[Group]:
        """Some that hold all the dofs."""
        space, topology = self.space, self.space.mesh.topology
        if space.support and space.on_facets and space.family != "R":
            sides = sides_in(space.mesh, space.support.members, self.sampler.preferred)
            for shape, facet, cells in topology.by_entity(topology.dim - 1, sides):
                yield shape, cells, space.element.on(shape).closure_dofs(topology.dim - 1, facet), facet
            return
        for shape in topology.blocks:
            element, cells = space.element.on(shape), space.cells_in(shape)
            for span in chunks(len(cells), len(element.basis.points)):
                yield shape, cells[span], np.arange(element.size), None


def interpolate(expr: Value, V: Space | Subspace, params: Params = None, *, name: str | None = None) -> Field:
    """The Field whose dofs (point values or moments) are those of `expr`.

    `expr` is a number, an expression, a Field (also of another mesh) or a vectorized callable. For a
    mixed space, give one per part, or a vector of all the components.

    >>> w = fc.interpolate(x, V)
    >>> bool((w.values == mesh.points[:, 0]).all())
    True
    """
    space, data = as_space(V), Data.of(params)
    if len(space.parts) == 1:
        values = _dofs_of(expr, space.parts[0], data)
    else:
        pieces = zip(space.parts, split_value(expr, space))
        values = np.concatenate([_dofs_of(value, part, data.plus(functions)) for part, (value, functions) in pieces])
    field = Field(space, name, values.dtype)
    field.values[:] = values
    return field


def _dofs_of(value: Value, space: FunctionSpace, data: Data) -> Array:
    interpolant, first, found = Interpolant(value, space), None, np.zeros((space.dofmap.size, space.copies))
    for group in interpolant.groups():
        dofs, values = interpolant(data, *group)
        found = promoted(found, values)
        for copy in range(space.copies):
            found[:, copy][dofs.ravel()] = values[:, :, copy].ravel()
        first = values[0] if first is None else first
        if space.family == "R" and not np.allclose(values, first, rtol=1e-12, atol=0):
            raise FormError("Only a constant can be interpolated in an R space. For a mean value, use project.")
    return found.ravel()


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
