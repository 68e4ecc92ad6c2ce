"""How long the steps are: all alike, or each as long as a tolerance allows."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from copy import copy

import numpy as np

from formc.arrays import Array
from formc.assembly.runner import NotFinite
from formc.errors import SolveError
from formc.solvers.layout import Layout
from formc.solvers.schemes import Scheme, order_of
from formc.solvers.steppers import Stepper
from formc.solvers.watch import Watch

_MOST_FAILURES = 20  # Of the solver, in a row. Each shortens the step four times.


class Pace(ABC):
    count: int | None = None  # Of the steps, if it is known.

    def __init__(self, stepper: Stepper, t_start: float, t_end: float, dt: float) -> None:
        self.stepper, self.time, self.t_end, self.dt = stepper, t_start, t_end, dt

    @property
    def is_done(self) -> bool:
        return self.time >= self.t_end

    @abstractmethod
    def advance(self, u: Array) -> Array:
        """Take a step from the state u, and move `time` on."""


class Even(Pace):
    """The last step is shortened to land on the end."""

    def __init__(self, stepper: Stepper, t_start: float, t_end: float, dt: float, scheme: Scheme) -> None:
        super().__init__(stepper, t_start, t_end, dt)
        self.t_start, self.done, self.watch = t_start, 0, Watch(stepper.system, scheme, dt)
        self.count: int = math.ceil((t_end - t_start) / dt * (1 - 1e-10))

    @property
    def is_done(self) -> bool:
        return self.done == self.count

    def _length(self, step: int) -> float:
        rest = self.t_end - self.t_start - step * self.dt
        return rest if step == self.count - 1 and rest < self.dt * (1 - 1e-10 * self.count) else self.dt

    def advance(self, u: Array) -> Array:
        t = self.time
        try:
            new = self.stepper.step(t, self._length(self.done), self._length(self.done + 1), u)
        except (SolveError, NotFinite) as error:
            self.watch.explain_failure(t, u)
            raise _in_the_step(t, error) from None
        self.watch.check(t, u, new)
        self.done += 1
        self.time = self.t_end if self.is_done else self.t_start + self.done * self.dt
        return new


class Adaptive(Pace):
    """Step doubling, which serves every scheme: two half steps are kept, and a whole one shows their error."""

    def __init__(
        self, stepper: Stepper, t_start: float, t_end: float, dt: float, scheme: Scheme, tolerance: float
    ) -> None:
        super().__init__(stepper, t_start, t_end, dt)
        system = stepper.system
        self.tolerance, self.exponent = tolerance, 1 / (max(order_of(scheme), 1) + 1)
        self.parts = Layout(system.space, np.flatnonzero(system.has_rate), system.names)
        self.sizes = np.zeros(len(self.parts.parts))  # The largest that each has been.
        stepper.stages.newton_steps = 15  # A shorter step is a better remedy than more iterations.

    def advance(self, u: Array) -> Array:
        t, failures, may_grow = self.time, 0, True
        self.sizes = np.maximum(self.sizes, self._peaks(u))
        while True:
            rest = self.t_end - t
            dt = self.dt
            if rest < 1.5 * dt:  # Leave no sliver for the last step.
                dt = rest if rest < 1.05 * dt else rest / 2
            try:
                stepper, new, excess = self._attempt(t, dt, u)
            except (SolveError, NotFinite) as error:
                self.dt, may_grow, failures = dt / 4, False, failures + 1
                if failures == _MOST_FAILURES or t + self.dt / 8 == t:
                    raise _in_the_step(t, error, f", even with dt = {dt:.1e}") from None
                continue
            factor = float(np.clip(0.85 / (excess + 1e-300) ** self.exponent, 0.1, 2 if may_grow else 1))
            if excess <= 1:
                break
            self.dt, may_grow = dt * factor, False
            if self.dt < 1e-13 * abs(t) or self.dt < 1e-200:
                raise SolveError(
                    f"At t = {t:g} no step is short enough for the tolerance. The solution may blow up there, or the "
                    "tolerance may be too near to rounding."
                )
        self.stepper, self.time = stepper, self.t_end if dt == rest else t + dt
        self.dt = dt if 0.95 < factor < 1.25 else dt * factor  # The same step has the same factorisations.
        return new

    def _peaks(self, values: Array) -> Array:
        return np.array([sharing.peak(values[self.parts.dofs][rows]) for rows, sharing in self.parts.by_part])

    def _attempt(self, t: float, dt: float, u: Array) -> tuple[Stepper, Array, float]:
        """The stepper after two half steps, their result, and its error over what is allowed."""
        whole = copy(self.stepper).step(t, dt, dt, u)
        stepper, half = copy(self.stepper), dt / 2
        new = stepper.step(t + half, half, half, stepper.step(t, half, half, u))
        largest = stepper.system.sharing.peak(new) + stepper.system.sharing.peak(whole)
        if not np.isfinite(largest):
            raise SolveError("The solution blows up.")
        peaks, errors = self._peaks(new), self._peaks(new - whole)
        # What starts from zero has no size yet, and its relative error may never fall. The first try gives it one.
        self.sizes = np.where(self.sizes > 0, self.sizes, np.minimum(peaks, 1))
        allowed = self.tolerance * np.maximum(self.sizes, peaks) + 1e-14 * largest + 1e-300
        return stepper, new, float((errors / allowed).max())


def _in_the_step(t: float, error: Exception, detail: str = "") -> SolveError:
    return SolveError(f"In the step from t = {t:g}{detail}: {error}", getattr(error, "history", ()))
