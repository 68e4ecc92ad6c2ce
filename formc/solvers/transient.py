"""`evolve` and `stable_time_step`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from numbers import Real

import numpy as np

from formc import limits
from formc.arrays import Array, promoted, real_array
from formc.assembly.constraints import Conditions
from formc.assembly.interpolation import interpolate
from formc.assembly.sampling import Value
from formc.errors import FormError, SolveError
from formc.language.data import Params
from formc.language.fields import Field, Info
from formc.language.forms import Equation, Form
from formc.solvers import progress
from formc.solvers.dynamics import Dynamics
from formc.solvers.means import Balanced, FreeConstants, targets_of
from formc.solvers.multistep import BDF
from formc.solvers.options import Options, PreconditionerChoice, SolverChoice
from formc.solvers.pacing import Adaptive, Even, Pace
from formc.solvers.schemes import Scheme, scheme_of
from formc.solvers.stability import step_limit
from formc.solvers.stages import Stages
from formc.solvers.steppers import stepper_of


def evolve(
    F: Form | Equation,
    initial: Value,
    bcs: Conditions = (),
    params: Params = None,
    *,
    dt: float,
    t_end: float,
    t_start: float = 0.0,
    scheme: Scheme | str | None = None,
    velocity: Value | None = None,
    unknown: Field | None = None,
    lumped: bool = False,
    zero_mean: FreeConstants = None,
    solver: SolverChoice = "auto",
    preconditioner: PreconditionerChoice = "auto",
    rtol: float = 1e-10,
    tolerance: float | None = None,
) -> Iterator[tuple[float, Field]]:
    """Step a form with `u.diff(t)` or `u.diff(t, 2)` in time. Yields (t, a new Field), from the start on.

    The form may be nonlinear in its trial function, or in the Field `unknown`. `initial`, and `velocity`
    for second order, are anything that `interpolate` takes. The last step is shortened to land on `t_end`.

    `scheme` is "forward-euler", "backward-euler", "crank-nicolson", "heun", "rk4", "sdirk2", "gauss4", "radau3",
    "radau5", "bdf2" to "bdf4", Adams's "ab2" to "ab4" and "am2" to "am4", "imex-euler", "imex-bdf2", "newmark" or
    "leapfrog"; or a `Theta`, `ButcherTableau`, `Multistep`, `Newmark` or `Nystrom`. The default is "bdf2";
    "imex-bdf2" if terms are marked `explicit`; and "newmark" for second order. `lumped` makes the mass matrix
    diagonal. For the rest, see `solve`.

    With a `tolerance`, the steps adapt so that the relative error of each stays below it, and `dt` is a first guess.
    A term written `sp.Derivative(quantity, t) * v` is stepped so that the quantity is conserved.

    >>> *_, (end, uh) = fc.evolve((u.diff(t) + u) * v * dx, 1, dt=0.1, t_end=1, scheme="rk4")
    >>> end, round(fc.evaluate(uh, [0.5, 0.5]), 5)
    (1.0, 0.36788)
    """
    dt, t_start, t_end = real_array([dt, t_start, t_end], "dt, t_start and t_end", FormError).tolist()
    if not (dt > 0 and t_end >= t_start):
        raise FormError(
            f"Time runs forward: dt must be positive ({dt}), and t_end ({t_end}) not before t_start ({t_start})."
        )
    most = limits.STEPS if t_end < limits.ENDLESS else sys.float_info.max
    limits.require((t_end - t_start) / dt, most, f"With dt = {dt:g}, the run would take {{}} steps", FormError)
    if tolerance is not None:
        if not (isinstance(tolerance, Real) and 1e-14 <= float(tolerance) < 1):
            raise FormError(f"`tolerance` must lie between 1e-14 and 1, not {tolerance!r}.")
        rtol = min(Options(rtol=rtol).rtol, max(tolerance / 100, 1e-14))
    options = Options(rtol=rtol, balanced=isinstance(zero_mean, Balanced)).with_solver(solver, preconditioner)
    bcs = list(bcs) if isinstance(bcs, Iterator) else bcs
    system = Dynamics(F, bcs, params, unknown, lumped)
    u, v = (_values(system, 0 if value is None else value, t_start) for value in (initial, velocity))
    if system.dtype is float and system.is_complex_at(t_start, promoted(u, v)):
        system = Dynamics(F, bcs, params, unknown, lumped, is_complex=True)
    u, v = u.astype(system.dtype), v.astype(system.dtype)
    stages = Stages(system, options, targets_of(zero_mean, system.space))
    chosen = scheme_of(scheme, system.order, bool(system.marked.integrals))
    if velocity is not None and system.order < 2:
        raise FormError("`velocity` is for forms with u.diff(t, 2), and this one is of first order in time.")
    u = system.constraints.held.merged(system.boundary(t_start), u)
    stepper = stepper_of(stages, chosen, v)
    if tolerance is None:
        return _run(stages, Even(stepper, t_start, t_end, dt, chosen), u, unknown)
    return _run(stages, Adaptive(stepper, t_start, t_end, dt, chosen, float(tolerance)), u, unknown)


def _values(system: Dynamics, value: Value, t: float) -> Array:
    with system.sharing.ranks.together():
        if not (isinstance(value, Field) and value.space == system.space):
            value = interpolate(value, system.space, {**(system.params or {}), "t": t})
    return system.sharing.agreed(value.values.copy())


def _run(stages: Stages, pace: Pace, u: Array, unknown: Field | None) -> Iterator[tuple[float, Field]]:
    system = stages.system

    def published(values: Array) -> Field:
        field = system.new_field()
        field.values[:], field.info = values, stages.info
        if pace.stepper.velocity is not None:
            stages.info.velocity = system.new_field("_t")
            stages.info.velocity.values[:] = pace.stepper.velocity
        if unknown is not None:
            unknown.values[:] = values
        stages.info = Info(factorisations=stages.info.factorisations)
        return field

    yield pace.time, published(u)
    with progress.shown("Time steps", system.sharing.ranks, pace.count) as task:
        while not pace.is_done:
            if unknown is not None:  # The caller may have limited it.
                u = system.sharing.agreed(unknown.values.copy())
            with np.errstate(over="ignore", invalid="ignore"):
                u = pace.advance(u)
            task.done, task.detail = task.done + 1, f"t = {pace.time:g}"
            yield pace.time, published(u)


def stable_time_step(
    F: Form | Equation,
    bcs: Conditions = (),
    params: Params = None,
    *,
    scheme: Scheme | str | None = None,
    lumped: bool = False,
    unknown: Field | None = None,
    state: Value | None = None,
    time: float = 0.0,
) -> float:
    """The longest step with which `evolve` is stable: by default for forward Euler, or for leapfrog.

    It is infinite for a scheme without a limit. A nonlinear form is linearised about `state`, or about the
    values of `unknown`.

    >>> round(fc.stable_time_step((u.diff(t) + 4 * u) * v * dx), 9)
    0.5
    """
    bcs = list(bcs) if isinstance(bcs, Iterator) else bcs
    system = Dynamics(F, bcs, params, unknown, lumped)
    chosen = scheme_of(scheme or ("leapfrog" if system.order == 2 else "forward-euler"), system.order, False)
    if isinstance(chosen, BDF) and chosen.semi_implicit:
        raise FormError(
            "The limit of a semi-implicit scheme is not known. Take that of its explicit terms alone as a guide."
        )
    state = unknown if state is None else state
    if state is None and not system.G.is_linear:
        raise FormError("The form is nonlinear, so its limit depends on the solution. Pass one as `state`.")
    u = _values(system, 0 if state is None else state, time)
    if system.dtype is float and system.is_complex_at(time, u):
        system = Dynamics(F, bcs, params, unknown, lumped, is_complex=True)
    limit = step_limit(system, chosen, time, u)
    if not limit:
        raise SolveError(
            'No step of this scheme is stable here, as with undamped advection. Use "rk4", "bdf2" or "radau3".'
        )
    return limit
