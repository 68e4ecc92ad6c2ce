"""How much of Newton's step to take. No one rule suits all problems, so the iteration tries them in turn."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from formc.arrays import Array
from formc.assembly.runner import NotFinite

_PATIENCE = 10  # Full steps in a row that are no shorter than the shortest so far.
_WILD = 1e6  # How many times as long as a step the next may promise to be, and how far any may grow.


class Stuck(Exception):
    """A rule has no step to offer. The message says why."""


@dataclass(frozen=True)
class Trial:
    length: float
    x: Array
    F: Array
    size: float  # Of F.


@dataclass(frozen=True)
class Line:
    """The points `x + length * step`, and the two measures of progress along them."""

    x: Array
    step: Array
    size: float  # Of the residual at x. Infinite if any finite point will do.
    residual: Callable[[Array], Array]
    size_of: Callable[[Array], float]
    correction_for: Callable[[Array], Array]  # The step that the Jacobian at x gives for another residual.
    norm: Callable[[Array], float]

    def trials(self, count: int) -> Iterator[Trial]:
        """The whole step, and then half as much each time, wherever the residual is finite."""
        for length in 0.5 ** np.arange(count):
            try:
                F = self.residual(x := self.x + length * self.step)
            except NotFinite:
                continue
            if np.isfinite(size := self.size_of(F)):
                yield Trial(length, x, F, size)

    def lowers_the_residual(self, trial: Trial) -> bool:
        """Armijo's rule."""
        return trial.size <= (1 - 1e-4 * trial.length) * self.size

    def is_lost_in_rounding(self) -> bool:
        """Whether a step fails although one a thousand times as long does just what the Jacobian says."""
        try:
            own, near, far = (self.residual(self.x + length * self.step) for length in (0, 1, 1000))
        except NotFinite:
            return False
        return self.size_of(near) > self.size / 2 and self.size_of(far + 999 * own) < 100 * self.size

    def contraction(self, trial: Trial) -> float:
        """The step that is left, over this one. Unlike the residual, it does not depend on how equations are scaled."""
        if trial.size > 1e100 * self.size:
            return np.inf
        return self.norm(self.correction_for(trial.F)) / self.norm(self.step)


class Rule:
    """Full steps, whatever comes of them."""

    def __call__(self, line: Line) -> Trial:
        if trial := next(line.trials(1), None):
            return trial
        raise Stuck("a full step makes the residual infinite or undefined. Use line_search=True, or a nearer start.")


class WatchedSteps(Rule):
    """Full steps, for as long as there is hope. The first good step of a slender beam raises its residual."""

    def __init__(self) -> None:
        self.first, self.shortest, self.idle = 0.0, np.inf, 0
        self.recent: list[Array] = []

    def __call__(self, line: Line) -> Trial:
        trial, reach = super().__call__(line), line.norm(line.step)
        self.first = self.first or reach
        self.idle = 0 if reach < 0.9 * self.shortest else self.idle + 1
        self.shortest = min(self.shortest, reach)
        is_circling = any(line.norm(trial.x - x) < 1e-3 * reach for x in self.recent)
        self.recent = [*self.recent[-3:], line.x]
        if line.lowers_the_residual(trial) and not is_circling:
            return trial
        is_wild = reach > _WILD * self.first or (trial.size > 1e3 * line.size and line.contraction(trial) > _WILD)
        if is_circling or is_wild or self.idle >= _PATIENCE:
            raise Stuck("full steps lead nowhere.")
        return trial


class Searching(Rule):
    """Halves the step until it makes progress."""

    def __call__(self, line: Line) -> Trial:
        for trial in line.trials(50):
            if line.size == np.inf or self.accepts(line, trial):
                return trial
        raise Stuck("no step lowers the residual. Start nearer the solution, or apply the load in steps.")

    def accepts(self, line: Line, trial: Trial) -> bool:
        return line.lowers_the_residual(trial)


class NaturalSearching(Searching):
    """Deuflhard's natural monotonicity test. It is known to circle or to creep at times, and then gives up."""

    def __init__(self) -> None:
        self.recent: list[Array] = []
        self.short = 0  # How many steps in a row were cut to very little.

    def __call__(self, line: Line) -> Trial:
        trial = super().__call__(line)
        self.short = self.short + 1 if trial.length < 1e-3 else 0
        moved = trial.length * line.norm(line.step)
        if self.short > 4 or any(line.norm(trial.x - x) < 1e-3 * moved for x in self.recent):
            raise Stuck("damped steps lead nowhere.")
        self.recent = [*self.recent[-3:], line.x]
        return trial

    def accepts(self, line: Line, trial: Trial) -> bool:
        return line.contraction(trial) <= 1 - trial.length / 4
