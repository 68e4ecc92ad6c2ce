"""An expression at many points, whatever the size of its parts: SymPy makes exp(1000 x - 1000) 5e-435 exp(1000 x)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from operator import add, eq, ge, gt, le, lt, mul, ne

import numpy as np
import sympy as sp

from formc.arrays import Array
from formc.numerics import wide, wide_functions
from formc.numerics.cancellation import as_expm1, as_log1p
from formc.numerics.numpy_names import SPELLINGS, numpy_function
from formc.numerics.wide import Wide

Numbers = Array | Wide
UNDECIDED = 0.5  # A condition is 0, 1 or this. "And" is then the minimum, and "or" the maximum.
_COMPARISONS = {"<": lt, "<=": le, ">": gt, ">=": ge, "==": eq, "!=": ne}


class Evaluation:
    """Computes in doubles, and turns to wide numbers from the operation on that overflows or underflows.

    `given` holds the values of the nodes that are not to be looked into. NumPy's warnings must be off.
    """

    def __init__(self, given: Mapping[sp.Basic, Array]) -> None:
        self.given = given
        self._done: dict[sp.Basic, Numbers] = dict(given)

    def __call__(self, node: sp.Basic) -> Array:
        return narrowed(self.numbers(node))

    def numbers(self, node: sp.Basic) -> Numbers:
        if node not in self._done:
            self._done[node] = self.combine(node, self.numbers)
        return self._done[node]

    def combine(self, node: sp.Basic, operand: Callable[[sp.Basic], Numbers]) -> Numbers:
        """The value of a node, from those that `operand` gives for its arguments."""
        if isinstance(node, sp.Symbol):  # A named expression.
            return operand(*node.args)
        if isinstance(node, sp.logic.boolalg.Boolean):
            return truth(node, self._sign, self.given)
        if node.is_Atom:
            return _constant(node)
        if isinstance(node, sp.Piecewise):
            result: Numbers = np.array(np.nan)
            for value, condition in reversed(node.args):
                holds = self(condition)
                result = select(holds == 1, operand(value), select(holds == 0, result, np.array(np.nan)))
            return result
        if not (isinstance(node, sp.Add | sp.Mul | sp.Pow | sp.Max | sp.Min) or is_spelled(node)):
            symbols = [symbol for symbol in self.given if isinstance(symbol, sp.Symbol)]
            values = np.asarray(_lambdified(node, *symbols)(*map(self, symbols)))
            return np.where(values.imag == 0, values.real, np.nan)
        value = operation(type(node), [operand(arg) for arg in node.args])
        if parts := as_expm1(node):
            factor, small = parts
            return select(abs(self(small)) < 1, self(factor) * np.expm1(self(small)), value)
        if (small := as_log1p(node)) is not None:
            return select(abs(self(small)) < 1, np.log1p(self(small)), value)
        return value

    def _sign(self, left: sp.Expr, right: sp.Expr) -> Array:
        a, b = self.numbers(left), self.numbers(right)
        return np.asarray(np.sign((Wide.of(a) - Wide.of(b)).mantissa))


def operation(kind: type[sp.Expr], args: Sequence[Numbers]) -> Numbers:
    doubles = [arg for arg in args if not isinstance(arg, Wide)]
    if len(doubles) == len(args):
        try:
            with np.errstate(over="raise", under="raise"):
                result = _in_doubles(kind, doubles)
            if not wide_functions.may_be_lost(kind.__name__, result).any():
                return result
        except FloatingPointError:
            pass
    return _in_wide_numbers(kind, [Wide.of(arg) for arg in args])


def _in_doubles(kind: type[sp.Expr], args: list[Array]) -> Array:
    pairwise = {sp.Add: np.add, sp.Mul: np.multiply, sp.Pow: np.power, sp.Max: np.maximum, sp.Min: np.minimum}
    if kind in pairwise:
        return np.asarray(reduce(pairwise[kind], args))
    return np.asarray(numpy_function(kind.__name__, len(args))(*args), dtype=float)


def _in_wide_numbers(kind: type[sp.Expr], args: list[Wide]) -> Wide:
    def extreme(a: Wide, b: Wide) -> Wide:
        excess = (a - b if kind is sp.Max else b - a).mantissa
        return wide.where((excess > 0) | np.isnan(a.mantissa), a, b)

    if kind is sp.Pow:
        return args[0] ** args[1].narrowed()
    if kind in (sp.Add, sp.Mul):
        return reduce(add if kind is sp.Add else mul, args)
    return reduce(extreme, args) if kind in (sp.Max, sp.Min) else wide_functions.apply(kind, *args)


def truth(condition: sp.Basic, sign: Callable[[sp.Expr, sp.Expr], Array], given: Mapping[sp.Basic, Array]) -> Array:
    """0, 1 or UNDECIDED, from the `sign` of each difference, which is NaN if it is not known."""
    if condition in given:
        return given[condition]
    if condition in (sp.true, sp.false):
        return np.array(float(bool(condition)))
    if isinstance(condition, sp.Rel):
        gap = sign(condition.lhs, condition.rhs)
        return np.where(np.isnan(gap), UNDECIDED, _COMPARISONS[condition.rel_op](gap, 0))
    first, *others = (truth(part, sign, given) for part in condition.args)
    if isinstance(condition, sp.Not):
        return np.asarray(1 - first)
    if isinstance(condition, sp.ITE):
        return np.asarray(np.maximum(np.minimum(first, others[0]), np.minimum(1 - first, others[1])))
    connectives: dict[type, Callable[[Array, Array], Array]] = {
        sp.And: np.minimum,
        sp.Or: np.maximum,
        sp.Xor: lambda a, b: np.maximum(np.minimum(a, 1 - b), np.minimum(1 - a, b)),
    }
    return reduce(connectives[type(condition)], others, first)


def is_spelled(node: sp.Basic) -> bool:
    return len(node.args) in SPELLINGS.get(type(node).__name__, ()) and type(node).__module__.startswith("sympy.")


def is_double(number: sp.Expr) -> bool:
    """Whether a double can hold a SymPy number with all its digits."""
    if not (number.is_Float or number.is_Rational) or number.is_zero:
        return True
    return bool(np.finfo(float).tiny <= abs(number) <= np.finfo(float).max)


def narrowed(value: Numbers) -> Array:
    return value.narrowed() if isinstance(value, Wide) else value


def select(condition: Array, taken: Numbers, otherwise: Numbers) -> Numbers:
    if isinstance(taken, Wide) or isinstance(otherwise, Wide):
        return wide.where(condition, Wide.of(taken), Wide.of(otherwise))
    return np.where(condition, taken, otherwise)


@lru_cache(maxsize=1024)
def _constant(number: sp.Expr) -> Numbers:
    value = Wide.of_number(number)
    return np.array(float(number)) if is_double(number) and np.isfinite(value.mantissa) else value


@lru_cache(maxsize=128)
def _lambdified(node: sp.Expr, *symbols: sp.Symbol) -> Callable[..., Array]:
    exact = node.xreplace({number: sp.Float(number, 17) for number in node.atoms(sp.Float)})
    function: Callable[..., Array] = sp.lambdify(symbols, exact, ["scipy", "numpy"], dummify=True)
    return function
