"""Dirichlet conditions, and their symmetric elimination from a linear system."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from formc.algebra.matrix import restricted
from formc.algebra.sharing import AssembledMatrix, AssembledVector, sharing_of
from formc.arrays import Array
from formc.assembly.assembler import assembler_of, vector_of
from formc.assembly.condensation import Condensation
from formc.assembly.entities import entities_of
from formc.assembly.interpolation import Interpolant
from formc.assembly.sampling import Value
from formc.elements.cells import Cell
from formc.errors import FormError
from formc.language.data import Data, Params
from formc.language.expressions import shape_of, tensor
from formc.language.fields import Field
from formc.language.forms import Form, as_form
from formc.language.geometry import FacetNormal
from formc.language.printing import quote
from formc.mesh.regions import Region, is_callable, pieces
from formc.spaces.space import FunctionSpace, Space, Subspace


class DirichletBC:
    """An essential condition on a space, a part `W.sub(0)` or a component `W.sub(0).sub(1)`.

    `value` is anything that `interpolate` takes, and may hold parameters, `t` and the normal. RT and BDM
    take its normal part (or a scalar outward flux), and N1curl its tangential part. `where` is a region:
    the whole boundary by default, and `sp.Eq(x, 0) & sp.Eq(y, 0)` for a single vertex. Where conditions
    overlap, the later one holds.

    >>> len(fc.DirichletBC(V, x * y, ["left", "top"]).dofs)
    9
    """

    def __init__(self, space: Space | Subspace, value: Value, where: Region = None) -> None:
        if not isinstance(space, FunctionSpace | Subspace):
            advice = " Say which part it is for, as in W.sub(0)." if isinstance(space, Space) else ""
            raise FormError(f"A DirichletBC needs a FunctionSpace or a part of one first, not {space!r}.{advice}")
        self.space, self.value, self.where = space, value, where
        self.view = space if isinstance(space, Subspace) else Subspace(space, 0)
        plain = self.view.collapse()
        element = plain.element
        if not element.has_dofs_on(*range(plain.mesh.dim)):
            raise FormError(
                f"A Dirichlet condition cannot be put on a discontinuous space ({element}): it has no dofs on the "
                "boundary. Impose the value weakly with ds terms (Nitsche's method); to fix a pressure, use zero_mean."
            )
        if isinstance(value, str):
            raise FormError(f"A DirichletBC takes the value and then the region, as in DirichletBC(V, 0, {value!r}).")
        for piece in pieces(where):
            if isinstance(piece, np.ndarray) and piece.ndim == 1 and len(plain.mesh.regions.search(piece, "interior")):
                raise FormError(
                    "An array in a DirichletBC holds facet numbers, not those of points or dofs, and this one names "
                    "interior facets. Give a condition such as sp.Eq(x, 0); or if they are meant, tag them first."
                )
        if element.mapping == "contravariant" and not is_callable(value) and not shape_of(tensor(value)):
            value = tensor(value) * FacetNormal(plain.mesh)

        # Groups of (a shape, cells of it, their local dofs, the local facet).
        self.groups: list[tuple[Cell, Array, Array, int | None]] = []
        found = entities_of(plain, where)
        on_facets = all(dim == plain.mesh.dim - 1 for dim, _ in found)
        for dim, slots in found:
            for shape, entity, cells in plain.mesh.topology.by_entity(dim, slots):
                if len(local := element.on(shape).closure_dofs(dim, entity)):
                    self.groups.append((shape, cells, local, entity if on_facets else None))
        if not self.groups and any(len(indices) for _, indices in found):
            raise FormError(f"{element} has no dofs at {where}.")
        self._interpolant = Interpolant(value, plain)

    @property
    def dofs(self) -> Array:
        """The dofs that the condition fixes, as numbers in the whole space."""
        table = self._interpolant.space.dofmap.dofs
        found = [self._numbers(table[shape][cells[:, None], local]) for shape, cells, local, _ in self.groups]
        return np.unique(np.concatenate([np.zeros(0, dtype=int), *(numbers.ravel() for numbers in found)]))

    def _numbers(self, dofs: Array) -> Array:
        span, copies = self.view.span, self._interpolant.space.copies
        return np.asarray(
            span.start + (span.step or 1) * (dofs[:, :, None].astype(np.int64) * copies + np.arange(copies))
        )

    def write(self, values: Array, data: Data) -> None:
        for group in self.groups:
            dofs, local = self._interpolant(data, *group)
            values[self._numbers(dofs)] = local

    def __repr__(self) -> str:
        return f"DirichletBC({self.space}, {self.value}{'' if self.where is None else f', {self.where!r}'})"


Conditions = DirichletBC | Iterable[DirichletBC] | None


class Constraints:
    """All the Dirichlet conditions on one space."""

    def __init__(self, bcs: Conditions, space: Space) -> None:
        listed = bcs if isinstance(bcs, Iterable) else [] if bcs is None else [bcs]
        self.bcs: list[DirichletBC] = list(listed)
        self.fixed = np.zeros(space.num_dofs, dtype=bool)
        for bc in self.bcs:
            if not isinstance(bc, DirichletBC):
                hint = " `params` comes after `bcs`: name it, as in params={...}." if isinstance(bcs, dict) else ""
                hint = " solve returns the solution, and takes no Field to fill." if isinstance(bcs, Field) else hint
                raise FormError(f"`bcs` must be a list of DirichletBC, not of {quote(bc)}.{hint}")
            if (whole := bc.view.whole) != space:
                advice = "Use W.sub(i) of the mixed space." if whole in space.parts else "Use the unknown's own space."
                other = " of another mesh" * (whole.mesh is not space.mesh)
                raise FormError(f"{bc} is on {whole}{other}, but the unknown is in {space}. {advice}")
            self.fixed[bc.dofs] = True
        # The owner decides: to a rank that holds a copy, the edge of its halo looks like a boundary.
        self.sharing = sharing_of(space)
        self.fixed = self.sharing.agreed(self.fixed) > 0
        self.free = np.flatnonzero(~self.fixed)

    def values(self, data: Data) -> Array:
        """The prescribed values, with zeros at the free dofs."""
        values = np.zeros(len(self.fixed))
        with self.sharing.ranks.together():
            for bc in self.bcs:
                bc.write(values, data)
        return self.sharing.agreed(values)

    def eliminate(self, A: sparse.csr_array) -> sparse.csr_array:
        """The matrix with the rows and columns of the identity at the fixed dofs."""
        if not self.bcs:
            return A
        keep = sparse.diags_array((~self.fixed).astype(float), format="csr")
        result = sparse.csr_array(keep @ A @ keep + sparse.diags_array(self.fixed.astype(float), format="csr"))
        result.sort_indices()
        return result


def spaces_of_system(a: Form, L: Form | int) -> tuple[Space, Form]:
    """Check that `a == L` is a square system. Returns the unknown's space, and L as a linear form."""
    if not (as_form(a).test and a.trial):
        lacking = "trial" if a.test else "test"
        hint = " For a nonlinear form in a Field w, pass unknown=w." if a.test else ""
        raise FormError(f"The left side must be a bilinear form, and it lacks a {lacking} function.{hint}")
    assert a.test and a.trial
    L = Form([], [a.test], a.mesh) + L
    if L.trial:
        raise FormError("The right side holds the trial function. Move that term to the left, or solve F == 0.")
    if a.test.space.num_dofs != a.trial.space.num_dofs:
        raise FormError(
            f"There are {a.test.space.num_dofs} equations for {a.trial.space.num_dofs} unknowns. Take the test "
            "function from the space of the trial function."
        )
    return a.trial.space, L


def constraints_of(a: Form, bcs: Conditions) -> Constraints:
    assert a.test and a.trial
    constraints = Constraints(bcs, a.trial.space)
    if constraints.bcs and a.test.space != a.trial.space:
        raise FormError("Dirichlet conditions need the same space for the trial and the test function.")
    return constraints


def assemble_system(
    a: Form, L: Form, bcs: Conditions = (), params: Params = None, *, condense: bool = False
) -> tuple[AssembledMatrix, AssembledVector]:
    """The matrix and the vector of `a == L`, with the conditions eliminated so that symmetry is kept.

    With `condense`, it is the smaller system of the free dofs that remain once those that belong to a
    single cell are eliminated.

    >>> A, b = fc.assemble_system(dot(grad(u), grad(v)) * dx, v * dx, [fc.DirichletBC(V, 1)])
    >>> A.shape, float(A[0, 0]), float(b[0])
    ((25, 25), 1.0, 1.0)
    """
    (space, L), constraints = spaces_of_system(a, L), constraints_of(a, bcs)
    data, rows = Data.of(params), sharing_of(a.arguments[0].space)
    A, values = assembler_of(a, data).matrix(data), constraints.values(data)
    b = vector_of(L, data) - A @ values
    if condense:
        condensation = Condensation(restricted(A, constraints.free), space, constraints.free)
        return condensation.matrix, condensation.load(b[constraints.free])
    A, b = constraints.eliminate(A), np.where(constraints.fixed, values, b)
    return rows.as_matrix(constraints.sharing, lambda _: A, diagonal=bool(constraints.bcs)), rows.as_vector(b)
