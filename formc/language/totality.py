"""Whether an expression has a real value wherever its symbols and leaves have one.

SymPy's `is_real` cannot tell, since the user's symbols carry no assumptions. A "no" here means "perhaps not".
"""

from functools import cache

import sympy as sp

from formc.language.leaves import Dependent, Expr

_ALWAYS_DEFINED = (
    *(sp.re, sp.im, sp.conjugate),
    *(sp.Add, sp.Mul, sp.Abs, sp.Max, sp.Min, sp.sign, sp.Heaviside, sp.floor, sp.ceiling),
    *(sp.exp, sp.sin, sp.cos, sp.atan, sp.sinh, sp.cosh, sp.tanh, sp.erf),
    *(sp.Tuple, sp.Rel, sp.logic.boolalg.BooleanFunction, Dependent),
)


def is_total(expression: Expr) -> bool:
    @cache
    def total(node: Expr) -> bool:
        if node.is_Atom:
            return node not in (sp.nan, sp.zoo, sp.I)
        if node.is_Pow:
            is_real_power = node.exp.is_positive and (node.exp.is_integer or nonnegative(node.base))
            is_safe = is_real_power or node.base.is_positive
        elif isinstance(node, sp.Piecewise):
            is_safe = node.args[-1].cond is sp.true
        else:
            is_safe = isinstance(node, _ALWAYS_DEFINED)
        return bool(is_safe) and all(map(total, node.args))

    @cache
    def nonnegative(node: Expr) -> bool:
        if node.is_Atom:
            return bool(node.is_nonnegative)
        if node.is_Pow:
            return bool(node.exp.is_even) or nonnegative(node.base)
        if isinstance(node, sp.Add | sp.Mul | Dependent):
            return all(map(nonnegative, node.args))
        return isinstance(node, sp.Abs | sp.exp)

    return total(expression)
