"""A bilinear form as a linear operator, without its matrix."""

from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from formc.arrays import Array
from formc.assembly.assembler import assembler_of
from formc.assembly.constraints import Conditions, constraints_of
from formc.errors import FormError
from formc.language.data import Data
from formc.language.fields import Field
from formc.language.forms import Form
from formc.language.transforms import action, adjoint


class FormOperator(LinearOperator):  # type: ignore[misc]
    def __init__(self, a: Form, data: Data, bcs: Conditions) -> None:
        assert a.test and a.trial
        super().__init__(np.dtype(float), (a.test.space.num_dofs, a.trial.space.num_dofs))
        self._form, self._data, self._constraints = a, data, constraints_of(a, bcs)
        self._fixed = np.flatnonzero(self._constraints.fixed)
        self._argument = Field(a.trial.space, a.trial.names[0])
        self._action = assembler_of(action(a, self._argument), data)

    @property
    def source(self) -> str:
        """The generated module that applies the form."""
        return self._action.compiled.source

    def diagonal(self) -> Array:
        """The diagonal of the matrix, for a Jacobi preconditioner."""
        assembler = assembler_of(self._form, self._data)
        if assembler.spaces[0] != assembler.spaces[1]:
            raise FormError("An operator has a diagonal only if its trial and test spaces are the same.")
        diagonal = assembler.vector(self._data, diagonal=True)
        diagonal[self._fixed] = 1
        return diagonal

    def _matvec(self, vector: Array) -> Array:
        vector = np.ravel(vector)
        if np.iscomplexobj(vector):
            return self._matvec(vector.real) + 1j * self._matvec(vector.imag)
        self._argument.values[:] = vector
        self._argument.values[self._fixed] = 0
        result = self._action.vector(self._data)
        result[self._fixed] = vector[self._fixed]
        return result

    @cached_property
    def _transposed(self) -> "FormOperator":
        return FormOperator(adjoint(self._form), self._data, self._constraints.bcs)

    def _adjoint(self) -> "FormOperator":
        return self._transposed

    def _rmatvec(self, vector: Array) -> Array:
        return np.asarray(self._transposed.matvec(np.ravel(vector)))
