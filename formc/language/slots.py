"""Derivatives of open data, by the slots of their arguments.

SymPy's `Derivative(K(a, b), a)` names a slot by what stands in it. That is ambiguous once two arguments have
something in common, as in K(w, 1 - w), and there a `Slope` names the slot by its place.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import sympy as sp

from formc.language.leaves import Atom, Expr

OpenData = sp.core.function.AppliedUndef
Orders = tuple[int, ...]  # How often each slot is differentiated.


@cache
def slot_symbols(count: int) -> tuple[Expr, ...]:
    return tuple(sp.Dummy(f"xi_{k}") for k in range(count))


class Slope(sp.Subs):  # type: ignore[misc]
    """A derivative of K(xi_0, xi_1, ...) at a point. A plain `Subs` would take K_0(w, w) for K_1(w, w)."""

    def __new__(cls, derivative: Expr, variables: sp.Tuple, point: sp.Tuple) -> Expr:
        is_intact = isinstance(derivative, sp.Derivative) and derivative.expr.args == tuple(variables)
        if not is_intact or not isinstance(derivative.expr, OpenData):  # Something was put in place of K.
            return sp.Subs(derivative, variables, point)
        return sp.Expr.__new__(cls, derivative, sp.Tuple(*variables), sp.Tuple(*point))

    @property
    def call(self) -> Expr:
        return self.expr.expr.func(*self.point)

    @property
    def orders(self) -> Orders:
        return tuple(map(self.expr.variables.count, self.variables))

    def _hashable_content(self) -> tuple[Expr, ...]:
        return tuple(self.args)

    def doit(self, **hints: object) -> Expr:
        return self

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return through_slots(self.call, self.orders, lambda argument: argument.diff(symbol))

    def _sympystr(self, printer: sp.StrPrinter) -> str:
        orders, arguments = ",".join(map(str, self.orders)), ", ".join(map(printer.doprint, self.point))
        return f"{self.call.func}^({orders})({arguments})"

    def _latex(self, printer: sp.printing.latex.LatexPrinter) -> str:
        name, arguments = printer._print(self.call.func), printer._print(self.point)  # noqa: SLF001
        return f"{{{name}}}^{{({','.join(map(str, self.orders))})}}{arguments}"


def _names_its_slot(argument: Expr, call: Expr) -> bool:
    """Whether an argument is a variable that no other argument depends on."""
    if not isinstance(argument, sp.Symbol | Atom | OpenData | sp.Derivative) or call.args.count(argument) != 1:
        return False
    others = [other for other in call.args if other != argument]
    return not any(argument in other.free_symbols or other.has(argument) for other in others)


def slots_of(node: Expr) -> tuple[Expr, Orders] | None:
    """The call and the orders, if the node is open data or a derivative of them by slots."""
    if isinstance(node, OpenData):
        return node, (0,) * len(node.args)
    if isinstance(node, Slope):
        return node.call, node.orders
    if not (isinstance(node, sp.Derivative) and isinstance(call := node.expr, OpenData)):
        return None
    is_clear = all(_names_its_slot(variable, call) for variable in node.variables)
    return (call, tuple(map(node.variables.count, call.args))) if is_clear else None


def open_derivative(call: Expr, orders: Orders) -> Expr:
    """The inverse of `slots_of`. It writes SymPy's own `Derivative` wherever that is clear."""
    if not any(orders):
        return call
    varied = [argument for argument, order in zip(call.args, orders) if order]
    if all(_names_its_slot(argument, call) and not isinstance(argument, sp.Derivative) for argument in varied):
        return sp.Derivative(call, *zip(call.args, orders)).canonical
    slots = slot_symbols(len(orders))
    return Slope(sp.Derivative(call.func(*slots), *zip(slots, orders)), slots, call.args)


def through_slots(call: Expr, orders: Orders, d: Callable[[Expr], Expr]) -> Expr:
    """The chain rule, given the derivative `d` of each argument."""
    terms = []
    for slot, argument in enumerate(call.args):
        if (inner := d(argument)) != 0:
            raised = tuple(order + (k == slot) for k, order in enumerate(orders))
            terms.append(open_derivative(call, raised) * inner)
    return sp.Add(*terms)


def leaked_points(found: list[Expr]) -> dict[Expr, Expr]:
    """The stand-ins for the points of a `Subs` that have got into an expression, among its nodes, and their meaning.

    SymPy compares two Subs after it has put a Symbol in place of each point. In a second derivative of
    K(w - p, w + p), its cache then hands out one with that Symbol in it.
    """
    if not any(type(node) is sp.Symbol and node.name.startswith("_") for node in found):
        return {}
    points = [point for node in found if type(node) is sp.Subs for point in node.point]
    (slot,) = slot_symbols(1)
    return {sp.Subs(slot, slot, point)._expr: point for point in points}  # noqa: SLF001
