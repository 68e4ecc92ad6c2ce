"""A step with any Butcher tableau. What is stored is stepped beside the unknown, with slopes of its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.polynomial import polynomial

from formc.arrays import Array
from formc.errors import SolveError
from formc.solvers.dynamics import Dynamics
from formc.solvers.schemes import Scheme, order_of
from formc.solvers.stages import Stages, Term
from formc.solvers.tableaux import ButcherTableau, coupled_stages

_MOMENT = 1e-6  # Of a step.


def runge_kutta(stages: Stages, tableau: ButcherTableau, t: float, dt: float, u: Array) -> Array:
    system, A, times = stages.system, dt * tableau.A, t + dt * tableau.c
    # The slopes, found for one group of coupled stages after the other.
    k, gains = np.zeros((2, len(A), len(u)), system.dtype)
    store = system.stored.value(t, [u]) if system.stored else 0.0
    drifts = None  # Only explicit stages need them.
    for group in coupled_stages(tableau.A):
        known, coupling = u + A[group] @ k, A[group, group]
        known_store = store + A[group] @ gains if system.stored else gains[group]
        is_by_values = np.linalg.matrix_rank(coupling) == len(coupling)
        if is_by_values:
            k[group], gains[group] = by_values(stages, times[group], coupling, known, known_store)
            continue
        if drifts is None:
            drifts = boundary_slopes(system, tableau, t, dt, u, tableau.c)
        if len(known) == 1:
            known = settled(stages, times[group][0], dt, known[0], known_store[0])[None]
        k[group], gains[group] = by_slopes(stages, times[group], coupling, known, drifts[group])
    new = u + dt * tableau.b @ k
    if is_by_values and tableau.is_stiffly_accurate():
        return system.constraints.held.merged(system.boundary(t + dt), new)
    if system.is_constrained:  # A pressure has no past, and summing its slopes would let its errors pile up.
        new = np.where(system.has_rate, new, u + A[-1] @ k)
    return settled(stages, t + dt, dt, new, store + dt * tableau.b @ gains)


def by_values(
    stages: Stages, times: Array, coupling: Array, known: Array, known_store: Array
) -> tuple[Array, Array | float]:
    """The slopes of implicit stages. Their values, `known + coupling @ slopes`, can take the conditions exactly."""
    system, inverse, identity = stages.system, np.linalg.inv(coupling), np.eye(len(times))
    terms = [
        Term(system.rest, time, [0.0, -inverse[i] @ known], [identity[i], inverse[i]], row=i)
        for i, time in enumerate(times)
    ]
    prescribed = np.array([system.boundary(time) for time in times])
    if not system.stored:
        return inverse @ (stages.solve(terms, known, prescribed) - known), 0.0
    for (i, j), weight in np.ndenumerate(inverse):
        terms.append(Term(system.stored, float(times[j]), [0.0], [identity[j]], weight, row=i))
    values = stages.solve(terms, known, prescribed, inverse @ known_store)
    stores = np.array([system.stored.value(time, [value]) for time, value in zip(times, values)])
    return inverse @ (values - known), inverse @ (stores - known_store)


def by_slopes(
    stages: Stages, times: Array, coupling: Array, known: Array, drifts: Array
) -> tuple[Array, Array | float]:
    """The slopes of explicit stages. At the fixed dofs they are those of the data, the `drifts`."""
    system, identity = stages.system, np.eye(len(times))
    terms = [Term(system.G, time, [known[i], 0.0], [coupling[i], identity[i]], row=i) for i, time in enumerate(times)]
    slopes = stages.solve(terms, np.zeros(known.shape), drifts)
    if not system.stored:
        return slopes, 0.0
    return slopes, -np.array([system.rest.value(term.time, term.state(slopes)) for term in terms])


def boundary_path(system: Dynamics, t: float, dt: float, order: int) -> Array:
    """How the conditions move in a step, as a polynomial in its share: [power, dof]. So they have derivatives."""
    degree = max(order, 1)
    shares = np.sin(np.linspace(0, np.pi / 2, degree + 1)) ** 2
    values = np.array([system.boundary(t + dt * share) for share in shares])
    return np.asarray(np.linalg.inv(polynomial.polyvander(shares, degree)) @ (values - values[0]))


def boundary_slopes(system: Dynamics, scheme: Scheme, t: float, dt: float, u: Array, shares: Array) -> Array:
    """The rates of the conditions at some shares of a step: [share, dof].

    With a constant mass their mean will do, since `on_boundary` makes up for its error exactly.
    """
    if system.constraints.bcs and system.mass_varies and (order := order_of(scheme)) > 2:
        path, peak = boundary_path(system, t, dt, order), system.sharing.peak
        if peak(path[-1]) < 0.1 * max(peak(path[1]), peak(path[2])):  # At a jump, the polynomial swings wildly.
            return np.asarray(polynomial.polyvander(shares, order - 1) @ polynomial.polyder(path) / dt)
    return np.broadcast_to((system.boundary(t + dt) - u) / dt, (len(shares), len(u)))


def on_boundary(stages: Stages, t: float, state: list[Array], values: Array) -> Array:
    """Give the last of the state its prescribed `values`. Its free dofs keep mass times it, or order would be lost."""
    system, last = stages.system, state[-1]
    gap = system.constraints.held.part(values - last)
    if system.sharing.peak(gap) > 1e-14 * system.sharing.peak(last):
        term = Term(system.G, t, [*state, 0.0], [[0.0]] * len(state) + [[1.0]])
        last = last + stages.solve([term], 0 * last[None], gap, system.G.value(t, term.base))[0]
    return system.constraints.held.merged(values, last)


def settled(stages: Stages, t: float, dt: float, u: Array, store: Array) -> Array:
    """The state nearest to the scheme's result u that holds the `store`, and satisfies all constraints at t."""
    system = stages.system
    if not (system.is_constrained or system.stored):
        return on_boundary(stages, t, [u], system.boundary(t))
    try:
        multipliers = system.multipliers
        new = _projected(stages, t, dt, u, store, multipliers)
    except SolveError:  # An unknown may stand in a constraint that does not determine it.
        if not system.sharing.some(system.lacks_rate & ~system.multipliers):
            raise
        multipliers = system.lacks_rate
        new = _projected(stages, t, dt, u, store, multipliers)
    if not system.sharing.some(multipliers):
        return new
    return np.where(multipliers, _multipliers(stages, t, max(_MOMENT * dt, 1e-11 * abs(t)), new, multipliers), new)


def _multipliers(stages: Stages, t: float, moment: float, u: Array, multipliers: Array) -> Array:
    """They are what keeps the constraints as they are for a `moment`. The other dofs of the result are slopes."""
    system, still = stages.system, np.where(multipliers, 0.0, u)
    moving = np.where(multipliers, 1.0, moment)
    term = Term(system.G, t + moment, [still, 0.0], [[1.0], [1.0]], rows="evolving", moving=moving)
    terms = [term, replace(term, weight=1 / moment, rows="constraints")]
    load = system.G.value(t, [still, 0.0]) * ~system.evolves / moment
    prescribed = (system.boundary(t + moment) - still) / moving
    # So small a difference of the data is mostly rounding, and says nothing of their balance.
    return np.asarray(stages.uncritical.solve(terms, (u - still)[None], prescribed, load)[0])


def _projected(stages: Stages, t: float, dt: float, u: Array, store: Array, multipliers: Array) -> Array:
    """An implicit step in which, of all that drives the state, only a change of the multipliers acts."""
    system = stages.system
    base = [np.where(multipliers, 0.0, u), -u / dt]
    terms = [Term(system.rest, t, base, [[1.0], [1 / dt]], rows="evolving", moving=multipliers)]
    load = system.rest.value(t, [u, 0.0]) * system.evolves
    if not system.all_evolve:
        terms.append(Term(system.rest, t, [0.0, 0.0], [[1.0], [0.0]], rows="constraints"))
    if system.stored:
        terms.append(Term(system.stored, t, [0.0], [[1.0]], 1 / dt))
        load = load + store / dt
    return np.asarray(stages.solve(terms, u[None], system.boundary(t), load)[0])
