"""Stopping a run that blows up, and saying why. Growth alone is no evidence: the data or the physics may cause it."""

from __future__ import annotations

import math
from itertools import islice

import numpy as np

from formc.arrays import Array
from formc.assembly.runner import NotFinite
from formc.errors import SolveError
from formc.language.transforms import NoComplexDerivative
from formc.solvers.dynamics import Dynamics
from formc.solvers.multistep import BDF, Multistep
from formc.solvers.schemes import Scheme
from formc.solvers.stability import Linearised, is_conditional
from formc.solvers.tableaux import RK4, Newmark, Nystrom, as_tableau

_ADVICE = "Shorten dt, or use an implicit scheme; if that changes nothing, the problem itself blows up."


class Watch:
    """Sees every step. Since the stable step is dear to find, it asks for that only when the changes have grown."""

    def __init__(self, system: Dynamics, scheme: Scheme, dt: float) -> None:
        self.system, self.scheme, self.dt = system, scheme, dt
        self.conditional, self.steps = is_conditional(scheme), 0
        self.has_no_limit = isinstance(scheme, BDF) and scheme.semi_implicit  # None that is known.
        self.calm = np.inf  # The least change in a step so far.
        self.cleared = 0.0  # The change at which the step was last found stable.
        self.factors = [1.0] * 4  # By which the solution grew in the last steps.
        self.jolts: list[float] = []  # The sizes, while each step turns the solution much from its course.

    def check(self, t: float, old: Array, new: Array) -> None:
        self.steps += 1
        before, size, change = map(self.system.sharing.peak, (old, new, new - old))
        self.factors = [*self.factors[1:], size / before if before else 1.0]
        if not np.isfinite(size) or self._explodes() or (self.has_no_limit and self._swings_ever_wider(old, new)):
            self.explain_failure(t, old, new)
            raise self._blown(t, _ADVICE)
        if change:
            self.calm = min(self.calm, max(change, 1e-12 * size))
        if change > 100 * max(self.calm, self.cleared):
            self._refuse_an_unstable_step(t, old, new)
            self.cleared = change

    def explain_failure(self, t: float, old: Array, new: Array | None = None) -> None:
        """Raises an error if a step has failed because the solution was blowing up."""
        self._refuse_an_unstable_step(t, old, new)
        if self._explodes(count=2) or self.system.sharing.peak(old) > 1e100:
            raise self._blown(t, _ADVICE)

    def _explodes(self, count: int = 3) -> bool:
        """Growth that feeds on itself: each step multiplies the solution by far more than the last one did."""
        last = self.factors[-count - 1 :]
        return last[-1] > 1e3 and all(later > earlier**1.5 > 1 for earlier, later in zip(last, last[1:]))

    def _swings_ever_wider(self, old: Array, new: Array) -> bool:
        """Exponential growth that the steps do not resolve."""
        sharing = self.system.sharing
        before, size = sharing.norm(old), sharing.norm(new)
        is_jolt = before and size and sharing.inner(old.conj() / before, new / size).real < 0.955  # Over 17 degrees.
        self.jolts = [*self.jolts[-2000:], size] if is_jolt else []
        if len(self.jolts) < 16:
            return False
        first, middle = max(self.jolts[:5]), max(self.jolts[: len(self.jolts) // 2])
        return size > 1e4 * first and size / middle > (size / first) ** 0.45

    def _refuse_an_unstable_step(self, t: float, old: Array, new: Array | None) -> None:
        if not self.conditional or not self.system.sharing.some(~self.system.constraints.fixed):
            return
        try:
            problem = Linearised(self.system, t, old, self.scheme, may_be_unsafe=True)
        except (SolveError, NotFinite, NoComplexDerivative):
            self.has_no_limit = True
            return
        change = new - old if new is not None and np.isfinite(self.system.sharing.peak(new)) else old
        if self.dt > problem.limit * (1 + 1e-6) and self._is_proved(problem, change):
            if problem.limit:
                advice = f"the stable step is {problem.limit:.5g}. Shorten it, or use an implicit scheme."
            else:
                advice = "no step is stable. Use rk4, or an implicit scheme."
            raise self._blown(t, f"The scheme is unstable: dt is {self.dt:g}, and {advice}")

    def _is_proved(self, problem: Linearised, change: Array) -> bool:
        """Without symmetry the limit is only a safe one. So see whether the scheme makes the last change grow."""
        scheme, limit = self.scheme, problem.limit
        if isinstance(scheme, Newmark | Nystrom | BDF) or (problem.K.is_hermitian and problem.order == 1):
            return limit > 0 or problem.order == 1
        if not isinstance(scheme, Multistep):
            scheme = as_tableau(scheme)
            if np.triu(scheme.A).any():
                return self.dt > 2 * limit > 0
        elif scheme.b[-1]:  # Longer steps may be stable again.
            self.has_no_limit = True
            return False
        # The true course is followed by RK4, in pieces of a step that are short enough for it.
        pieces = math.ceil(self.dt * abs(problem.rates).max() / 2)
        if pieces > 20:
            return True
        peak, start = problem.K.sharing.peak, change[problem.layout.dofs] / problem.units
        true, allowed = np.array([start, 0 * start][: problem.order]), peak(start)
        for own in islice(problem.course(scheme, self.dt, true), min(self.steps + 20, 2000)):
            for _ in range(pieces):
                true = problem.stepped(RK4, self.dt / pieces, true)
            allowed = max(allowed, peak(true[0]))
            if peak(own[0]) > 30 * allowed:
                return True
        return False

    def _blown(self, t: float, advice: str) -> SolveError:
        return SolveError(f"The solution blows up at t = {t:g}, after {self.steps} steps. {advice}")
