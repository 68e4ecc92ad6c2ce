"""Differentiation that treats every symbol as real, and every jump as having no width."""

from collections.abc import Callable

import sympy as sp

from formc.errors import FormError
from formc.language.expressions import Expr, Leaf, OpenData, each, is_variable, quote, rewrite
from formc.language.sides import Limit, restrict

_STEPS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling)


def differentiate(expression: Expr, of_atom: Callable[[Expr], Expr]) -> Expr:
    """Apply the chain rule to a scalar or a matrix, given the derivative of each atom."""
    done: dict[Expr, Expr] = {}

    def d(node: Expr) -> Expr:
        if node not in done:
            done[node] = sp.sympify(_chain_rule(node, d) if node.args else of_atom(node))
        return done[node]

    return each(d, expression)


def partial(expression: Expr, variable: str) -> Expr:
    """The derivative by "x", "y", "z" or "t"."""

    def of_atom(atom: Expr) -> Expr:
        if isinstance(atom, Leaf):
            return atom.partial(variable)
        return int(is_variable(atom) and atom.name == variable)

    return differentiate(expression, of_atom)


def _chain_rule(node: Expr, d: Callable[[Expr], Expr]) -> Expr:
    args = node.args
    if node.is_Add:
        return sp.Add(*map(d, args))
    if node.is_Mul:
        return sp.Add(*(sp.Mul(*args[:i], d(arg), *args[i + 1 :]) for i, arg in enumerate(args) if d(arg) != 0))
    if node.is_Pow:
        base, power = args
        by_base = power * base ** (power - 1) * d(base) if d(base) != 0 else 0
        return by_base + (node * sp.log(base) * d(power) if d(power) != 0 else 0)
    if isinstance(node, sp.Piecewise):
        return sp.Piecewise(*((d(value), condition) for value, condition in args))
    if isinstance(node, sp.Max | sp.Min):
        first, rest = args[0], node.func(*args[1:])
        return sp.Piecewise((d(first), first > rest if isinstance(node, sp.Max) else first < rest), (d(rest), True))
    if isinstance(node, _STEPS):
        return 0
    if isinstance(node, sp.Abs):
        return sp.sign(args[0]) * d(args[0])
    if isinstance(node, sp.frac | sp.Mod):
        return d(args[0]) - (sp.floor(args[0] / args[1]) * d(args[1]) if args[1:] else 0)
    if isinstance(node, Limit):
        return restrict(d(args[0]), node.side)
    if isinstance(node, sp.Derivative) and isinstance(node.expr, OpenData):
        return _through_open_data(node, node.expr.args, d)
    if isinstance(node, sp.Subs) and isinstance(node.expr, sp.Derivative):
        inner = [sp.Subs(sp.Derivative(node.expr, v), *args[1:]) * d(p) for v, p in zip(node.variables, node.point)]
        return sp.Add(*inner) + (sp.Subs(d(node.expr), *args[1:]) if d(node.expr) != 0 else 0)
    if (plain := evaluated(node)) != node:
        return d(plain)
    if isinstance(node, sp.Function):
        return sp.Add(*(node.fdiff(i + 1) * d(arg) for i, arg in enumerate(args) if d(arg) != 0))
    raise FormError(f"formc cannot differentiate {quote(node)}. Write it in elementary functions.")


def _through_open_data(node: Expr, arguments: tuple[Expr, ...], d: Callable[[Expr], Expr]) -> Expr:
    terms = []
    for argument in dict.fromkeys(arguments):
        if d(argument) != 0 and argument._diff_wrt:
            terms.append(sp.Derivative(node, argument) * d(argument))
        elif d(argument) != 0:
            slot = sp.Dummy("xi")
            terms.append(sp.Subs(sp.Derivative(node.xreplace({argument: slot}), slot), slot, argument) * d(argument))
    return sp.Add(*terms)


def evaluated(expression: Expr) -> Expr:
    """Carry out what SymPy left pending, as far as open data allow, and drop traces of complex numbers."""

    def rule(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if isinstance(node, sp.Derivative):
            result = visit(node.expr)
            for variable in node.variables:
                if is_variable(variable):
                    result = partial(result, variable.name)
                else:
                    result = differentiate(result, lambda atom, by=variable: int(atom == by))  # type: ignore[misc]
                    if variable.args:
                        raise FormError(f"Write {quote(node)} as a derivative by a symbol or a function.")
            return result
        if isinstance(node, sp.Subs):
            inner = visit(node.expr)
            if inner.has(Leaf) and any(map(is_variable, node.variables)):
                raise FormError(
                    f"{quote(node)} needs a function away from the point of integration. Use evaluate or dP."
                )
            if inner.has(sp.Derivative):
                return sp.Subs(inner, node.variables, visit(node.point))
            return inner.xreplace(dict(zip(node.variables, visit(node.point))))
        if isinstance(node, Limit):
            return node if node.args[0].is_Symbol else restrict(visit(node.args[0]), node.side)
        if isinstance(node, sp.re | sp.im | sp.conjugate | sp.UnevaluatedExpr) and not node.has(sp.I):
            return sp.S.Zero if isinstance(node, sp.im) else visit(node.args[0])
        if isinstance(node, sp.Sum | sp.Product | sp.Determinant | sp.Trace) or (
            isinstance(node, sp.Integral) and not node.has(Leaf)
        ):
            return node if (result := node.doit()).has(type(node)) else visit(result)
        return None

    return rewrite(expression, rule)
