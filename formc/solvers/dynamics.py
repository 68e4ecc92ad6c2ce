"""A time-dependent form as a function G(t, u, u', u'') of vectors, with its derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from formc.algebra.matrix import Matrix
from formc.algebra.sharing import sharing_of
from formc.arrays import Array
from formc.assembly.assembler import assembler_of, matrix_of, vector_of
from formc.assembly.constraints import Conditions, constraints_of, spaces_of_system
from formc.assembly.kept import Assembled, Kept
from formc.errors import FormError
from formc.language.data import Data, Params
from formc.language.fields import Field, new_field
from formc.language.forms import Equation, Form, as_form
from formc.language.leaves import TIME
from formc.language.printing import quote
from formc.language.transforms import derivative, filled
from formc.solvers.states import holds, in_states, switches_on, with_lumped_mass

State: TypeAlias = Sequence[Array | float]  # The unknown, and its time derivatives.


class Dynamics:
    """`states` are the Fields for u, u' and u'' in the linear form `G`, and `jacobians` its derivatives by them."""

    def __init__(
        self, F: Form | Equation, bcs: Conditions, params: Params, unknown: Field | None, lumped: bool
    ) -> None:
        data = Data.of(params)
        if TIME in data.parameters:
            raise FormError("`params` must not give t here: time is what is being stepped. It begins at t_start.")
        if unknown is not None and not isinstance(unknown, Field):
            raise FormError(f"`unknown` must be a Field, not {quote(unknown)}.")
        self.params, self._definitions = params, data.definitions
        self._written = F.residual if isinstance(F, Equation) else as_form(F)
        self._filled = F = filled(self._written, self._definitions)
        if not F.test or (not F.trial and unknown is None):
            raise FormError("The form needs a test function, and a trial function or a Field passed as `unknown`.")
        sought = F.arguments[1] if unknown is None else unknown
        self.space, self.names, self.sharing = sought.space, sought.names, sharing_of(sought.space)

        states = [self.new_field(suffix) for suffix in ("", "_t", "_tt")]
        unknowns = [function for function in (unknown, F.trial and F.trial.whole) if function is not None]
        form = in_states(F, unknowns, states)
        self.order = max((d for d in (1, 2) if holds(form, states[d])), default=0)
        if not self.order:
            raise FormError("The form has no time derivative. Write u.diff(t), or solve a steady problem with solve.")
        self.states = states[: self.order + 1]
        self._use(with_lumped_mass(form, self.states[-1]) if lumped else form)
        self.marked = Form([term for term in self.G.integrals if term.explicit], [F.test], F.mesh)

        spaces_of_system(self.jacobians[0], 0)
        self.constraints = constraints_of(self.jacobians[self.order], bcs)
        # A part whose equation has no time derivative is a constraint, like the continuity equation. Which equations
        # hold one, and which unknowns have one, is usually the same. Stabilisation makes the two differ.
        self.evolves, self.has_rate = self._in_the_mass(axis=0), self._in_the_mass(axis=1)
        self.all_evolve = self.sharing.every(self.evolves)
        self.is_constrained = not self.sharing.every(self.evolves & self.has_rate)

    def _use(self, G: Form) -> None:
        self.G, self.jacobians = G, [derivative(G, state) for state in self.states]
        self.is_linear = not any(holds(jacobian, state) for jacobian in self.jacobians for state in self.states)
        self.is_affine = self.is_linear and not any(switches_on(G, state) for state in self.states)
        self._matrices = [Kept(jacobian, matrix_of, capacity=4) for jacobian in self.jacobians]
        self._load = Kept(G, vector_of)

    def _in_the_mass(self, axis: int) -> Array:
        """For each dof, whether its part has rows (axis 0) or columns in the matrix of the highest derivative."""
        couplings = assembler_of(self.jacobians[self.order], self.data(0.0)).couplings
        present = [target[axis][0] for coupling in couplings for target in coupling.targets]
        return np.repeat(np.isin(np.arange(len(self.space.parts)), present), np.diff(self.space.offsets))

    def new_field(self, suffix: str = "") -> Field:
        return new_field(self.space, tuple(name + suffix for name in self.names))

    def set_marked_terms_apart(self) -> None:
        """From here on, G lacks the terms that are `marked` explicit."""
        if not self.marked.integrals or holds(self.marked, self.states[1]):
            raise FormError(
                "A semi-implicit scheme needs terms marked with explicit(...), and no time derivative in them."
            )
        self._use(Form([term for term in self.G.integrals if not term.explicit], self.G.arguments, self.G.mesh))

    def data(self, time: float) -> Data:
        data = Data.of(self.params)
        if data.definitions != self._definitions:
            if filled(self._written, data.definitions).integrals != self._filled.integrals:
                raise FormError(
                    "Open data in `params` were replaced during the run, but the form was compiled with the old ones. "
                    "Change a number or the values of a Field instead, or call evolve again from here."
                )
            self._definitions = data.definitions
        return data.at(time)

    def boundary(self, time: float) -> Array:
        return self.constraints.values(self.data(time))

    def _move_to(self, state: State) -> None:
        for field, values in zip(self.states, state):
            field.values[:] = values

    def value(self, form: Form, time: float, state: State) -> Array:
        self._move_to(state)
        return vector_of(form, self.data(time))

    def jacobian(self, order: int, time: float, state: State) -> Assembled[Matrix]:
        """The derivative of G by a time derivative."""
        self._move_to(state)
        return self._matrices[order].at(self.data(time))

    def value_by_matrices(self, time: float, state: list[Array]) -> Array:
        """An affine G from its derivatives and its value at rest, which need no assembly while they are constant."""
        self._move_to([0.0] * len(state))
        data = self.data(time)
        images = (kept.at(data).value @ values for kept, values in zip(self._matrices, state))
        return sum(images, self._load.at(data).value)

    def varies_in_time(self, order: int) -> bool:
        parameters = assembler_of(self.jacobians[order], self.data(0.0)).checked.parameters
        return any(symbol.name == TIME for symbol in parameters)
