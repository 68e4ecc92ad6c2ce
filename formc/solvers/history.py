"""A step with any linear multistep scheme, from the states that a run has passed through."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from formc.arrays import Array
from formc.solvers.multistep import Multistep
from formc.solvers.runge_kutta import boundary_slopes, by_slopes, by_values, settled
from formc.solvers.stages import Stages


class Record(NamedTuple):
    """`values` holds the unknown, and below it what is stored, if anything is. `slopes` are their rates."""

    time: float
    values: Array
    slopes: Array


def record_of(stages: Stages, scheme: Multistep, t: float, dt: float, u: Array) -> Record:
    system = stages.system
    values = np.array([u, system.stored.value(t, [u])] if system.stored else [u])
    if not scheme.b[:-1].any():  # As in BDF, past slopes have no weight.
        return Record(t, values, np.zeros((len(values), 1)))
    # An implicit step gives these too. But at the fixed dofs, its own would pass their errors on, and magnify them.
    drift = boundary_slopes(system, scheme, t, dt, u, np.zeros(1))
    slope, gain = by_slopes(stages, np.array([t]), np.zeros((1, 1)), u[None], drift)
    return Record(t, values, np.vstack([slope, gain]) if system.stored else slope)


def evenly(records: list[Record], dt: float, scheme: Multistep) -> list[Record] | None:
    """The records that a step of dt needs, oldest first. None if the run is too young for that."""
    times = np.array([record.time for record in records])
    tolerance = 1e-9 * dt + 4 * len(scheme.a) * np.spacing(abs(times).max())
    found = []
    for steps_back in reversed(range(len(scheme.a) - 1)):
        time = times[-1] - dt * steps_back
        nearest = [records[k] for k in np.argsort(abs(times - time))[: scheme.order + 1]]
        if abs(nearest[0].time - time) <= tolerance:
            found.append(nearest[0])
        elif time > times[0] and len(nearest) > scheme.order:
            found.append(_interpolated(nearest, time))
        else:
            return None
    return found


def _interpolated(records: list[Record], time: float) -> Record:
    """By Lagrange's formula. With one record more than the order, its error is like that of one step."""
    times = np.array([record.time for record in records])
    weights = [np.prod((time - times[times != own]) / (own - times[times != own])) for own in times]
    values = np.tensordot(weights, [record.values for record in records], 1)
    return Record(time, values, np.tensordot(weights, [record.slopes for record in records], 1))


def multistep(stages: Stages, scheme: Multistep, past: list[Record], dt: float) -> Array:
    """The new state is `known + b[-1] * slope`, where the past gives what is known."""
    system, t = stages.system, past[-1].time + dt
    a, b = scheme.a / scheme.a[-1], dt * scheme.b / scheme.a[-1]
    sums = np.sum([b[k] * record.slopes - a[k] * record.values for k, record in enumerate(past)], axis=0)
    known, known_store = sums[0], sums[-1]
    if not b[-1]:
        return settled(stages, t, dt, known, known_store)
    slope, _ = by_values(stages, np.array([t]), b[-1:, None], known[None], known_store[None])
    return system.constraints.held.merged(system.boundary(t), known + b[-1] * slope[0])
