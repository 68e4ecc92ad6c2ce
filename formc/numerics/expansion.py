"""An expression as a series in ε, when everything in it moves by a multiple of ε along several directions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from functools import cache, partial, reduce
from math import factorial
from operator import add, mul

import numpy as np
import sympy as sp

from formc.arrays import Array
from formc.numerics.evaluation import UNDECIDED, Evaluation, is_spelled, truth
from formc.numerics.numpy_names import RECIPROCALS
from formc.numerics.series import ROUNDING, SLIGHTLY, Series, where

_DIRECTIONS, _ELSE = 8, np.array(True)
# Orders that no power in a form comes near. A parameter that is 0 moves, but far less than what varies does.
_OF_PARAMETERS, _OF_CUT_OFF, _OF_ROOT_POLES = 1e3, 1e6, -1e9


class Expansion:
    """Expands about the points of an `evaluation`, whose values are flat arrays or single numbers."""

    def __init__(self, evaluation: Evaluation, varying: Collection[sp.Basic], terms: int) -> None:
        self.evaluation, self.varying, self.one = evaluation, varying, Series.one(terms)
        self._unknown = self.one.bound(-np.inf)
        self._done: dict[sp.Basic, Series] = {}
        self._moving: dict[sp.Basic, bool] = {}
        self._steps: dict[sp.Basic, Series] = {}

    def __call__(self, node: sp.Expr) -> Series:
        if node not in self._done:
            self._done[node] = self._expand(node) if self._moves(node) else self.one.term(self.evaluation(node))
        return self._done[node]

    def product(self, factors: Iterable[sp.Expr]) -> Series:
        exponents: dict[sp.Expr, list[sp.Expr]] = defaultdict(list)
        for factor in factors:  # SymPy writes the derivative of h**p with h**p / h.
            base, exponent = factor.args if factor.is_Pow else (factor, sp.S.One)
            exponents[base].append(exponent)
        powers = (self._power(base, sp.Add(*listed)) for base, listed in exponents.items())
        return reduce(mul, powers, self.one)

    def _moves(self, node: sp.Basic) -> bool:
        if node not in self._moving:
            if node in self.evaluation.given:
                self._moving[node] = node in self.varying or not np.all(self.evaluation.given[node])
            else:
                self._moving[node] = any(map(self._moves, node.args))
        return self._moving[node]

    def _expand(self, node: sp.Expr) -> Series:
        if node in self.evaluation.given:
            return self.one.term(self.evaluation(node)) + self._step_of(node)
        if node.is_Add:
            return self._sum(node)
        if node.is_Mul or node.is_Pow:
            return self.product(sp.Mul.make_args(node))
        if isinstance(node, sp.Piecewise):
            return self._piecewise(node)
        if isinstance(node, sp.Max | sp.Min):
            return self._extreme(node)
        if isinstance(node, sp.sign | sp.Abs | sp.Heaviside):
            return self._kink(node)
        if (name := type(node).__name__) in RECIPROCALS:
            return self._power(getattr(sp, RECIPROCALS[name])(*node.args, evaluate=False), sp.S.NegativeOne)
        if isinstance(node, sp.sinc):
            return self(sp.sin(node.args[0]) / node.args[0])
        return self._function(node) if is_spelled(node) else self._unknown

    def _sum(self, node: sp.Add) -> Series:
        """The linear terms are added up before they are expanded, since w - w_old is often 0 at every point."""
        pairs = [term.as_coeff_Mul() for term in node.args]
        linear = [(number, leaf) for number, leaf in pairs if leaf in self.evaluation.given]
        value = without_rounding(self.evaluation, sp.Add(*(number * leaf for number, leaf in linear)))
        steps = [self(number) * self._step_of(leaf) for number, leaf in linear]
        others = [self(term) for term, pair in zip(node.args, pairs) if pair not in linear]
        return reduce(add, steps + others, self.one.term(alike(value)))

    def _step_of(self, leaf: sp.Basic) -> Series:
        """Half of the directions are curves, on which some quantities move like ε²: x²/y has no limit at 0."""
        if leaf not in self._steps:
            number = len(self._steps)
            random, odd, second = np.random.default_rng(number), number % 2, number // 2 % 2
            turn, sign = (-1) ** odd, random.choice([-1, 1])
            slopes = random.uniform(0.5, 1.5, _DIRECTIONS) * [1, -1, turn, -turn, 1, 1, sign, -sign]
            orders = np.array([1, 1, 1, 1, 1 + odd, 2 - odd, 1 + second, 2 - second], dtype=float)
            if leaf not in self.varying:
                orders, slopes = orders * _OF_PARAMETERS, slopes * (not np.any(self.evaluation(leaf)))
            self._steps[leaf] = self.one.term(slopes[:, None], orders[:, None])
        return self._steps[leaf]

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Series:
        if exponent == 1:
            return self(base)
        series, power = self(base), self.evaluation(exponent)
        result = series**power
        if exponent.has(*self.varying):  # The exponent moves too, which changes the result by ε log(base).
            result = result * (self.one + self.one.bound(1 - SLIGHTLY))
        if not exponent.is_Integer and base.has(*self.varying):
            # The chain rule makes 1/sqrt(Max(h, 0)) times a step. Where the base is 0 all around, that is 0.
            result = where(_is_flat(series) & (power < 0), self.one.bound(_OF_ROOT_POLES), result)
        return result

    def _sign(self, left: sp.Expr, right: sp.Expr = sp.S.Zero) -> Array:
        a, b = self.evaluation(left), self.evaluation(right)
        if (abs(a - b) > 1e-9 * abs(a)).all():  # Then no small step changes it.
            return alike(np.sign(a - b))
        gap = self(left) + -self(right)
        return np.where((gap.c[0] != 0) | _is_flat(gap), np.sign(gap.c[0]), np.nan)

    def _undecided(self, *operands: sp.Expr) -> Series:
        """What has no known value: outside the domain wherever an operand is."""
        return reduce(add, (self.one.term(0 * self(operand).c[0]) for operand in operands), self._unknown)

    def _piecewise(self, node: sp.Piecewise) -> Series:
        options: list[tuple[Array, Callable[[], Series]]] = []
        for value, condition in node.args:
            holds = truth(condition, self._sign, self.evaluation.given)
            compared = [side for r in condition.atoms(sp.Rel) if r not in self.evaluation.given for side in r.args]
            options += [(holds == UNDECIDED, partial(self._undecided, *compared)), (holds == 1, partial(self, value))]
        return _choice(*options, (_ELSE, partial(self.one.term, np.nan)))

    def _extreme(self, node: sp.Max | sp.Min) -> Series:
        first, rest = node.args[0], node.func(*node.args[1:], evaluate=False)
        sign = self._sign(first, rest) * (1 if isinstance(node, sp.Max) else -1)
        undecided = np.isnan(sign), partial(self._undecided, first, rest)
        result = _choice(undecided, (sign > 0, partial(self, first)), (_ELSE, partial(self, rest)))
        # Unlike the step that is its derivative, this 0 must not outweigh a pole.
        return where(_is_flat(result), self.one.bound(_OF_CUT_OFF), result)

    def _kink(self, node: sp.Function) -> Series:
        argument = node.args[0]
        sign = self._sign(argument)
        if isinstance(node, sp.Abs):
            return where(sign < 0, -self(argument), self(argument))
        value = sign if isinstance(node, sp.sign) else np.heaviside(sign, self.evaluation(node.args[1]))
        return _choice((np.isnan(sign), partial(self._undecided, argument)), (_ELSE, partial(self.one.term, value)))

    def _function(self, node: sp.Function) -> Series:
        *others, last = arguments = [self(arg) for arg in node.args]
        point = [series.limit for series in arguments]
        is_bounded = np.asarray(~np.isinf(np.broadcast_arrays(*point)).any(axis=0))
        result = _taylor(node.func, point, last.infinitesimal)
        for other in others:
            result = result + self.one.bound(other.infinitesimal.order)
        if isinstance(node, sp.atan2):
            return where(is_bounded & ((point[0] != 0) | (point[1] != 0)), result, self._unknown)
        is_sure = last.c[0] != 0
        if isinstance(node, sp.log):  # At 0 and at infinity it is smaller than any pole.
            logarithm = self.one.term(0 * np.log(last.c[0])) + self.one.bound(-SLIGHTLY)
            return where(is_sure & (abs(last.order) > SLIGHTLY), logarithm, result)
        if others:
            return where(is_bounded, result, self._unknown)
        at_infinity = _derivatives(node.func, [np.sign(last.c[0]) * np.inf], 1)[0]
        far = self.one.term(at_infinity) + self.one.bound(_OF_CUT_OFF / 10 if isinstance(node, sp.exp) else SLIGHTLY)
        levels_off = is_sure & (last.order < 0) & np.isfinite(at_infinity)
        return where(is_bounded, result, where(levels_off, far, self._unknown))


def without_rounding(evaluation: Evaluation, node: sp.Expr) -> Array:
    """A node's value, or 0 if it is a sum whose terms cancel but for rounding."""
    size = sum(abs(evaluation(term)) for term in sp.Add.make_args(node))
    return np.where(abs(evaluation(node)) < ROUNDING * size, 0.0, evaluation(node))


def alike(values: Array) -> Array:
    """A single value in place of many equal ones, which saves most of the work: a Field at rest has one."""
    return values[:1] if values.ndim == 1 and (values == values[0]).all() else values


def _choice(*options: tuple[Array, Callable[[], Series]]) -> Series:
    """At each point, the first option whose condition holds. One that no point takes is not computed."""
    (condition, taken), *rest = options
    if not rest or condition.all():
        return taken()
    return where(condition, taken(), _choice(*rest)) if condition.any() else _choice(*rest)


def _is_flat(series: Series) -> Array:
    """Whether a series is 0 in a whole neighbourhood, as Max(h, 0) is where h < 0."""
    return np.asarray((series.order > _OF_CUT_OFF / 5) & (series.c[0] == 0))


def _taylor(function: type[sp.Function], point: list[Array], step: Series) -> Series:
    """The function, with `step` added to its last argument. The sum ends before the first infinite derivative."""
    value, *slopes = _derivatives(function, point, step.terms)
    result, power, is_smooth = step.term(value), step.term(1.0), np.array(True)
    for count, slope in enumerate(slopes, 1):
        rest = step.bound(np.where(is_smooth & np.isfinite(step.order), power.order + SLIGHTLY, np.inf))
        power, is_smooth = power * step, is_smooth & np.isfinite(slope)
        result = result + where(is_smooth, power * step.term(slope / factorial(count)), rest)
    return where(np.isinf(value), step.bound(-np.inf), result + step.bound(step.terms * step.order))


def _derivatives(function: type[sp.Function], point: list[Array], count: int) -> list[Array]:
    symbols, formulas = _formulas(function.__name__, len(point), count)
    evaluation = Evaluation(dict(zip(symbols, point)))
    return [evaluation(formula) for formula in formulas]


@cache
def _formulas(name: str, arity: int, count: int) -> tuple[tuple[sp.Symbol, ...], list[sp.Expr]]:
    """A function and its derivatives by its last argument. One that SymPy does not know is NaN."""
    symbols = sp.symbols(f"a:{arity}", real=True)
    formulas = [getattr(sp, name)(*symbols)]
    for _ in range(1, count):
        slope = formulas[-1].diff(symbols[-1])
        is_known = not slope.has(sp.Derivative) and all(map(is_spelled, slope.atoms(sp.Function)))
        formulas.append(slope if is_known else sp.nan)
    return symbols, formulas
