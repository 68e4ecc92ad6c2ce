"""Whether anything in an integrand can make a visible error of an underflow."""

import math
from functools import cache

import sympy as sp

from formc.compiler.program import is_extreme
from formc.language.functions import Component
from formc.language.leaves import Expr
from formc.language.naming import Named
from formc.numerics.wide_functions import FAST


def tolerates_underflow(integrand: Expr) -> bool:
    """True if nothing magnifies a tiny value: no second exponential, no extreme number, no root or division."""

    @cache
    def exponentials(node: Expr) -> float:
        """How many factors can be of any size. Infinite if something may be magnified."""
        if node.is_Atom:
            return math.inf if node.is_Number and node.is_finite and is_extreme(node) else 0
        counts = list(map(exponentials, node.args))
        if node.is_Mul:
            return sum(counts)
        if isinstance(node, sp.Add | sp.Piecewise | sp.Tuple | Named):
            return max(counts)
        is_modest_power = node.is_Pow and node.exp.is_Number and abs(node.exp) <= 4
        if is_modest_power and node.exp.is_Integer and node.exp > 0:
            return int(node.exp) * counts[0]
        if any(counts) or node.has(Component):  # A Field can be tiny too.
            return math.inf
        return 0 if is_modest_power else int(node.is_Pow or type(node).__name__ in ("exp", *FAST))

    return exponentials(integrand) <= 1
