"""A bilinear form with its conditions as a square system, in which each free unknown has the row of its own number."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from formc.algebra.matrix import Matrix, restricted
from formc.algebra.sharing import AssembledMatrix, AssembledVector, sharing_of
from formc.arrays import Array
from formc.assembly.assembler import matrix_of, vector_of
from formc.assembly.condensation import Condensation
from formc.assembly.constraints import Conditions, Constraints, listed
from formc.errors import FormError
from formc.language.data import Data, Params
from formc.language.forms import Form, as_form
from formc.spaces.space import Space


def spaces_of(a: Form) -> tuple[Space, Space]:
    """Those of the test and of the trial function."""
    if not (as_form(a).test and a.trial):
        lacking = "trial" if a.test else "test"
        hint = " For a nonlinear form in a Field w, pass unknown=w." if a.test else ""
        raise FormError(f"The left side must be a bilinear form, and it lacks a {lacking} function.{hint}")
    return a.arguments[0].space, a.arguments[1].space


def right_side(a: Form, L: Form | int) -> Form:
    L = Form([], a.arguments[:1], a.mesh) + L
    if L.trial:
        raise FormError("The right side holds the trial function. Move that term to the left, or solve F == 0.")
    return L


class System:
    """A condition removes unknowns. It removes equations too, if the test function has that space or that part.

    Where the two spaces differ, the remaining equations are moved to the rows of the free unknowns, in their order.
    """

    def __init__(self, test: Space, trial: Space, bcs: Conditions, condense: bool = False) -> None:
        bcs = listed(bcs)
        on_the_test = [bc for bc in bcs if bc.view.whole == test and test != trial]
        self.space, self.constraints = trial, Constraints([bc for bc in bcs if bc not in on_the_test], trial)
        self._move: sparse.csr_array | None = None
        if test == trial:
            return
        if bcs:
            trial.mesh.ranks.require_one_process("A condition with different test and trial spaces")
            if condense or any(bc.along is not None for bc in bcs):
                raise FormError("`along` and `condense` need the same space for the trial and the test function.")
        rows, free = self._equations(test, Constraints(on_the_test, test)), self.constraints.free
        if not trial.mesh.ranks.every(len(rows) == len(free)):
            raise FormError(
                f"There are {len(rows)} equations for {len(free)} unknowns. Take the test function from the space of "
                "the trial function, or remove the difference by conditions on the larger space."
            )
        if bcs:
            self._move = sparse.csr_array((np.ones(len(free)), (free, rows)), (trial.num_dofs, test.num_dofs))

    def _equations(self, test: Space, own: Constraints) -> Array:
        """The test functions that are left by their `own` conditions, and by those of the parts that are shared."""
        if own.bcs and own.values(Data.of(None)).any():
            raise FormError("A condition on the test function's space only removes equations. Give it the value 0.")
        removed, trial = own.fixed.copy(), self.space
        for k in range(min(len(test.parts), len(trial.parts))):
            if test.parts[k] == trial.parts[k]:
                removed[slice(*test.offsets[k : k + 2])] |= self.constraints.fixed[slice(*trial.offsets[k : k + 2])]
        return np.flatnonzero(~removed)

    def placed(self, values: Array) -> Array:
        """A value for each test function, in the rows of the system."""
        return values if self._move is None else np.asarray(self._move @ values)

    def vector(self, form: Form, data: Data) -> Array:
        return self.placed(vector_of(form, data))

    def matrix(self, form: Form, data: Data) -> Matrix:
        A = matrix_of(form, data)
        return A if self._move is None else Matrix(sparse.csr_array(self._move @ A.local).sorted_indices(), A.sharing)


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
    system, data = System(*spaces_of(a), bcs, condense), Data.of(params)
    constraints, rows = system.constraints, sharing_of(a.arguments[0].space)
    A, values = system.matrix(a, data).local, constraints.values(data)
    b = system.vector(right_side(a, L), data) - A @ values
    A, b = constraints.eliminate(A), constraints.held.merged(values, b)
    if condense:
        condensation = Condensation(restricted(A, constraints.free), system.space, constraints.free)
        return condensation.matrix, condensation.load(b[constraints.free])
    return rows.as_matrix(constraints.sharing, lambda _: A, diagonal=bool(constraints.bcs)), rows.as_vector(b)
