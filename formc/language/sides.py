"""The two sides of an interior facet."""

from collections.abc import Callable

import sympy as sp
from sympy.printing.printer import Printer

from formc.language.expressions import tensor
from formc.language.leaves import Expr, ExprLike, Leaf, Tensor, axis_of, sided_latex, sided_text
from formc.language.naming import Named
from formc.language.realness import is_surely_real
from formc.language.slots import OpenData
from formc.language.walks import nodes, rebuilt, rewrite

# Functions that jump where an expression crosses a value.
SWITCHES = (sp.Lt, sp.Le, sp.Gt, sp.Ge, sp.Heaviside, sp.sign, sp.floor, sp.ceiling, sp.frac, sp.Mod)
# Functions whose derivatives do.
KINKS = (sp.Abs, sp.Max, sp.Min)


class Limit(sp.Expr):  # type: ignore[misc]
    """A coordinate, open data or a kink, approached from inside the cell on one side of a facet."""

    is_commutative = True

    def __new__(cls, expression: Expr, side: str | sp.core.symbol.Str) -> Expr:
        return sp.Expr.__new__(cls, expression, sp.core.symbol.Str(str(side)))

    @property
    def side(self) -> str:
        return str(self.args[1])

    def _eval_is_real(self) -> bool | None:
        return is_surely_real(self.args[0]) or None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return restrict(self.args[0].diff(symbol), self.side)

    def _sympystr(self, printer: Printer) -> str:
        return sided_text(printer._print(self.args[0]), self.side)  # noqa: SLF001

    def _latex(self, printer: Printer) -> str:
        return sided_latex(printer._print(self.args[0]), self.side)  # noqa: SLF001


def restrict(expression: Expr, side: str) -> Expr:
    """The expression as one side sees it. What has a side already keeps it."""

    def rule(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if isinstance(node, Leaf):
            return node if node.side else node.restricted(side)
        if isinstance(node, Limit):
            return node
        if isinstance(node, OpenData | sp.Derivative | sp.Subs):
            return Limit(node, side)
        if isinstance(node, Named):
            value = visit(node.value)
            return node if value == node.value else Named(node.label._replace(side=side), value)
        if isinstance(node, SWITCHES):
            return node.func(*(from_inside(visit(arg), side) for arg in node.args))
        if isinstance(node, KINKS) and any(axis_of(inner) is not None for inner in nodes(node)):
            return Limit(rebuilt(node, visit), side)  # Its value has no side, but a later derivative needs one.
        return None

    return rewrite(expression, rule) if side else expression


def seen_from_inside(expression: Expr) -> Expr:
    """The expression as a cell sees it on its own boundary: only what can jump there changes."""

    def rule(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if isinstance(node, OpenData | sp.Derivative):
            return Limit(node, "+")
        return node.func(*(from_inside(arg, "+") for arg in node.args)) if isinstance(node, SWITCHES) else None

    return rewrite(expression, rule)


def from_inside(expression: Expr, side: str) -> Expr:
    """Approach the coordinates from one side, so that a jump along a facet falls on the right side."""

    def rule(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if isinstance(node, Limit):
            return from_inside(node.args[0], node.side) if isinstance(node.args[0], KINKS) else node
        return Limit(node, side) if axis_of(node) is not None else None

    return rewrite(expression, rule)


def plus(e: ExprLike) -> Tensor:
    """The value of `e` in the cell on the plus side of an interior facet.

    >>> plus(u) * plus(v) * dS
    plus(u)*plus(v)*dS
    """
    return restrict(tensor(e), "+")


def minus(e: ExprLike) -> Tensor:
    """The value of `e` in the cell on the minus side of an interior facet.

    >>> minus(u.diff(x))
    minus(u_x)
    """
    return restrict(tensor(e), "-")


def avg(e: ExprLike) -> Tensor:
    """The mean of `e` over the two sides of an interior facet.

    >>> avg(u)
    plus(u)/2 + minus(u)/2
    """
    return (plus(e) + minus(e)) / 2
