"""A time-dependent form as a function G(t, u, u', u'') of vectors, with its derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from formc.algebra.matrix import Matrix
from formc.algebra.sharing import sharing_of
from formc.arrays import Array
from formc.assembly.assembler import assembler_of
from formc.assembly.constraints import Conditions
from formc.assembly.kept import Assembled, Kept
from formc.assembly.systems import System
from formc.errors import FormError
from formc.language.data import Data, Params
from formc.language.fields import Field, new_field
from formc.language.forms import Equation, Form, as_form
from formc.language.leaves import TIME
from formc.language.printing import quote
from formc.language.transforms import NoComplexDerivative, derivative, filled, refuse_nonlinear_trial
from formc.solvers.states import at_the_nodes, holds, in_states, switches_on, with_lumped_mass, without_storage
from formc.spaces.space import Space

State: TypeAlias = Sequence[Array | float]  # The unknown, and its time derivatives.


class Piece:
    """A linear form in the Fields for u, u' and u'', with its derivatives by them."""

    def __init__(self, form: Form, states: list[Field], data: Callable[[float], Data], square: System) -> None:
        self.form, self._states, self._data, self._square = form, states, data, square
        self._matrices: dict[int, Kept[Matrix]] = {}
        self._load = Kept(form, square.vector)

    def derivative(self, order: int) -> Kept[Matrix]:
        """By a time derivative. It is found only if it is needed, since a complex form may have none."""
        if order not in self._matrices:
            self._matrices[order] = Kept(derivative(self.form, self._states[order]), self._square.matrix, capacity=4)
        return self._matrices[order]

    @cached_property
    def is_linear(self) -> bool:
        try:
            jacobians = [self.derivative(order).form for order in range(len(self._states))]
        except NoComplexDerivative:
            return False
        return not any(holds(jacobian, state) for jacobian in jacobians for state in self._states)

    @cached_property
    def is_affine(self) -> bool:
        return self.is_linear and not any(switches_on(self.form, state) for state in self._states)

    def _at(self, time: float, state: State) -> Data:
        for field, values in zip(self._states, state):
            field.values[:] = values
        return self._data(time)

    def value(self, time: float, state: State) -> Array:
        return self._square.vector(self.form, self._at(time, state))

    def jacobian(self, order: int, time: float, state: State) -> Assembled[Matrix]:
        """The derivative by a time derivative."""
        return self.derivative(order).at(self._at(time, state))

    def value_by_matrices(self, time: float, state: list[Array]) -> Array:
        """An affine form from its derivatives and its value at rest, which need no assembly while they are constant."""
        data = self._at(time, [0.0] * len(state))
        total = self._load.at(data).value
        for order, values in enumerate(state[: len(self._states)]):
            total = total + self.derivative(order).at(data).value @ values
        return total

    def varies_in_time(self, order: int) -> bool:
        parameters = assembler_of(self.derivative(order).form, self._data(0.0)).checked.parameters
        return any(symbol.name == TIME for symbol in parameters)

    def blocks(self, order: int) -> set[tuple[int, int]]:
        """The pairs of parts, of an equation and of an unknown, that a derivative couples."""
        couplings = assembler_of(self.derivative(order).form, self._data(0.0)).couplings
        return {(target[0][0], target[1][0]) for coupling in couplings for target in coupling.targets}


class Dynamics:
    """`G` is the whole form, by the chain rule. It is also `rest` plus the time derivative of what is `stored`."""

    def __init__(
        self,
        F: Form | Equation,
        bcs: Conditions,
        params: Params,
        unknown: Field | None,
        lumped: bool,
        is_complex: bool = False,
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

        if is_complex and unknown is not None:
            unknown.require_complex("its equation, a condition or its initial value is complex")
        self.dtype = complex if is_complex or (unknown is not None and unknown.function.is_complex) else float
        if self.dtype is complex and F.trial:
            refuse_nonlinear_trial(F)
        states = [self.new_field(suffix) for suffix in ("", "_t", "_tt")]
        unknowns = [function for function in (unknown, F.trial and F.trial.whole) if function is not None]
        form = in_states(F, unknowns, states)
        self.order = max((d for d in (1, 2) if holds(form, states[d])), default=0)
        if not self.order:
            raise FormError("The form has no time derivative. Write u.diff(t), or solve a steady problem with solve.")
        self.is_damped = self.order == 2 and holds(form, states[1])
        self._square = System(F.test.space, self.space, bcs)
        self.constraints = self._square.constraints
        self.states = states[: self.order + 1]
        self.G = self.rest = self._piece(with_lumped_mass(form, self.states[-1]) if lumped else form)
        self.stored: Piece | None = None
        rest, stored = without_storage(self._written, unknowns, self._definitions)
        if stored.integrals and self.order == 1:
            rest, stored = in_states(rest, unknowns, states), in_states(stored, unknowns, states)
            self.rest = self._piece(with_lumped_mass(rest, states[1]) if lumped else rest)
            stored = at_the_nodes(stored, states[0]) if lumped else stored
            self.stored = Piece(stored, states[:1], self.data, self._square)
        self.marked = Form([term for term in self.G.form.integrals if term.explicit], [F.test], F.mesh)

        # A part whose equation has no time derivative is a constraint, like the continuity equation. Which equations
        # hold one, and which unknowns have one, is usually the same. Stabilisation makes the two differ.
        self._mass = self.G.blocks(self.order)
        is_steady = ~_dofs_of(F.test.space, {row for row, _ in self._mass})
        self.evolves: Array = self._square.placed(is_steady) == 0
        self.has_rate = _dofs_of(self.space, {column for _, column in self._mass})
        self.lacks_rate = ~self.has_rate
        self.all_evolve = self.sharing.every(self.evolves)
        self.is_constrained = not self.sharing.every(self.evolves & self.has_rate)

    def _piece(self, form: Form) -> Piece:
        return Piece(form, self.states, self.data, self._square)

    @cached_property
    def multipliers(self) -> Array:
        """The dofs that have no time derivative and stand in no constraint, like the pressure of a flow."""
        evolving = {row for row, _ in self._mass}
        in_a_constraint = _dofs_of(self.space, {column for row, column in self.G.blocks(0) if row not in evolving})
        return np.asarray(self.lacks_rate & ~in_a_constraint)

    @cached_property
    def mass_varies(self) -> bool:
        """Whether the factor of the highest time derivative depends on time or on the state, outside what is stored."""
        if not holds(self.rest.form, self.states[-1]):
            return False
        mass = self.rest.derivative(self.order).form
        return self.rest.varies_in_time(self.order) or any(holds(mass, state) for state in self.states)

    def new_field(self, suffix: str = "") -> Field:
        return new_field(self.space, tuple(name + suffix for name in self.names), dtype=self.dtype)

    def is_complex_at(self, time: float, u: Array) -> bool:
        """Whether a state, the conditions or the form are."""
        if u.dtype.kind == "c" or self.dtype is complex or self.boundary(time).dtype.kind == "c":
            return True
        self.states[0].values[:] = u
        return assembler_of(self.G.form, self.data(time)).dtype(self.data(time)).kind == "c"

    def set_marked_terms_apart(self) -> None:
        """From here on, G lacks the terms that are `marked` explicit."""
        if not self.marked.integrals or holds(self.marked, self.states[1]):
            raise FormError(
                "A semi-implicit scheme needs terms marked with explicit(...), and no time derivative in them."
            )

        def unmarked(piece: Piece) -> Piece:
            return self._piece(piece.form.derived(term for term in piece.form.integrals if not term.explicit))

        self.G = unmarked(self.G)
        self.rest = unmarked(self.rest) if self.stored else self.G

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

    def marked_value(self, time: float, u: Array) -> Array:
        self.states[0].values[:] = u
        return self._square.vector(self.marked, self.data(time))


def _dofs_of(space: Space, parts: set[int]) -> Array:
    return np.repeat(np.isin(np.arange(len(space.parts)), list(parts)), np.diff(space.offsets))
