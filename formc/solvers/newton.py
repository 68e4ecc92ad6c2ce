"""Newton's and Picard's iterations, on any residual that is a function of a vector."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from formc.algebra.matrix import Matrix
from formc.algebra.sharing import sharing_of
from formc.arrays import Array
from formc.assembly.runner import NotFinite
from formc.errors import SolveError
from formc.language.fields import Info
from formc.solvers.backend import Equations
from formc.solvers.damping import Line, NaturalSearching, Rule, Searching, Stuck, Trial, WatchedSteps
from formc.solvers.layout import Layout
from formc.solvers.linear import Legacy, LinearSystem
from formc.solvers.options import Options
from formc.solvers.with_scipy import backend_of

NEWTON_STEPS = 50  # The default limit.
_LOOSEST = 1e-2  # Of the tolerances for a step.
_BAD_START = "In a nonlinear problem the starting value, such as zero, can be the cause."


@dataclass
class Newton:
    """Solves residual(x) = 0 at the free dofs, `layout.dofs`. The norms of the residuals go to `info.history`."""

    residual: Callable[[Array], Array]
    linearise: Callable[[Array], LinearSystem]
    layout: Layout
    options: Options
    info: Info
    limit: int  # For each attempt.
    legacy: Legacy
    method: str = "Newton"
    line_search: bool = True
    after_step: Callable[[Array], object] = lambda x: None
    _has_risen: bool = False  # Whether a full step has ever failed to lower the residual.

    def solve(self, start: Array, prescribed: Array) -> Array:
        """The solution, which is `prescribed` at the other dofs. Each rule for the steps begins at the start."""
        everywhere = sharing_of(self.layout.space)
        x = everywhere.agreed(start).copy()
        try:
            if backend_of(everywhere.ranks).has_own_newton(self.options):
                x = self._by_the_backend(x, prescribed)
            F = self.residual(x)
        except NotFinite as error:
            raise self._failure(f"{error} Try another starting value.") from None
        for rule in self._rules():
            try:
                return self._iterate(rule, x.copy(), F, prescribed, floor=1e-6 * abs(start))
            except Stuck as error:
                cause, self.legacy.factors = str(error), None
            if not self._has_risen:  # Then the other rules would take the same path.
                break
        raise self._failure(cause)

    def _rules(self) -> list[Rule]:
        if not self.line_search:
            return [Rule()]
        return [WatchedSteps(), NaturalSearching(), Searching()] if self.method == "Newton" else [Searching()]

    def _iterate(self, rule: Rule, x: Array, F: Array, prescribed: Array, floor: Array) -> Array:
        free, everywhere, settled = self.layout.dofs, sharing_of(self.layout.space), False
        for _ in range(self.limit):
            # The first step takes the boundary values along, so that the cells beside them are not crushed.
            gap = self.layout.held.gap(prescribed, x)
            has_gap = everywhere.some(gap)
            system, step = self._step(x, F, gap)
            if system.means:  # The step has zero mean, and so must the sum.
                x[free] -= system.means.mean_part(x[free])

            must_descend = self.method == "Newton" and not (has_gap or settled)
            if (trial := self._along(rule, system, x, F, step, must_descend)) is None:
                return self._finished(system, x, F)  # Rounding allows no better.
            x, F, is_admissible = trial.x, trial.F, trial.length == 1 or not has_gap
            if is_admissible:
                x = self.layout.held.merged(prescribed, x)
            self.info.history.append(trial.size)
            self.after_step(x)
            if is_admissible:
                settled = self._is_small(system, F, abs(x) + floor)
                if settled and self._is_at_rest(system, F, step, abs(x) + floor):
                    return self._finished(system, x, F)
            system.bequeath(self.legacy)
            del system  # Two Jacobians need not be held at once.
        raise Stuck(f"{self.limit} iterations were not enough. Start nearer the solution, or raise max_iterations.")

    def _along(
        self, rule: Rule, system: LinearSystem, x: Array, F: Array, step: Array, must_descend: bool
    ) -> Trial | None:
        """Where the rule goes; or None, if the step is tiny and does no good."""

        def correction_for(residual: Array) -> Array:
            try:
                return system.roughly(-residual, 0 * residual, _LOOSEST)
            except SolveError:  # So large a residual overflows.
                return np.full(len(x), np.inf)

        size, norm = self._size(system, F) if must_descend else np.inf, system.whole.sharing.norm
        line = Line(x, step, size, self.residual, lambda F: self._size(system, F), correction_for, norm)
        if must_descend and norm(step) <= 1e-7 * norm(x):
            return next(filter(line.lowers_the_residual, line.trials(4 if self.line_search else 1)), None)
        # Where the solution is zero, as in a body without load, the step cannot be compared with it.
        if must_descend and system.whole.sharing.peak(step) < 1e-9 and line.is_lost_in_rounding():
            return None
        had_risen, self._has_risen = self._has_risen, True  # It stays so if the rule gets stuck.
        with np.errstate(over="ignore", invalid="ignore"):
            trial = rule(line)
        self._has_risen = had_risen or not line.lowers_the_residual(trial)
        return trial

    def _step(self, x: Array, F: Array, gap: Array) -> tuple[LinearSystem, Array]:
        try:
            system = self.linearise(x)
            system.inherit(self.legacy)
            if not self.info.history:
                self.info.history.append(self.layout.sharing.norm(self.layout.held.tested(F + system.whole @ gap)))
            return system, system.roughly(-F, gap, self._forcing())
        except (NotFinite, SolveError) as error:
            raise Stuck(f"{error} {_BAD_START}") from None

    def _forcing(self) -> float:
        """How well to solve for a step: a little better than quadratic convergence can use, or than the goal needs."""
        history = self.info.history
        if not (len(history) > 1 and history[-1] and history[-2]):
            return _LOOSEST
        expected, needed = min(history[-1] / history[-2], 1) ** 2, self.options.rtol * history[0] / history[-1]
        return min(_LOOSEST, max(expected / 10, needed))

    def _size(self, system: LinearSystem, F: Array) -> float:
        with np.errstate(over="ignore"):
            return self.layout.sharing.norm(self.layout.held.tested(F) + system.unbalanced())

    def _is_small(self, system: LinearSystem, F: Array, magnitude: Array) -> bool:
        """Small beside the first residual, and in each part beside the terms that cancel in it."""
        layout, history, rtol = self.layout, self.info.history, self.options.rtol
        terms = layout.norms(system.whole.size_times(magnitude)[layout.dofs])
        shares = layout.norms(layout.held.tested(F) + system.unbalanced()) / (terms + 1e-300)
        return bool(shares.max(initial=0) <= (rtol if history[-1] <= rtol * history[0] else 1e-15))

    def _is_at_rest(self, system: LinearSystem, F: Array, step: Array, magnitude: Array) -> bool:
        """Whether the next step would be negligible, or mere rounding. Large rows can hide an error in the others."""
        following, last, size = map(system.whole.sharing.norm, (system.roughly(-F, 0 * F, 0.5), step, magnitude))
        return following <= 10 * self.options.rtol * size or last / 2 <= following <= 1e-5 * size

    def _by_the_backend(self, start: Array, prescribed: Array) -> Array:
        """Where the backend's own nonlinear solver gets to. Our tests still have the last word."""
        free = self.layout.dofs

        def whole(values: Array) -> Array:
            x = prescribed.copy()
            x[free] = values
            return x

        means = self.linearise(whole(start[free])).means

        def residual(values: Array) -> Array:
            F = self.residual(whole(values))[free]
            return means.balanced(F) if means else F

        def jacobian(values: Array) -> Matrix:
            return self.linearise(whole(values)).pinned

        backend, options = backend_of(self.layout.space.mesh.ranks), replace(self.options, max_iterations=self.limit)
        equations = Equations(residual, jacobian, self.layout, is_exact=self.method == "Newton")
        try:
            return whole(backend.own_newton(equations, start[free], options, self.info))
        except SolveError as error:
            raise self._failure(f"{error} {_BAD_START}") from None

    def _failure(self, cause: str) -> SolveError:
        norms = ", ".join(f"{norm:.2e}" for norm in self.info.history[-8:])
        last = f" Last residuals: {norms}." if norms else ""
        return SolveError(f"{self.method}'s method did not converge: {cause}{last}", self.info.history)

    def _finished(self, system: LinearSystem, x: Array, F: Array) -> Array:
        free = self.layout.dofs
        system.report(system.A @ x[free] - self.layout.held.tested(F), x[free])
        system.bequeath(self.legacy)
        return x
