"""An expression as a series in ε, when everything in it moves by a multiple of ε along several directions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import cache, reduce
from math import factorial
from operator import add, mul

import numpy as np
import sympy as sp

from formc.arrays import Array
from formc.numerics.evaluation import UNDECIDED, Evaluation, is_spelled, truth
from formc.numerics.numpy_names import RECIPROCALS
from formc.numerics.series import SLIGHTLY, TERMS, Series, where

_DIRECTIONS = 8
# Orders that no power in a form comes near. A parameter that is 0 moves, but far less than what varies does.
_OF_PARAMETERS, _OF_CUT_OFF, _OF_ROOT_POLES = 1e3, 1e6, -1e9
_UNKNOWN = Series.bound(-np.inf)


class Expansion:
    """Expands about the points of an `evaluation`, whose values are flat arrays or single numbers."""

    def __init__(self, evaluation: Evaluation, varying: Collection[sp.Basic]) -> None:
        self.evaluation, self.varying = evaluation, varying
        self._done: dict[sp.Basic, Series] = {}
        self._moving: dict[sp.Basic, bool] = {}
        self._moved = 0

    def __call__(self, node: sp.Expr) -> Series:
        if node not in self._done:
            self._done[node] = self._expand(node) if self._moves(node) else Series.term(self.evaluation(node))
        return self._done[node]

    def product(self, factors: Iterable[sp.Expr]) -> Series:
        exponents: dict[sp.Expr, list[sp.Expr]] = defaultdict(list)
        for factor in factors:  # SymPy writes the derivative of h**p with h**p / h.
            base, exponent = factor.args if factor.is_Pow else (factor, sp.S.One)
            exponents[base].append(exponent)
        powers = (self._power(base, sp.Add(*listed)) for base, listed in exponents.items())
        return reduce(mul, powers, Series.term(1.0))

    def _moves(self, node: sp.Basic) -> bool:
        if node not in self._moving:
            if node in self.evaluation.given:
                self._moving[node] = node in self.varying or not np.all(self.evaluation.given[node])
            else:
                self._moving[node] = any(map(self._moves, node.args))
        return self._moving[node]

    def _expand(self, node: sp.Expr) -> Series:
        if node in self.evaluation.given:
            return self._leaf(node)
        if node.is_Add:
            return reduce(add, map(self, node.args))
        if node.is_Mul or node.is_Pow:
            return self.product(sp.Mul.make_args(node))
        if isinstance(node, sp.Piecewise):
            return self._piecewise(node)
        if isinstance(node, sp.Max | sp.Min):
            return self._extreme(node)
        if isinstance(node, sp.sign | sp.Abs | sp.Heaviside):
            return self._step(node)
        if (name := type(node).__name__) in RECIPROCALS:
            return self._power(getattr(sp, RECIPROCALS[name])(*node.args, evaluate=False), sp.S.NegativeOne)
        if isinstance(node, sp.sinc):
            return self(sp.sin(node.args[0]) / node.args[0])
        return self._function(node) if is_spelled(node) else _UNKNOWN

    def _leaf(self, node: sp.Basic) -> Series:
        """Half of the directions are curves, on which some quantities move like ε²: x²/y has no limit at 0."""
        number, self._moved = self._moved, self._moved + 1
        random = np.random.default_rng(number)
        sign, bits = random.choice([-1, 1]), (number % 2, number // 2 % 2)
        slopes = random.uniform(0.5, 1.5, _DIRECTIONS) * [1, -1, (-1) ** number, -((-1) ** number), 1, 1, sign, -sign]
        orders = np.array([1, 1, 1, 1, 1 + bits[0], 2 - bits[0], 1 + bits[1], 2 - bits[1]], dtype=float)
        value = self.evaluation(node)
        if node not in self.varying:
            orders, slopes = orders * _OF_PARAMETERS, slopes * (not np.any(value))
        return Series.term(value) + Series.term(slopes[:, None], orders[:, None])

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Series:
        if exponent == 1:
            return self(base)
        series, power = self(base), self.evaluation(exponent)
        result = series**power
        if exponent.has(*self.varying):  # The exponent moves too, which changes the result by ε log(base).
            result = result * (Series.term(1.0) + Series.bound(1 - SLIGHTLY))
        if not exponent.is_Integer and base.has(*self.varying):
            # The chain rule makes 1/sqrt(Max(h, 0)) times a step. Where the base is 0 all around, that is 0.
            result = where(_is_flat(series) & (power < 0), Series.bound(_OF_ROOT_POLES), result)
        return result

    def _sign(self, left: sp.Expr, right: sp.Expr = sp.S.Zero) -> Array:
        gap = self(left) + -self(right)
        return np.where((gap.c[0] != 0) | _is_flat(gap), np.sign(gap.c[0]), np.nan)

    def _undecided(self, *operands: sp.Expr) -> Series:
        """What has no known value: outside the domain wherever an operand is."""
        return reduce(add, (Series.term(0 * self(operand).c[0]) for operand in operands), _UNKNOWN)

    def _piecewise(self, node: sp.Piecewise) -> Series:
        result = Series.term(np.nan)
        for value, condition in reversed(node.args):
            holds = truth(condition, self._sign, self.evaluation.given)
            compared = [side for r in condition.atoms(sp.Rel) if r not in self.evaluation.given for side in r.args]
            result = where(holds == UNDECIDED, self._undecided(*compared), where(holds == 1, self(value), result))
        return result

    def _extreme(self, node: sp.Max | sp.Min) -> Series:
        first, rest = node.args[0], node.func(*node.args[1:], evaluate=False)
        sign = self._sign(first, rest) * (1 if isinstance(node, sp.Max) else -1)
        result = where(np.isnan(sign), self._undecided(first, rest), where(sign > 0, self(first), self(rest)))
        # Unlike the step that is its derivative, this 0 must not outweigh a pole.
        return where(_is_flat(result), Series.bound(_OF_CUT_OFF), result)

    def _step(self, node: sp.Function) -> Series:
        argument = node.args[0]
        sign, series = self._sign(argument), self(argument)
        if isinstance(node, sp.Abs):
            return where(sign < 0, -series, series)
        value = sign if isinstance(node, sp.sign) else np.heaviside(sign, self.evaluation(node.args[1]))
        return where(np.isnan(sign), self._undecided(argument), Series.term(value))

    def _function(self, node: sp.Function) -> Series:
        *others, last = arguments = [self(arg) for arg in node.args]
        is_bounded = np.all(np.broadcast_arrays(*(~np.isinf(series.limit) for series in arguments)), axis=0)
        point = [series.limit for series in arguments]
        result = _taylor(node.func, point, last.infinitesimal)
        for other in others:
            result = result + Series.bound(other.infinitesimal.order)
        if isinstance(node, sp.atan2):
            return where(is_bounded & ((point[0] != 0) | (point[1] != 0)), result, _UNKNOWN)
        is_sure = last.c[0] != 0
        if isinstance(node, sp.log):  # At 0 and at infinity it is smaller than any pole.
            logarithm = Series.term(0 * np.log(last.c[0])) + Series.bound(-SLIGHTLY)
            return where(is_sure & (abs(last.order) > SLIGHTLY), logarithm, result)
        if others:
            return where(is_bounded, result, _UNKNOWN)
        at_infinity = _derivatives(node.func, [np.sign(last.c[0]) * np.inf], 1)[0]
        far = Series.term(at_infinity) + Series.bound(_OF_CUT_OFF / 10 if isinstance(node, sp.exp) else SLIGHTLY)
        return where(is_bounded, result, where(is_sure & (last.order < 0) & np.isfinite(at_infinity), far, _UNKNOWN))


def _is_flat(series: Series) -> Array:
    """Whether a series is 0 in a whole neighbourhood, as Max(h, 0) is where h < 0."""
    return np.asarray((series.order > _OF_CUT_OFF / 5) & (series.c[0] == 0))


def _taylor(function: type[sp.Function], point: list[Array], step: Series) -> Series:
    """The function, with `step` added to its last argument. The sum ends before the first infinite derivative."""
    value, *slopes = _derivatives(function, point, TERMS)
    result, power, is_smooth = Series.term(value), Series.term(1.0), np.array(True)
    for count, slope in enumerate(slopes, 1):
        rest = Series.bound(np.where(is_smooth & np.isfinite(step.order), power.order + SLIGHTLY, np.inf))
        power, is_smooth = power * step, is_smooth & np.isfinite(slope)
        result = result + where(is_smooth, power * Series.term(slope / factorial(count)), rest)
    return where(np.isinf(value), _UNKNOWN, result + Series.bound(TERMS * step.order))


def _derivatives(function: type[sp.Function], point: list[Array], count: int) -> list[Array]:
    symbols, formulas = _formulas(function.__name__, len(point))
    evaluation = Evaluation(dict(zip(symbols, point)))
    return [evaluation(formula) for formula in formulas[:count]]


@cache
def _formulas(name: str, count: int) -> tuple[tuple[sp.Symbol, ...], list[sp.Expr]]:
    """A function and its derivatives by its last argument. One that SymPy does not know is NaN."""
    symbols = sp.symbols(f"a:{count}", real=True)
    formulas = [getattr(sp, name)(*symbols)]
    for _ in range(1, TERMS):
        slope = formulas[-1].diff(symbols[-1])
        is_known = not slope.has(sp.Derivative) and all(map(is_spelled, slope.atoms(sp.Function)))
        formulas.append(slope if is_known else sp.nan)
    return symbols, formulas
