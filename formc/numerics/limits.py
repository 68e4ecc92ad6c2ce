"""The value of an expression, or where that is 0/0 or 0 times infinity, its limit.

The Jacobian of |w| w holds w w / |w|, which is 0/0 at rest and tends to 0. A limit counts only if it is the same
from every direction in which the expression is defined.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np
import sympy as sp

from formc.arrays import Array
from formc.numerics.evaluation import Evaluation, Numbers, narrowed, operation, select
from formc.numerics.expansion import Expansion, alike, without_rounding
from formc.numerics.wide import Wide

_TERMS = (1, 3, 8)  # The short series are far quicker, and do unless terms cancel.


class Values:
    """Expressions at the points where some nodes have `given` values. Those that are `varying` are functions."""

    def __init__(self, given: Mapping[sp.Basic, Array], varying: Collection[sp.Basic]) -> None:
        self._evaluation, self._varying = Evaluation(given), varying
        self._shape = np.broadcast_shapes(*map(np.shape, given.values()))
        self._limits: dict[bytes, _Limits] = {}

    def __call__(self, expression: sp.Expr) -> Array:
        values = np.array(np.broadcast_to(self._evaluation(expression), self._shape))
        failed = ~np.isfinite(values)
        if failed.any() and (failed := failed & self._has_pole(expression)).any():
            if (key := failed.tobytes()) not in self._limits:
                given = {
                    node: alike(np.broadcast_to(array, self._shape)[failed])
                    for node, array in self._evaluation.given.items()
                }
                self._limits[key] = _Limits(Evaluation(given), self._varying)
            values[failed] = narrowed(self._limits[key](expression))
        return values

    def _has_pole(self, expression: sp.Expr) -> Array:
        """Where a power or a logarithm is infinite. Any other NaN lies outside a domain, and has no limit."""
        found, seen, pending = np.zeros(self._shape, dtype=bool), set(), [expression]
        while pending:
            if (node := pending.pop()) not in seen and node not in self._evaluation.given:
                seen.add(node)
                pending += node.args
                if isinstance(node, sp.Pow | sp.Function):
                    found |= np.isinf(_mantissa(self._evaluation.numbers(node)))
        return found


def _mantissa(value: Numbers) -> Array:
    return value.mantissa if isinstance(value, Wide) else value


class _Limits:
    """Takes the limit of as small a part as it can, so that a step elsewhere keeps the value that it has."""

    def __init__(self, evaluation: Evaluation, varying: Collection[sp.Basic]) -> None:
        self.evaluation = evaluation
        self.expansions = [Expansion(evaluation, varying, terms) for terms in _TERMS]
        self._done: dict[sp.Basic, Numbers] = {}

    def __call__(self, node: sp.Expr) -> Numbers:
        if node not in self._done:
            value = self.evaluation.numbers(node)
            for attempt in (self._by_parts, self._as_a_whole):
                if not (is_finite := np.isfinite(_mantissa(value))).all() and node not in self.evaluation.given:
                    value = select(is_finite, value, attempt(node))
            self._done[node] = value
        return self._done[node]

    def _by_parts(self, node: sp.Expr) -> Numbers:
        if isinstance(node, sp.Add | sp.Mul | sp.Piecewise):
            return self.evaluation.combine(node, self)
        return np.array(np.nan)

    def _is_regular(self, factor: sp.Expr) -> bool:
        """Whether a factor is finite and not 0, so that it needs no series."""
        value = _mantissa(self(factor))
        cancels = factor.is_Add and not without_rounding(self.evaluation, factor).all()
        return bool(np.isfinite(value).all() and value.all() and not cancels)

    def _as_a_whole(self, node: sp.Expr) -> Numbers:
        regular = list(filter(self._is_regular, node.args)) if node.is_Mul else []
        for expansion in self.expansions:
            series = expansion.product(f for f in sp.Mul.make_args(node) if f not in regular)
            if not (np.isinf(limits := series.limit) & (series.c[0] == 0)).any():  # More terms could tell no more.
                break
        low, high = np.fmin.reduce(limits), np.fmax.reduce(limits)  # Over the directions inside the domain.
        limit = np.where(np.isfinite(high - low) & (high - low <= 1e-9 * abs(high)), high, np.nan)
        return operation(sp.Mul, [limit, *map(self, regular)])
