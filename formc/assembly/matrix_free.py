"""A bilinear form as a linear operator, without its matrix."""

from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from formc.arrays import Array
from formc.assembly.assembler import assembler_of
from formc.assembly.constraints import Conditions, Constraints
from formc.errors import FormError
from formc.language.data import Data
from formc.language.fields import Field
from formc.language.forms import Form
from formc.language.transforms import action, adjoint


class FormOperator(LinearOperator):  # type: ignore[misc]
    def __init__(self, a: Form, data: Data, bcs: Conditions) -> None:
        assert a.test and a.trial
        self._argument = Field(a.trial.space, a.trial.names[0])
        self._action = assembler_of(action(a, self._argument), data)
        super().__init__(self._action.dtype(data), (a.test.space.num_dofs, a.trial.space.num_dofs))
        self._form, self._data, self._constraints = a, data, Constraints(bcs, a.trial.space)
        if self._constraints.bcs and a.test.space != a.trial.space:
            raise FormError("An operator with conditions needs the same space for the trial and the test function.")
        self._held = self._constraints.held

    @property
    def source(self) -> str:
        """The generated module that applies the form."""
        return self._action.compiled.source

    def diagonal(self) -> Array:
        """The diagonal of the matrix, for a Jacobi preconditioner."""
        assembler = assembler_of(self._form, self._data)
        if assembler.spaces[0] != assembler.spaces[1]:
            raise FormError("An operator has a diagonal only if its trial and test spaces are the same.")
        if self._held.oblique is not None:  # That mixes the entries of a node.
            return np.asarray(self._constraints.eliminate(assembler.matrix(self._data)).diagonal())
        return np.where(self._held.fixed, 1, assembler.vector(self._data, diagonal=True))

    def _matvec(self, vector: Array) -> Array:
        vector = np.ravel(vector)
        if np.iscomplexobj(vector):
            return self._matvec(vector.real) + 1j * self._matvec(vector.imag)
        self._argument.values[:] = vector - self._held.part(vector)
        result = self._action.vector(self._data)
        return self._held.merged(vector, result) if self._constraints.bcs else result

    @cached_property
    def _transposed(self) -> "FormOperator":
        return FormOperator(adjoint(self._form), self._data, self._constraints.bcs)

    def _adjoint(self) -> LinearOperator:
        return super()._adjoint() if self.dtype.kind == "c" else self._transposed

    def _rmatvec(self, vector: Array) -> Array:
        return np.asarray(self._transposed.matvec(np.ravel(vector).conj()).conj())
