"""Which expressions are complex. That follows from what they hold: sp.I, complex Fields, and complex data."""

from __future__ import annotations

from collections.abc import Callable, Container
from functools import cache

import sympy as sp
from sympy.core.function import AppliedUndef

from formc.language.leaves import Expr, Leaf, Moved, is_symbol, is_variable, name_of
from formc.language.walks import operands

# Linear over the real numbers only. With Abs and arg, they have no complex derivative.
PARTS = (sp.re, sp.im, sp.conjugate)
NOT_HOLOMORPHIC = (*PARTS, sp.Abs, sp.arg)
_REAL_VALUED = (sp.re, sp.im, sp.Abs, sp.arg, sp.logic.boolalg.Boolean)


def complex_with(names: Container[str] | None = ()) -> Callable[[Expr], bool]:
    """A test of expressions, given the names of the complex parameters and open data; or None, if any may be."""

    def is_named(node: Expr, name: str) -> bool:
        return not node.is_real if names is None else name in names

    @cache
    def is_complex(node: Expr) -> bool:
        if isinstance(node, Leaf | Moved):
            return node.has_complex_values if isinstance(node, Leaf) else is_complex(node.value)
        if is_symbol(node):
            return not is_variable(node) and is_named(node, name_of(node))
        if isinstance(node, _REAL_VALUED) and not isinstance(node, sp.Symbol):
            return False
        if node is sp.I or isinstance(node, sp.hankel1 | sp.hankel2):
            return True
        if isinstance(node, sp.Derivative | sp.Subs):
            return is_complex(node.expr)
        if isinstance(node, AppliedUndef) and is_named(node, node.func.__name__):
            return True
        return any(map(is_complex, operands(node)))

    return is_complex


def is_surely_real(expression: Expr) -> bool:
    """Whatever values its parameters and open data are given."""
    return not complex_with(None)(expression)
