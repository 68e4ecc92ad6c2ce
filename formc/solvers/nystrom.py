"""A Runge-Kutta step for a form of second order in time. Its unknowns are the accelerations of the stages."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from formc.arrays import Array
from formc.solvers.runge_kutta import boundary_path, on_boundary
from formc.solvers.stages import Stages, Term
from formc.solvers.tableaux import ButcherTableau, Nystrom, coupled_stages


class Weights(NamedTuple):
    """Those of `Nystrom`, and `A_v` for the stages' velocities. Stage i coasts for `reach[i]` of the step."""

    A: Array
    A_v: Array
    b_bar: Array
    b: Array
    c: Array
    reach: Array

    @staticmethod
    def of(scheme: Nystrom | ButcherTableau) -> Weights:
        A, b, c = scheme.A, scheme.b, scheme.c
        if isinstance(scheme, Nystrom):
            return Weights(A, 0 * A, scheme.b_bar, b, c, c)
        return Weights(A @ A, A, b @ A, b, c, A.sum(axis=1))  # The tableau on u' = v and v' = k, without v.


def nystrom(
    stages: Stages, weights: Weights, order: int, t: float, dt: float, u: Array, v: Array
) -> tuple[Array, Array]:
    """The new position and velocity."""
    system, count = stages.system, len(weights.b)
    A, A_v = dt**2 * weights.A, dt * weights.A_v
    path = boundary_path(system, t, dt, order)
    v = on_boundary(stages, t, [u, v], path[1] / dt)
    acceleration = polynomial.polyder(path, 2) / dt**2
    prescribed = polynomial.polyvander(weights.c, len(acceleration) - 1) @ acceleration
    k = np.zeros((count, len(u)), system.dtype)
    for group in coupled_stages(abs(A) + abs(A_v)):
        terms = []
        for row, i in enumerate(range(count)[group]):
            known = [u + dt * weights.reach[i] * v + A[i] @ k, v + A_v[i] @ k, 0.0]
            slopes = [A[i, group], A_v[i, group], np.eye(count)[i, group]]
            terms.append(Term(system.G, t + dt * weights.c[i], known, slopes, row=row))
        k[group] = stages.solve(terms, k[group], prescribed[group])
    new = system.constraints.held.merged(system.boundary(t + dt), u + dt * v + dt**2 * weights.b_bar @ k)
    return new, v + dt * weights.b @ k
