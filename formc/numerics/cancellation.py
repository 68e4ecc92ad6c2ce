"""The two patterns in which doubles lose all their digits to a 1, and for which NumPy has a remedy."""

import sympy as sp


def as_expm1(node: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """(c, a) if the node is c exp(a) - c."""
    if not (node.is_Add and len(node.args) == 2):
        return None
    constant, rest = node.as_coeff_Add()
    factor, function = rest.as_coeff_Mul()
    if isinstance(function, sp.exp) and (factor + constant).is_zero and 1e-30 < abs(factor) < 1e30:
        return factor, function.exp
    return None


def as_log1p(node: sp.Expr) -> sp.Expr | None:
    """a if the node is log(1 + a)."""
    if not (isinstance(node, sp.log) and node.args[0].is_Add):
        return None
    constant, rest = node.args[0].as_coeff_Add()
    return rest if (constant - 1).is_zero else None
