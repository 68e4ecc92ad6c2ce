"""A sequence of errors, and what it shows as a whole."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

# Relative to the solution: what counts as no error at all, and where rounding begins to spoil a rate.
_EXACT, _NOISE = 1e-9, 1e-11


@dataclass
class Series:
    """One norm of the error of one part, level by level. The norm "time" goes with steps instead of cells."""

    part: int
    name: str
    norm: str
    sizes: list[float]
    errors: list[float]
    scale: float
    expected: float | None
    # On cells larger than this, transport dominates. Stabilised methods then promise half an order less.
    advective_from: float = math.inf

    @property
    def is_exact(self) -> bool:
        return bool(self.errors) and max(self.errors) <= _EXACT * self.scale

    @property
    def rates(self) -> list[float]:
        """From each level to the next; NaN where there is only rounding to compare."""
        usable = [error if error > _NOISE * self.scale and not self.is_exact else math.nan for error in self.errors]
        return [math.log2(coarse / fine) for coarse, fine in pairwise(usable)]

    @property
    def rate(self) -> float:
        """The last rate that means something. It is infinite if the error is gone."""
        gone = self.is_exact or (len(self.errors) > 1 and self.errors[-1] <= _NOISE * self.scale)
        return next((rate for rate in reversed(self.rates) if not math.isnan(rate)), math.inf if gone else math.nan)

    @property
    def _known(self) -> list[float]:
        return [rate for rate in self.rates if not math.isnan(rate)]

    def least(self, tolerance: float) -> float:
        """The lowest rate that passes."""
        is_advective = len(self.sizes) > 1 and self.sizes[-2] > self.advective_from
        return -math.inf if self.expected is None else self.expected - tolerance - 0.5 * is_advective

    def is_short(self, tolerance: float) -> bool:
        return self.expected is not None and len(self.errors) > 1 and not self.rate >= self.least(tolerance)

    @property
    def is_erratic(self) -> bool:
        """Whether the last rate is no evidence: the error has just risen or stood still, or has plunged."""
        if self.expected is None or not (rates := self._known):
            return False
        *earlier, last = rates
        # The coarsest mesh may be anything. A later rise must be followed by three rates that agree.
        if any(rate < -0.1 for rate in earlier[1:]) or (earlier and earlier[0] < -2):
            return len(rates) < 4 or max(rates[-3:]) - min(rates[-3:]) > 0.5
        if not earlier:
            return last > self.expected + 4
        return last - earlier[-1] > 1.5 or (last > self.expected + 1.5 and last - earlier[-1] > 0.75)

    def is_rising(self, tolerance: float) -> bool:
        """Whether a rate that is short is on its way up, so that finer meshes may yet reach it."""
        rates = self._known
        if self.expected is None or not self.is_short(tolerance) or len(rates) < 2:
            return False
        return rates[-1] - rates[-2] > max(0.03, (self.least(tolerance) - rates[-1]) / 4)

    def is_unsettled(self, tolerance: float) -> bool:
        """Whether another level might change the verdict."""
        if self.expected is None or not (rates := self._known) or math.isnan(self.rates[-1]):
            return False
        fall = rates[-2] - rates[-1] if rates[1:] else 0.0
        is_sinking = not self.is_short(tolerance) and fall > 0.1 and rates[-1] - fall < self.least(tolerance)
        is_leaping = rates[-1] > self.expected + 1 and (not rates[1:] or abs(fall) > 0.5)
        return self.is_erratic or self.is_rising(tolerance) or is_sinking or is_leaping

    def failure(self, tolerance: float) -> str | None:
        if self.is_erratic:
            errors = ", ".join(f"{error:.2g}" for error in self.errors)
            return (
                f"The errors of {self.name} in {self.norm} are erratic ({errors}), so the study is inconclusive. The "
                "method may be unstable, or the meshes too coarse for this solution."
            )
        if not self.is_short(tolerance):
            return None
        text = f"{self.name} converges at rate {self.rate:.2f} in {self.norm}, and should reach {self.expected:g}."
        if self.is_rising(tolerance):
            text += " The rate is still rising, so the study is inconclusive: run more levels."
        return text
