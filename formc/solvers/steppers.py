"""One step of each family of schemes. A stepper keeps what its scheme must remember between steps."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from formc.arrays import Array
from formc.errors import FormError
from formc.solvers.history import Record, evenly, multistep, record_of
from formc.solvers.multistep import BDF, Multistep
from formc.solvers.nystrom import Weights, nystrom
from formc.solvers.runge_kutta import runge_kutta
from formc.solvers.schemes import Scheme, order_of
from formc.solvers.stages import Stages, Term
from formc.solvers.tableaux import RK4, ButcherTableau, Newmark, Nystrom, Theta, as_tableau, radau

Past: TypeAlias = list[tuple[float, float, Array]]  # A weight, a time and the state then. The latest comes last.


class Stepper:
    """A step replaces the attributes that it changes, so a shallow copy can take a step of its own."""

    velocity: Array | None = None

    def __init__(self, stages: Stages) -> None:
        self.stages, self.system, self.constrained = stages, stages.system, stages.system.is_constrained

    def step(self, t: float, dt: float, following: float, u: Array) -> Array:
        """The state at t + dt. `following` is the length of the step after this one."""
        raise NotImplementedError

    def refuse_constraints(self) -> None:
        if self.constrained and self.system.order == 2:
            raise FormError("With u.diff(t, 2), a scheme needs a second time derivative in the equation of every part.")
        if self.constrained:
            raise FormError(
                "This scheme has explicit stages, and the form has an equation without a time derivative, such as a "
                'continuity equation. Use an implicit scheme: "bdf2", "sdirk2" or "radau3".'
            )

    def implicit(self, t: float, rate: float, past: Past, others: list[Term], load: Array | float = 0.0) -> Array:
        """The state X at t, if the time derivative of anything is `rate` times it plus a sum of its `past` values."""
        system = self.system
        history = sum(weight * values for weight, _, values in past)
        terms = [replace(term, base=[term.base[0], history], slopes=[term.slopes[0], [rate]]) for term in others]
        terms.append(Term(system.rest, t, [0.0, history], [[1.0], [rate]]))
        if system.stored:
            total = sum(term.weight for term in terms)
            terms.append(Term(system.stored, t, [0.0], [[1.0]], total * rate))
            load = load - total * sum(weight * system.stored.value(time, [values]) for weight, time, values in past)
        return np.asarray(self.stages.solve(terms, past[-1][2][None], system.boundary(t), load)[0])

    def theta(self, theta: float, t: float, dt: float, u: Array) -> Array:
        old = Term(self.system.rest, t, [u], [[0.0]], (1 - theta) / theta, rows="evolving")
        return self.implicit(t + dt, 1 / dt, [(-1 / dt, t, u)], [old] if theta < 1 else [])


class ThetaStepper(Stepper):
    def __init__(self, stages: Stages, scheme: Theta) -> None:
        super().__init__(stages)
        self.weight, self.needs_start = scheme.theta, self.constrained and scheme.theta < 1

    def step(self, t: float, dt: float, following: float, u: Array) -> Array:
        if self.needs_start:  # The method would never forget a wrong initial pressure, and Radau's needs none.
            self.needs_start = False
            return runge_kutta(self.stages, radau(2), t, dt, u)
        return self.theta(self.weight, t, dt, u)


class RungeKuttaStepper(Stepper):
    def __init__(self, stages: Stages, tableau: ButcherTableau) -> None:
        super().__init__(stages)
        self.tableau = tableau
        if np.linalg.matrix_rank(tableau.A) < len(tableau.b):
            self.refuse_constraints()

    def step(self, t: float, dt: float, following: float, u: Array) -> Array:
        return runge_kutta(self.stages, self.tableau, t, dt, u)


class BDFStepper(Stepper):
    def __init__(self, stages: Stages, scheme: BDF) -> None:
        super().__init__(stages)
        self.scheme = scheme
        self.before: tuple[float, Array, Array | float] | None = None  # The last dt, u and marked terms.
        if scheme.semi_implicit:
            self.system.set_marked_terms_apart()

    def step(self, t: float, dt: float, following: float, u: Array) -> Array:
        marked = self.system.marked_value(t, u) if self.scheme.semi_implicit else 0.0
        before = self.before
        if self.scheme.order == 2:
            self.before = dt, u, marked
        if before is None:
            if self.scheme == BDF(2) and not self.constrained:
                return self.theta(2 / 3, t, dt, u)  # This first step has the matrix of all the later ones.
            return self.implicit(t + dt, 1 / dt, [(-1 / dt, t, u)], [], -marked)
        old_dt, old, old_marked = before
        ratio = dt / old_dt
        past = [(ratio**2 / (1 + ratio) / dt, t - old_dt, old), (-(1 + ratio) / dt, t, u)]
        load = ratio * old_marked - (1 + ratio) * marked
        return self.implicit(t + dt, (1 + 2 * ratio) / (1 + ratio) / dt, past, [], load)


class MultistepStepper(Stepper):
    """When the step changes, the past is interpolated. While there is too little of it, Runge-Kutta steps stand in."""

    def __init__(self, stages: Stages, scheme: Multistep) -> None:
        super().__init__(stages)
        self.scheme = scheme
        self.records: list[Record] = []
        # Made here, so that the copies of an adaptive run share its factors.
        self._starter: Stages | None = stages.with_any_solver()
        if scheme.b[:-1].any():
            self.refuse_constraints()

    def step(self, t: float, dt: float, following: float, u: Array) -> Array:
        scheme = self.scheme
        kept = 4 * (len(scheme.a) - 1) + 1  # Half steps that reach back far enough for a step of twice the length.
        self.records = [*self.records, record_of(self.stages, scheme, t, dt, u)][-kept:]
        if past := evenly(self.records, dt, scheme):
            self._starter = None  # Its factors are large.
            return multistep(self.stages, scheme, past, dt)
        if not scheme.b[-1] and scheme.order <= 5:  # The error of a few steps of RK4 is of fifth order.
            for quarter in range(4):
                u = runge_kutta(self.stages, RK4, t + quarter * dt / 4, dt / 4, u)
            return u
        # On a stiff problem, the error of Radau's step is of one order more than it has stages.
        self._starter = starter = self._starter or self.stages.with_any_solver()
        starter.info = self.stages.info
        return runge_kutta(starter, radau(max(scheme.order - 1, 2)), t, dt, u)


class NystromStepper(Stepper):
    def __init__(self, stages: Stages, scheme: Nystrom | ButcherTableau, velocity: Array) -> None:
        super().__init__(stages)
        self.weights, self.order, self.velocity = Weights.of(scheme), order_of(scheme), velocity
        self.refuse_constraints()

    def step(self, t: float, dt: float, following: float, u: Array) -> Array:
        assert self.velocity is not None
        u, self.velocity = nystrom(self.stages, self.weights, self.order, t, dt, u, self.velocity)
        return u


class NewmarkStepper(Stepper):
    def __init__(self, stages: Stages, scheme: Newmark, velocity: Array) -> None:
        super().__init__(stages)
        self.scheme, self.velocity = scheme, velocity
        self.acceleration: Array | None = None
        self.refuse_constraints()

    def step(self, t: float, dt: float, following: float, u: Array) -> Array:
        system, beta, gamma, v = self.system, self.scheme.beta, self.scheme.gamma, self.velocity
        assert v is not None
        end = system.boundary(t + dt)
        if self.acceleration is None:  # At the fixed dofs it is that of a parabola through the data.
            term = Term(system.G, t, [u, v, 0.0], [[0.0], [0.0], [1.0]])
            self.acceleration = self.stages.solve([term], 0 * u[None], 2 * (end - u - dt * v) / dt**2)[0]
        a = self.acceleration
        u, v = u + dt * v + (0.5 - beta) * dt**2 * a, v + (1 - gamma) * dt * a
        if beta >= gamma / 2:
            fixed = (end - u) / (beta * dt**2)
        else:  # That rule would be unstable here. Aim at the next value instead, as leapfrog must.
            reach = beta * dt**2 + following * (gamma * dt + following / 2)
            fixed = (system.boundary(t + dt + following) - u - following * v) / reach
        slopes = [[beta * dt**2], [gamma * dt], [1.0]]
        self.acceleration = a = self.stages.solve([Term(system.G, t + dt, [u, v, 0.0], slopes)], a[None], fixed)[0]
        self.velocity = v + gamma * dt * a
        return system.constraints.held.merged(end, u + beta * dt**2 * a)


def stepper_of(stages: Stages, scheme: Scheme, velocity: Array) -> Stepper:
    if isinstance(scheme, Newmark):
        return NewmarkStepper(stages, scheme, velocity)
    if isinstance(scheme, BDF):
        return BDFStepper(stages, scheme)
    if isinstance(scheme, Multistep):
        return MultistepStepper(stages, scheme)
    if isinstance(scheme, Nystrom):
        if stages.system.is_damped:
            raise FormError('A Nyström scheme has no velocities for u.diff(t). Use "newmark", "rk4" or "gauss4".')
        return NystromStepper(stages, scheme, velocity)
    if stages.system.order == 2:
        return NystromStepper(stages, as_tableau(scheme), velocity)
    if isinstance(scheme, Theta) and scheme.theta > 0:
        return ThetaStepper(stages, scheme)
    return RungeKuttaStepper(stages, as_tableau(scheme))
