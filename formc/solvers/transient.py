"""`evolve` and `stable_time_step`."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator

import numpy as np

from formc import limits
from formc.arrays import Array, real_array
from formc.assembly.constraints import Conditions
from formc.assembly.interpolation import interpolate
from formc.assembly.runner import NotFinite
from formc.assembly.sampling import Value
from formc.errors import FormError, SolveError
from formc.language.data import Params
from formc.language.fields import Field, Info
from formc.language.forms import Equation, Form
from formc.mesh.ranks import Ranks
from formc.solvers import progress
from formc.solvers.dynamics import Dynamics
from formc.solvers.means import Balanced, FreeConstants, targets_of
from formc.solvers.options import Options, PreconditionerChoice, SolverChoice
from formc.solvers.stability import step_limit
from formc.solvers.stages import Stages
from formc.solvers.steppers import Stepper, stepper_of
from formc.solvers.tableaux import Scheme, scheme_of
from formc.solvers.watch import Watch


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
) -> Iterator[tuple[float, Field]]:
    """Step a form with `u.diff(t)` or `u.diff(t, 2)` in time. Yields (t, a new Field), from the start on.

    The form may be nonlinear in its trial function, or in the Field `unknown`. `initial`, and `velocity`
    for second order, are anything that `interpolate` takes. The last step is shortened to land on `t_end`.

    `scheme` is "forward-euler", "backward-euler", "crank-nicolson", "bdf2", "heun", "rk4", "sdirk2",
    "gauss4", "radau3", "radau5", "imex-euler", "imex-bdf2", "newmark" or "leapfrog", or a `Theta`,
    `Newmark` or `ButcherTableau`. The default is "bdf2"; "imex-bdf2" if terms are marked `explicit`; and
    "newmark" for second order. `lumped` makes the mass matrix diagonal. For the rest, see `solve`.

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
    options = Options(rtol=rtol, balanced=isinstance(zero_mean, Balanced)).with_solver(solver, preconditioner)
    system = Dynamics(F, bcs, params, unknown, lumped)
    stages = Stages(system, options, targets_of(zero_mean, system.space))
    chosen = scheme_of(scheme, system.order, bool(system.marked.integrals))
    if velocity is not None and system.order < 2:
        raise FormError("`velocity` is for forms with u.diff(t, 2), and this one is of first order in time.")
    u = np.where(system.constraints.fixed, system.boundary(t_start), _values(system, initial, t_start))
    stepper = stepper_of(stages, chosen, _values(system, 0 if velocity is None else velocity, t_start))
    return _run(stages, stepper, Watch(system, chosen, dt), u, (t_start, t_end, dt), unknown)


def _values(system: Dynamics, value: Value, t: float) -> Array:
    with system.sharing.ranks.together():
        if not (isinstance(value, Field) and value.space == system.space):
            value = interpolate(value, system.space, {**(system.params or {}), "t": t})
    return system.sharing.agreed(value.values.copy())


def _run(
    stages: Stages, stepper: Stepper, watch: Watch, u: Array, span: tuple[float, float, float], unknown: Field | None
) -> Iterator[tuple[float, Field]]:
    system, (t_start, t_end, dt) = stages.system, span
    count = math.ceil((t_end - t_start) / dt * (1 - 1e-10))

    def length(step: int) -> float:
        rest = t_end - t_start - step * dt
        return rest if step == count - 1 and rest < dt * (1 - 1e-10 * count) else dt

    def published(values: Array) -> Field:
        field = system.new_field()
        field.values[:], field.info = values, stages.info
        if stepper.velocity is not None:
            stages.info.velocity = system.new_field("_t")
            stages.info.velocity.values[:] = stepper.velocity
        if unknown is not None:
            unknown.values[:] = values
        stages.info = Info(factorisations=stages.info.factorisations)
        return field

    yield t_start, published(u)
    for step in _with_progress(count, system.sharing.ranks):
        t = t_start + step * dt
        u = u if unknown is None else system.sharing.agreed(unknown.values.copy())  # The caller may have limited it.
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                new = stepper.step(t, length(step), length(step + 1), u)
        except (SolveError, NotFinite) as error:
            watch.explain_failure(t, u)
            raise SolveError(f"In the step from t = {t:g}: {error}", getattr(error, "history", ())) from None
        watch.check(t, u, new)
        u = new
        yield t_end if step == count - 1 else t_start + (step + 1) * dt, published(u)


def _with_progress(count: int, ranks: Ranks) -> Iterator[int]:
    with progress.shown("Time steps", ranks, count) as task:
        for task.done in range(count):
            yield task.done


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
    system = Dynamics(F, bcs, params, unknown, lumped)
    chosen = scheme_of(scheme or ("forward-euler", "leapfrog")[system.order - 1], system.order, False)
    if getattr(chosen, "semi_implicit", False):
        raise FormError(
            "The limit of a semi-implicit scheme is not known. Take that of its explicit terms alone as a guide."
        )
    state = unknown if state is None else state
    if state is None and not system.is_linear:
        raise FormError("The form is nonlinear, so its limit depends on the solution. Pass one as `state`.")
    limit = step_limit(system, chosen, time, _values(system, 0 if state is None else state, time))
    if not limit:
        raise SolveError(
            'No step of this scheme is stable here, as with undamped advection. Use "rk4" or an implicit scheme.'
        )
    return limit
