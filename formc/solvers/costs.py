"""Estimates of what a factorisation costs, and when an iteration should make way for one.

Work is counted in nominal seconds of one core. Only its ratios decide anything, and no clock is ever read, so the
same problem is always solved in the same way.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import inf, log

from formc import limits
from formc.algebra.matrix import Matrix
from formc.errors import SolveError
from formc.solvers.dissection import dissection_of
from formc.solvers.layout import Layout

_FLOP, _FACTOR_ENTRY = 7e-11, 3e-8  # In a factorisation.
_SUBSTITUTION = 2e-9  # For each entry of the factors.
_ITERATION = 1e-8  # For each entry of the matrix, with multigrid.
_BYTES = 10  # For each entry of the factors.


@dataclass(frozen=True)
class Cost:
    entries: float
    flops: float

    @staticmethod
    def at_worst(A: Matrix, layout: Layout) -> Cost:
        """Without any work: that of a square or a cube, whose separators are the largest."""
        dim, size = layout.space.mesh.dim, A.sharing.size
        separator = 0.4 * (A.local.nnz / size) ** (1 / dim) * size ** (1 - 1 / dim)
        return Cost(A.local.nnz + (100 if dim < 3 else 25) * separator**2, 25 * separator**3)

    @staticmethod
    def of(A: Matrix, layout: Layout) -> Cost:
        """From the nested dissection, whose nodes are dense blocks."""
        own, border = dissection_of(A.local, layout).fronts
        return Cost(float(own @ (own + 2 * border)), float(((own + border) ** 3 - border**3).sum() * 2 / 3))

    @property
    def work(self) -> float:
        return _FLOP * self.flops + _FACTOR_ENTRY * self.entries

    @property
    def memory(self) -> float:
        return _BYTES * self.entries


def iteration_work(entries: int) -> float:
    return _ITERATION * entries


def require_room(A: Matrix, layout: Layout) -> None:
    """Refuse a factorisation that cannot fit."""
    at_worst = Cost.at_worst(A, layout).memory
    if at_worst < 1e7 or at_worst < (room := limits.usable_memory()) / 4:
        return
    if (needed := Cost.of(A, layout).memory) > room:
        raise SolveError(
            f"Factorising these {A.sharing.size:,} unknowns would take about {needed / 1e9:.3g} GB, and the memory is "
            f'{room / 1e9:.3g} GB. Use an iterative solver ("cg", "minres" or "gmres"), a coarser mesh, or several '
            "machines with formc.parallel."
        )


class Outpaced(SolveError):
    """An iteration has been given up, because a factorisation will be quicker."""


class ManyRightSides(Outpaced):
    """The iteration converges well, but has been asked so often that a factorisation would have paid."""


class Race:
    """Follows the residuals of an iteration, and raises `Outpaced` once a factorisation is the better bet."""

    def __init__(self, A: Matrix, layout: Layout, with_factors: bool) -> None:
        """`with_factors` says that an iteration is a substitution with the factors of an earlier matrix."""
        self.A, self.layout, self.with_factors = A, layout, with_factors
        self.patience = 5 if with_factors else 30  # Iterations, before their rate is judged.
        self.spent, self.runs, self._residuals, self._goal = 0, 0, [1.0], 1.0

    @cached_property
    def _cost(self) -> Cost:
        return Cost.of(self.A, self.layout)

    @cached_property
    def _worth(self) -> float:
        """A factorisation, in iterations."""
        iteration = _SUBSTITUTION * self._cost.entries if self.with_factors else iteration_work(self.A.local.nnz)
        return self._cost.work / iteration if self._cost.memory < limits.usable_memory() / 2 else inf

    def start(self, goal: float) -> None:
        """A run begins. After many, the factors would have paid for themselves, if substitution is much quicker."""
        self.runs, self._residuals, self._goal = self.runs + 1, [1.0], goal
        if self.runs > 8 and self.spent > 100 and self.spent > self._worth:
            a_run = iteration_work(self.A.local.nnz) * self.spent / self.runs
            if a_run > 3 * _SUBSTITUTION * self._cost.entries and self._cost.memory < limits.usable_memory() / 4:
                raise ManyRightSides("With so many right sides, a factorisation is quicker.")

    def record(self, residual: float) -> None:
        """Relative to the run's right side."""
        self.spent += 1
        self._residuals.append(min(residual, self._residuals[-1]))
        if (done := len(self._residuals) - 1) < self.patience or residual <= self._goal:
            return
        rate = log(self._residuals[done // 2] / self._residuals[done]) / (done - done // 2)
        to_go = log(self._residuals[done] / self._goal) / rate if rate else inf
        # Krylov methods may start slowly, so each gets a share of the factorisation's cost in any case.
        if to_go > 2 * self.patience and to_go > self._worth and done > self._worth / 8:
            raise Outpaced(f"After {done} iterations the residual is {residual:.1e} of the right side.")
