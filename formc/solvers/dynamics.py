"""A time-dependent form as a function G(t, u, u', u'') of vectors, and the equations that schemes make of it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from formc.arrays import Array
from formc.assembly.assembler import assembler_of
from formc.assembly.constraints import Conditions, constraints_of, spaces_of_system
from formc.errors import FormError
from formc.language.calculus import evaluated
from formc.language.data import Data, Params
from formc.language.fields import Field, new_field
from formc.language.forms import Equation, Form, as_form
from formc.language.functions import Component, components_of, replace_functions
from formc.language.leaves import TIME, Expr
from formc.language.printing import quote
from formc.language.slots import OpenData
from formc.language.transforms import derivative, filled
from formc.language.walks import entries, nodes, rewrite
from formc.solvers.layout import Layout
from formc.solvers.linear import LinearSystem
from formc.solvers.means import targets_of
from formc.solvers.newton import NEWTON_STEPS, iterate
from formc.solvers.options import Info, Options
from formc.spaces.space import product


@dataclass(frozen=True)
class Term:
    """`weight * G` at a time, as a part of equation `row` among several in the unknown vectors X.

    Time derivative d of the state is `base[d] + slopes[d] @ X`.
    """

    time: float
    base: Sequence[Array | float]
    slopes: Sequence[Sequence[float]]
    weight: float = 1.0
    row: int = 0
    constraints: bool = True  # Whether it counts in the equations that have no time derivative.

    def state(self, X: Array) -> list[Array]:
        return [base + np.dot(slope, X) for base, slope in zip(self.base, self.slopes)]


class Dynamics:
    def __init__(
        self,
        F: Form | Equation,
        bcs: Conditions,
        params: Params,
        unknown: Field | None,
        lumped: bool,
        options: Options,
        zero_mean: Any,
    ) -> None:
        if TIME in Data.of(params).parameters:
            raise FormError("`params` must not give t here: time is what is being stepped. It begins at t_start.")
        self._written, self._definitions = (
            F.residual if isinstance(F, Equation) else as_form(F),
            Data.of(params).definitions,
        )
        self._filled = F = filled(self._written, self._definitions)
        if unknown is not None and not isinstance(unknown, Field):
            raise FormError(f"`unknown` must be a Field, not {quote(unknown)}.")
        if not F.test or (not F.trial and unknown is None):
            raise FormError("The form needs a test function, and a trial function or a Field passed as `unknown`.")
        self.space = unknown.space if unknown is not None else F.arguments[1].space
        self.space.mesh.needs_one_process("Time stepping with evolve or stable_time_step")
        self.names = unknown.names if unknown is not None else F.arguments[1].names
        self.params, self.options, self.info = params, options, Info()
        self.states = [
            new_field(self.space, tuple(name + suffix for name in self.names)) for suffix in ("", "_t", "_tt")
        ]

        form = self._in_states(
            F, [function for function in (unknown, F.trial and F.trial.whole) if function is not None]
        )
        self.order = max((d for d in (1, 2) if self._holds(form, self.states[d])), default=0)
        if not self.order:
            raise FormError("The form has no time derivative. Write u.diff(t), or solve a steady problem with solve.")
        del self.states[self.order + 1 :]
        self.form = _lumped(form, self.states[-1]) if lumped else form
        self.marked = Form([term for term in self.form.integrals if term.explicit], [F.test], F.mesh)
        self.use(self.form)
        spaces_of_system(self.jacobians[0], 0)
        self.constraints = constraints_of(self.jacobians[self.order], bcs)
        self.targets = targets_of(zero_mean, self.space)

        # Parts whose equation has no time derivative are constraints, like the continuity equation.
        couplings = assembler_of(self.jacobians[self.order], self.data(0.0)).couplings
        parts, sizes = np.arange(len(self.space.parts)), np.diff(self.space.offsets)
        # Which equations hold a time derivative, and which unknowns have one. Stabilisation makes the two differ.
        self.evolves, self.has_rate = (
            np.repeat(np.isin(parts, [target[k][0] for c in couplings for target in c.targets]), sizes) for k in (0, 1)
        )

    def use(self, form: Form) -> None:
        """Take this form as G."""
        self.G, self.jacobians = form, [derivative(form, state) for state in self.states]
        self.is_linear = not any(self._holds(jacobian, state) for jacobian in self.jacobians for state in self.states)
        self._matrices: dict[Any, sparse.csr_array] = {}
        self._systems: dict[Any, LinearSystem] = {}

    def set_marked_terms_apart(self) -> None:
        if not self.marked.integrals or self._holds(self.marked, self.states[1]):
            raise FormError(
                "A semi-implicit scheme needs terms marked with explicit(...), and no time derivative in them."
            )
        self.use(Form([term for term in self.form.integrals if not term.explicit], self.form.arguments, self.form.mesh))

    def _in_states(self, F: Form, unknowns: list[Expr]) -> Form:
        """The form with a Field for the unknown and for each of its time derivatives."""
        places = {leaf.identity: k for unknown in unknowns for k, leaf in enumerate(components_of(unknown))}

        def rule(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
            if not isinstance(node, Component):
                return None
            if node.identity not in places:
                if node.orders[3]:
                    raise FormError(
                        f"{node} is the time derivative of a Field that is not the unknown, which has no past. Take "
                        "the Field out of the derivative, or give its rate as another Field."
                    )
                return node
            if node.orders[3] > 2:
                raise FormError(f"{node} is of third order in time. Write a system of lower order in a mixed space.")
            return entries(self.states[node.orders[3]])[places[node.identity]].derived((*node.orders[:3], 0), node.side)

        return Form(F.edited(lambda e: rewrite(evaluated(e), rule)), F.arguments[:1], F.mesh)

    @staticmethod
    def _holds(form: Form, field: Field) -> bool:
        found = nodes(*(term.integrand for term in form.integrals))
        return any(isinstance(node, Component) and node.function is field.function for node in found)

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

    def _set(self, state: Sequence[Array | float]) -> None:
        for field, values in zip(self.states, state):
            field.values[:] = values

    def value(self, form: Form, time: float, state: Sequence[Array | float]) -> Array:
        self._set(state)
        data = self.data(time)
        return assembler_of(form, data).vector(data)

    def matrix(self, order: int, time: float, state: Sequence[Array | float]) -> tuple[Any, sparse.csr_array]:
        """The derivative of G by a time derivative, and a key that changes only if the matrix can have."""
        self._set(state)
        data = self.data(time)
        assembler = assembler_of(self.jacobians[order], data)
        checked = assembler.checked
        key: tuple[Any, ...] = (
            order,
            *(data.number(symbol) for symbol in checked.parameters),
            *(hash(f.values.tobytes()) for f in checked.fields),
        )
        fresh = None
        if any(isinstance(node, OpenData) for node in checked.nodes):  # Only its values tell if a callable changed.
            fresh = assembler.matrix(data)
            key = (order, hash(fresh.data.tobytes()))
        if key not in self._matrices:
            _keep_newest(self._matrices, 8)
            self._matrices[key] = assembler.matrix(data) if fresh is None else fresh
        self._matrices[key] = self._matrices.pop(key)
        return key, self._matrices[key]

    def solve(self, terms: list[Term], start: Array, prescribed: Array, load: Array | float = 0.0) -> Array:
        """The X, one row per unknown vector, for which the terms add up to `load` and the fixed dofs are prescribed."""
        shape = start.shape

        def residual(x: Array) -> Array:
            total = np.zeros(shape) - load
            for term in terms:
                value = self.value(self.G, term.time, term.state(x.reshape(shape)))
                total[term.row] += term.weight * (value if term.constraints else value * self.evolves)
            return total.ravel()

        def linearise(x: Array) -> LinearSystem:
            return self._system(terms, x.reshape(shape))

        fixed = np.tile(self.constraints.fixed, len(start))
        x, prescribed = start.ravel(), prescribed.ravel() * fixed
        if not self.is_linear:
            self.info.history = []
            return iterate(
                residual, linearise, x, prescribed, self.info.history, self.options.rtol, NEWTON_STEPS
            ).reshape(shape)
        # The whole unknown, not its change, so that the data are there to judge a zero mean's balance by.
        system = linearise(x)
        if system.means:
            return system.solve(-residual(0 * x), prescribed).reshape(shape)
        return np.where(fixed, prescribed, x + system.solve(-residual(x), (prescribed - x) * fixed)).reshape(shape)

    def _system(self, terms: list[Term], X: Array) -> LinearSystem:
        weights: dict[tuple[Any, ...], float] = defaultdict(float)
        matrices = {}
        for term in terms:
            for order, slope in enumerate(term.slopes):
                if np.any(slope):
                    key, matrices[key] = self.matrix(order, term.time, term.state(X))
                    whole = term.constraints or bool(self.evolves.all())
                    for column in np.flatnonzero(slope).tolist():
                        weights[term.row, column, key, whole] += term.weight * slope[column]
        name = frozenset((place, f"{weight:.12e}") for place, weight in weights.items())
        if name not in self._systems:
            n, count = self.space.num_dofs, len(X)
            blocks = [[sparse.csr_array((n, n)) for _ in X] for _ in X]
            for (row, column, key, whole), weight in weights.items():
                matrix = (
                    matrices[key] if whole else sparse.diags_array(1.0 * self.evolves, format="csr") @ matrices[key]
                )
                blocks[row][column] = blocks[row][column] + weight * matrix
            A = sparse.csr_array(sparse.block_array(blocks, format="csr") if count > 1 else blocks[0][0])
            stages = product(self.space.parts * count)
            layout = Layout(stages, np.flatnonzero(~np.tile(self.constraints.fixed, count)), self.names * count)
            targets = [(p + k * len(self.names), c) for k in range(count) for p, c in self.targets]
            _keep_newest(
                self._systems,
                6 if self.is_linear and not any(len(key) > 1 and self._varies(key[0]) for key in matrices) else 1,
            )
            self._systems[name] = LinearSystem(A, layout, self.options, targets, self.info)
        self._systems[name].info = self.info
        return self._systems[name]

    def _varies(self, order: int) -> bool:
        return any(
            symbol.name == TIME for symbol in assembler_of(self.jacobians[order], self.data(0.0)).checked.parameters
        )


def _keep_newest(cache: dict[Any, Any], count: int) -> None:
    """Make room, so that the cache holds `count` entries once one is added."""
    for key in list(cache)[: max(len(cache) - count + 1, 0)]:
        del cache[key]


def _lumped(form: Form, rate: Expr) -> Form:
    """Integrate the highest time derivative at the element's own nodes, which makes its matrix diagonal."""
    cell = rate.space.mesh.topology.cell
    terms = []
    for term in form.terms():
        present = [
            n.home.element for n in nodes(term.integrand) if isinstance(n, Component) and n.function is rate.function
        ]
        if not any(element.degree for element in present):
            terms.append(term)
            continue
        on_product = not cell.is_simplex or cell.dim == 1
        if any(e.family not in ("P", "DG") or e.variant != "gll" or (e.degree > 1 and not on_product) for e in present):
            raise FormError(
                f"The mass of {present[0]} on a {cell.name} cannot be lumped. That takes P or DG, of degree 1 on "
                "triangles and tetrahedra."
            )
        rest = replace_functions(term.integrand, {rate: 0 * rate})
        mass = derivative(Form([term]), rate, rate).integrals[0].integrand
        if Dynamics._holds(derivative(Form([term]), rate), rate):
            raise FormError(f"{quote(term.integrand)} is not linear in the time derivative, so it cannot be lumped.")
        measure = replace(term.measure, rule="gll" if on_product else "vertex", degree=None)
        terms += [replace(term, integrand=rest), replace(term, integrand=mass, measure=measure)]
    return Form(terms, form.arguments, form.mesh)
