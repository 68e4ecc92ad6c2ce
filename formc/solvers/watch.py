"""Stopping a run that blows up, and saying why."""

from __future__ import annotations

import numpy as np

from formc.arrays import Array
from formc.assembly.runner import NotFinite
from formc.errors import SolveError
from formc.solvers.dynamics import Dynamics
from formc.solvers.stability import is_conditional, step_limit
from formc.solvers.tableaux import BDF, Scheme


class Watch:
    """Growth alone may be physical, so short of overflow it only prompts a look at the step limit."""

    def __init__(self, system: Dynamics, scheme: Scheme, dt: float) -> None:
        self.system, self.scheme, self.dt = system, scheme, dt
        self.conditional, self.steps = is_conditional(scheme), 0
        self.usual = 1.0  # The size of the solution in the first steps.
        self.calm = np.inf  # The least change in a step so far.
        self.cleared = 0.0  # The change at which the step was last found stable.
        self.leaps: list[float] = []  # The sizes, while each step changes the solution by much of itself.

    def check(self, t: float, old: Array, new: Array) -> None:
        self.steps += 1
        before, size, change = map(self.system.sharing.peak, (old, new, new - old))
        if self.steps <= 3:
            self.usual = max(self.usual, before)
        if before <= self.usual < 1e-6 * size:  # Out of calm, that is a source being switched on.
            self.usual = size
        self.leaps = [*self.leaps[-200:], size] if change > 0.3 * size else []
        has_exploded = size > 1e15 * self.usual and self.steps > 3
        if has_exploded or self._outruns_the_steps() or not np.isfinite(size):
            self.explain_failure(t, old)
            raise self._blown(
                t, "Shorten dt, or use an implicit scheme; if that changes nothing, the problem itself blows up."
            )
        if change:
            self.calm = min(self.calm, max(change, 1e-12 * size))
        if change > 100 * max(self.calm, self.cleared):
            self.explain_failure(t, old)
            self.cleared = change

    def _outruns_the_steps(self) -> bool:
        """No step limit is known for a semi-implicit scheme, so growth that its steps do not resolve must do."""
        is_semi_implicit = isinstance(self.scheme, BDF) and self.scheme.semi_implicit
        return is_semi_implicit and len(self.leaps) > 15 and self.leaps[-1] > 1e4 * max(self.leaps[:5])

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
