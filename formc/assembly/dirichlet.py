"""One Dirichlet condition: the dofs that it is about, and its values there."""

from __future__ import annotations

import numpy as np

from formc.arrays import Array, promoted
from formc.assembly.directions import Rows, rows_of
from formc.assembly.entities import Where, groups_of
from formc.assembly.interpolation import Interpolant
from formc.assembly.sampling import Value
from formc.elements.cells import Cell
from formc.errors import FormError
from formc.language.data import Data
from formc.language.expressions import shape_of, tensor
from formc.language.geometry import FacetNormal
from formc.language.leaves import axis_of, is_symbol
from formc.language.operators import dot
from formc.language.printing import quote
from formc.language.slots import OpenData
from formc.language.walks import nodes
from formc.mesh.regions import is_callable
from formc.spaces.space import FunctionSpace, Space, Subspace


class DirichletBC:
    """An essential condition on a space, a part `W.sub(0)` or a component `W.sub(0).sub(1)`.

    `value` is anything that `interpolate` takes, and may hold parameters, `t` and the normal. RT and BDM
    take its normal part (or a scalar outward flux), and N1curl its tangential part. `where` is a region:
    the whole boundary by default, `sp.Eq(x, 0) & sp.Eq(y, 0)` for a single vertex, and a cell tag or
    `dx(region)` for cells. Where conditions overlap, the later one holds.

    With a vector `along`, only `dot(u, along)` is prescribed. `along=FacetNormal(mesh)` and the value 0 is slip.

    >>> len(fc.DirichletBC(V, x * y, ["left", "top"]).dofs)
    9
    """

    def __init__(
        self, space: Space | Subspace, value: Value, where: Where = None, *, along: Value | None = None
    ) -> None:
        if not isinstance(space, FunctionSpace | Subspace):
            advice = " Say which part it is for, as in W.sub(0)." if isinstance(space, Space) else ""
            raise FormError(f"A DirichletBC needs a FunctionSpace or a part of one first, not {space!r}.{advice}")
        if isinstance(value, str):
            raise FormError(f"A DirichletBC takes the value and then the region, as in DirichletBC(V, 0, {value!r}).")
        self.space, self.value, self.where, self.along = space, value, where, along
        self.view = space if isinstance(space, Subspace) else Subspace(space, 0)
        plain = self.view.collapse()
        if plain.element.mapping == "contravariant" and not is_callable(value) and not shape_of(tensor(value)):
            value = tensor(value) * FacetNormal(plain.mesh)
        self._direction = None if along is None else _direction(along, plain)
        if self._direction and not is_callable(value) and shape_of(tensor(value)) == plain.shape:
            value = dot(value, self._direction.sampler.expressions)
        self._interpolant = Interpolant(value, plain.reshaped(()) if self._direction else plain)
        self.groups = groups_of(plain, where, self._interpolant.sampler.preferred)

    @property
    def dofs(self) -> Array:
        """The dofs that the condition fixes, as numbers in the whole space. With `along`, all those of its nodes."""
        tables, found = self._interpolant.space.dofmap.dofs, [np.zeros(0, dtype=int)]
        for shape, cells, local, _ in self.groups:
            found.append(tables[shape][cells[:, None], local][self._exist(shape, cells, local)])
        return self.numbers(np.unique(np.concatenate(found))).ravel()

    def _exist(self, shape: Cell, cells: Array, local: Array) -> Array:
        """Flags [cell, local dof]. A space on facets lacks some of a cell's dofs."""
        space = self._interpolant.space
        if not space.on_facets:
            return np.ones((len(cells), len(local)), dtype=bool)
        return np.asarray(space.dofmap.signs[shape][cells[:, None], local] != 0)

    def numbers(self, nodes: Array) -> Array:
        """[node, copy] in the whole space."""
        span, copies = self.view.span, self.view.collapse().copies
        own = nodes[:, None].astype(np.int64) * copies + np.arange(copies)
        return np.asarray(span.start + (span.step or 1) * own)

    def written(self, values: Array, data: Data) -> Array:
        """The values with the condition's own put in. They may have become complex."""
        for shape, cells, local, facet in self.groups:
            dofs, own = self._interpolant(data, shape, cells, local, facet)
            exist = self._exist(shape, cells, local)
            values = promoted(values, own)
            values[self.numbers(dofs[exist])] = own[exist]
        return values

    def rows(self) -> Rows:
        assert self._direction
        return rows_of(self._direction, self.groups)

    def row_values(self, data: Data) -> Array:
        return np.concatenate([self._interpolant(data, *group)[1].ravel() for group in self.groups])

    def __repr__(self) -> str:
        along = "" if self.along is None else f", along={quote(self.along, 60)}"
        where = "" if self.where is None else f", {self.where!r}"
        return f"DirichletBC({self.space}, {self.value}{where}{along})"


def _direction(along: Value, space: FunctionSpace) -> Interpolant:
    space.mesh.ranks.require_one_process("along")
    if len(space.shape) != 1 or space.element.mapping != "identity" or space.on_facets:
        normal = "" if space.element.mapping == "identity" else f" {space.family} holds one direction by itself."
        raise FormError(
            f"`along` is for vectors of a scalar family on cells, such as P with a shape, not {space}.{normal}"
        )
    direction = Interpolant(along, space)
    own = list(nodes(*direction.sampler.expressions))
    if direction.functions or any(isinstance(n, OpenData) or (is_symbol(n) and axis_of(n) is None) for n in own):
        raise FormError(
            f"`along` may hold coordinates, normals and Fields, but no parameters or callables: {quote(along)}."
        )
    return direction
