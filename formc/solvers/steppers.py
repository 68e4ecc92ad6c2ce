"""One step of each family of schemes. A stepper keeps what its scheme must remember between steps."""

from __future__ import annotations

import numpy as np

from formc.arrays import Array
from formc.errors import FormError
from formc.solvers.stages import Stages, Term
from formc.solvers.tableaux import BDF, SCHEMES, ButcherTableau, Newmark, Scheme, Theta, as_tableau


class Stepper:
    velocity: Array | None = None

    def __init__(self, stages: Stages) -> None:
        self.system, self.solve, self.constrained = stages.system, stages.solve, stages.system.is_constrained

    def step(self, t: float, dt: float, following: float, u: Array) -> Array:
        """The state at t + dt. `following` is the length of the step after this one."""
        raise NotImplementedError

    def theta(self, theta: float, t: float, dt: float, u: Array) -> Array:
        rate = 1 / dt
        terms = [Term(t + dt, [0.0, -rate * u], [[1.0], [rate]])]
        if theta < 1:
            terms.append(Term(t, [u, -rate * u], [[0.0], [rate]], (1 - theta) / theta, constraints=False))
        return np.asarray(self.solve(terms, u[None], self.system.boundary(t + dt))[0])

    def runge_kutta(self, tableau: ButcherTableau, t: float, dt: float, u: Array) -> Array:
        system, A, times = self.system, dt * tableau.A, t + dt * tableau.c
        k = np.zeros((len(A), len(u)))  # The slopes, found for one group of coupled stages after the other.
        drift = (system.boundary(t + dt) - u) / dt
        for stages in tableau.groups():
            known, coupling = u + A[stages] @ k, A[stages, stages]
            if np.linalg.matrix_rank(coupling) == len(coupling):
                k[stages] = self._by_values(times[stages], known, coupling)
            else:
                k[stages] = self._by_slopes(times[stages], known, coupling, drift)
        new = u + dt * tableau.b @ k
        if self.constrained and not tableau.is_stiffly_accurate():
            # A pressure has no past. Summing its slopes would let its errors pile up, so extrapolate its stages.
            weights = np.linalg.lstsq(np.vander(tableau.c).T, np.ones(len(A)), rcond=None)[0]
            new = np.where(system.has_rate, new, weights @ (u + A @ k))
        return self._on_boundary(t + dt, new)

    def _by_values(self, times: Array, known: Array, coupling: Array) -> Array:
        """The slopes of implicit stages. Their values, `known + coupling @ slopes`, can take the conditions exactly."""
        inverse, identity = np.linalg.inv(coupling), np.eye(len(times))
        terms = [
            Term(time, [0.0, -inverse[i] @ known], [identity[i], inverse[i]], row=i) for i, time in enumerate(times)
        ]
        values = self.solve(terms, known, np.array([self.system.boundary(time) for time in times]))
        return np.asarray(inverse @ (values - known))

    def _by_slopes(self, times: Array, known: Array, coupling: Array, drift: Array) -> Array:
        """The slopes of explicit stages. At the fixed dofs they are the mean slope of the data, the `drift`."""
        identity = np.eye(len(times))
        if len(times) == 1:
            known = self._on_boundary(times[0], known[0])[None]
        terms = [Term(time, [known[i], 0.0], [coupling[i], identity[i]], row=i) for i, time in enumerate(times)]
        return self.solve(terms, np.zeros(known.shape), np.tile(drift, (len(times), 1)))

    def _on_boundary(self, t: float, u: Array) -> Array:
        """Put the fixed dofs right, and let the others keep mass times u, so that the order is not lost."""
        system, values = self.system, self.system.boundary(t)
        gap = (values - u) * system.constraints.fixed
        if not self.constrained and system.sharing.peak(gap) > 1e-14 * system.sharing.peak(u):
            at_rest = system.value(system.G, t, [u, 0.0])
            u = u + self.solve([Term(t, [u, 0.0], [[0.0], [1.0]])], 0 * u[None], gap, at_rest)[0]
        return np.where(system.constraints.fixed, values, u)


class ThetaStepper(Stepper):
    def __init__(self, stages: Stages, scheme: Theta) -> None:
        super().__init__(stages)
        self.weight, self.needs_start = scheme.theta, self.constrained and scheme.theta < 1

    def step(self, t: float, dt: float, following: float, u: Array) -> Array:
        if self.needs_start:  # The method would never forget a wrong initial pressure, and Radau's needs none.
            self.needs_start, radau = False, SCHEMES["radau3"]
            assert isinstance(radau, ButcherTableau)
            return self.runge_kutta(radau, t, dt, u)
        return self.theta(self.weight, t, dt, u)


class RungeKuttaStepper(Stepper):
    def __init__(self, stages: Stages, tableau: ButcherTableau) -> None:
        super().__init__(stages)
        self.tableau = tableau
        if self.constrained and np.linalg.matrix_rank(tableau.A) < len(tableau.b):
            raise FormError(
                "This scheme has explicit stages, and the form has an equation without a time derivative, such as a "
                'continuity equation. Use an implicit scheme: "bdf2", "sdirk2" or "radau3".'
            )

    def step(self, t: float, dt: float, following: float, u: Array) -> Array:
        return self.runge_kutta(self.tableau, t, dt, u)


class BDFStepper(Stepper):
    def __init__(self, stages: Stages, scheme: BDF) -> None:
        super().__init__(stages)
        self.scheme = scheme
        self.before: tuple[float, Array, Array | float] | None = None
        if scheme.semi_implicit:
            self.system.set_marked_terms_apart()

    def step(self, t: float, dt: float, following: float, u: Array) -> Array:
        system, before = self.system, self.before
        marked = system.value(system.marked, t, [u, 0.0]) if self.scheme.semi_implicit else 0.0
        self.before = (dt, u, marked) if self.scheme.order == 2 else None
        if before is None and self.scheme == BDF(2) and not self.constrained:
            return self.theta(2 / 3, t, dt, u)  # This first step has the matrix of all the later ones.
        ratio, old, old_marked = (dt / before[0], *before[1:]) if before else (0.0, u, marked)
        history = (ratio**2 / (1 + ratio) * old - (1 + ratio) * u) / dt
        term = Term(t + dt, [0.0, history], [[1.0], [(1 + 2 * ratio) / (1 + ratio) / dt]])
        load = ratio * old_marked - (1 + ratio) * marked
        return np.asarray(self.solve([term], u[None], system.boundary(t + dt), load)[0])


class NewmarkStepper(Stepper):
    def __init__(self, stages: Stages, scheme: Newmark, velocity: Array) -> None:
        super().__init__(stages)
        self.scheme, self.velocity = scheme, velocity
        self.acceleration: Array | None = None
        if self.constrained:
            raise FormError("Newmark's method needs a second time derivative in the equation of every part.")

    def step(self, t: float, dt: float, following: float, u: Array) -> Array:
        system, beta, gamma, v = self.system, self.scheme.beta, self.scheme.gamma, self.velocity
        assert v is not None
        end = system.boundary(t + dt)
        if self.acceleration is None:  # At the fixed dofs it is that of a parabola through the data.
            term = Term(t, [u, v, 0.0], [[0.0], [0.0], [1.0]])
            self.acceleration = self.solve([term], 0 * u[None], 2 * (end - u - dt * v) / dt**2)[0]
        a = self.acceleration
        u, v = u + dt * v + (0.5 - beta) * dt**2 * a, v + (1 - gamma) * dt * a
        if beta >= gamma / 2:
            fixed = (end - u) / (beta * dt**2)
        else:  # That rule would be unstable here. Aim at the next value instead, as leapfrog must.
            reach = beta * dt**2 + following * (gamma * dt + following / 2)
            fixed = (system.boundary(t + dt + following) - u - following * v) / reach
        slopes = [[beta * dt**2], [gamma * dt], [1.0]]
        self.acceleration = a = self.solve([Term(t + dt, [u, v, 0.0], slopes)], a[None], fixed)[0]
        self.velocity = v + gamma * dt * a
        return np.where(system.constraints.fixed, end, u + beta * dt**2 * a)


def stepper_of(stages: Stages, scheme: Scheme, velocity: Array) -> Stepper:
    if isinstance(scheme, Newmark):
        return NewmarkStepper(stages, scheme, velocity)
    if isinstance(scheme, BDF):
        return BDFStepper(stages, scheme)
    if isinstance(scheme, Theta) and scheme.theta > 0:
        return ThetaStepper(stages, scheme)
    return RungeKuttaStepper(stages, as_tableau(scheme))
