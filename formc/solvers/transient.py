"""`evolve` and `stable_time_step`."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from formc import limits
from formc.arrays import Array, real_array
from formc.assembly.constraints import Conditions
from formc.assembly.interpolation import interpolate
from formc.assembly.runner import NotFinite
from formc.errors import FormError, SolveError
from formc.language.data import Params
from formc.language.fields import Field, new_field
from formc.language.forms import Equation, Form
from formc.solvers.dynamics import Dynamics
from formc.solvers.means import Balanced
from formc.solvers.options import Info, Options
from formc.solvers.stability import is_conditional, step_limit
from formc.solvers.steppers import Stepper, stepper_of
from formc.solvers.tableaux import Scheme, scheme_of

_PATIENCE = 2.0  # Seconds before a progress bar appears.


def evolve(
    F: Form | Equation,
    initial: Any,
    bcs: Conditions = (),
    params: Params = None,
    *,
    dt: float,
    t_end: float,
    t_start: float = 0.0,
    scheme: Any = None,
    velocity: Any = None,
    unknown: Field | None = None,
    lumped: bool = False,
    zero_mean: Any = None,
    solver: str | Callable[..., Any] = "auto",
    preconditioner: str | Callable[..., Any] | None = "auto",
    rtol: float = 1e-10,
) -> Iterator[tuple[float, Any]]:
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
    options = Options(solver, preconditioner, rtol, balanced=isinstance(zero_mean, Balanced))
    system = Dynamics(F, bcs, params, unknown, lumped, options, zero_mean)
    chosen = scheme_of(scheme, system.order, bool(system.marked.integrals))
    if velocity is not None and system.order < 2:
        raise FormError("`velocity` is for forms with u.diff(t, 2), and this one is of first order in time.")
    u = np.where(system.constraints.fixed, system.boundary(t_start), _values(system, initial, t_start))
    stepper = stepper_of(system, chosen, _values(system, 0 if velocity is None else velocity, t_start))
    return _run(system, stepper, _Watch(system, chosen, dt), u, (t_start, t_end, dt), unknown)


def _values(system: Dynamics, value: Any, t: float) -> Array:
    if isinstance(value, Field) and value.space == system.space:
        return value.values.copy()
    return np.asarray(interpolate(value, system.space, {**(system.params or {}), "t": t}).values)


def _run(
    system: Dynamics, stepper: Stepper, watch: _Watch, u: Array, span: tuple[float, float, float], unknown: Field | None
) -> Iterator[tuple[float, Any]]:
    t_start, t_end, dt = span
    count = math.ceil((t_end - t_start) / dt * (1 - 1e-10))

    def length(step: int) -> float:
        rest = t_end - t_start - step * dt
        return rest if step == count - 1 and rest < dt * (1 - 1e-10 * count) else dt

    def published(values: Array) -> Any:
        field = new_field(system.space, system.names)
        field.values[:], field.info = values, system.info
        if stepper.velocity is not None:
            field.info.velocity = new_field(system.space, tuple(f"{name}_t" for name in system.names))
            field.info.velocity.values[:] = stepper.velocity
        if unknown is not None:
            unknown.values[:] = values
        system.info = Info(factorisations=system.info.factorisations)
        return field

    yield t_start, published(u)
    for step in _with_progress(count):
        t = t_start + step * dt
        u = u if unknown is None else unknown.values.copy()  # The caller may have limited it.
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                new = stepper.step(t, length(step), length(step + 1), u)
        except (SolveError, NotFinite) as error:
            watch.explain_failure(t, u)
            raise SolveError(f"In the step from t = {t:g}: {error}", getattr(error, "history", ())) from None
        watch.check(t, u, new)
        u = new
        yield t_end if step == count - 1 else t_start + (step + 1) * dt, published(u)


class _Watch:
    """Stops a run that blows up. Growth alone may be physical, so it only prompts a look at the step limit."""

    def __init__(self, system: Dynamics, scheme: Scheme, dt: float) -> None:
        self.system, self.scheme, self.dt = system, scheme, dt
        self.conditional, self.steps = is_conditional(scheme), 0
        self.size, self.calm, self.cleared = 1.0, np.inf, 0.0
        self.leaps: list[float] = []  # The sizes, while each step changes the solution by much of itself.

    def check(self, t: float, old: Array, new: Array) -> None:
        self.steps += 1
        size, change = abs(new).max(), abs(new - old).max()
        if self.steps <= 3:
            self.size = max(self.size, abs(old).max())
        if abs(old).max() <= self.size < 1e-6 * size:  # Out of calm, that is a source being switched on.
            self.size = size
        self.leaps = [*self.leaps[-200:], size] if change > 0.3 * size else []
        # No step limit is known for a semi-implicit scheme, so growth that the steps do not resolve must do.
        unresolved = (
            getattr(self.scheme, "semi_implicit", False) and self.leaps[15:] and size > 1e4 * max(self.leaps[:5])
        )
        if unresolved or (size > 1e15 * self.size and self.steps > 3) or not np.isfinite(size):
            self.explain_failure(t, old)
            raise self._blown(
                t, "Shorten dt, or use an implicit scheme; if that changes nothing, the problem itself blows up."
            )
        if change:
            self.calm = min(self.calm, max(change, 1e-12 * size))
        if change > 100 * max(self.calm, self.cleared):
            self.explain_failure(t, old)
            self.cleared = change

    def explain_failure(self, t: float, u: Array) -> None:
        try:
            limit = step_limit(self.system, self.scheme, t, u) if self.conditional else np.inf
        except (SolveError, NotFinite):
            return
        if self.dt > limit * (1 + 1e-6):
            advice = (
                f"the stable step is {limit:.5g}. Shorten it, or use" if limit else "no step is stable. Use rk4, or"
            )
            raise self._blown(t, f"The scheme is unstable: dt is {self.dt:g}, and {advice} an implicit scheme.")

    def _blown(self, t: float, advice: str) -> SolveError:
        return SolveError(f"The solution blows up at t = {t:g}, after {self.steps} steps. {advice}")


def _with_progress(count: int) -> Iterator[int]:
    """range(count), with a bar on a terminal once the run has proved long."""
    started, bar = time.monotonic(), None
    try:
        for step in range(count):
            if bar is None and time.monotonic() - started > _PATIENCE and sys.stderr and sys.stderr.isatty():
                from rich.console import Console
                from rich.progress import Progress

                bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty())
                task = bar.add_task("Time steps", total=count)
                bar.start()
            if bar is not None:
                bar.update(task, completed=step)
            yield step
    finally:
        if bar is not None:
            bar.stop()


def stable_time_step(
    F: Form | Equation,
    bcs: Conditions = (),
    params: Params = None,
    *,
    scheme: Any = None,
    lumped: bool = False,
    unknown: Field | None = None,
    state: Any = None,
    time: float = 0.0,
) -> float:
    """The longest step with which `evolve` is stable: by default for forward Euler, or for leapfrog.

    It is infinite for a scheme without a limit. A nonlinear form is linearised about `state`, or about the
    values of `unknown`.

    >>> round(fc.stable_time_step((u.diff(t) + 4 * u) * v * dx), 9)
    0.5
    """
    system = Dynamics(F, bcs, params, unknown, lumped, Options(), None)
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
