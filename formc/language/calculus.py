"""Differentiation that treats every symbol as real, and every jump as having no width."""

from collections.abc import Callable
from functools import reduce

import sympy as sp

from formc.errors import FormError
from formc.language.leaves import COORDINATES, Expr, Leaf, Moved, StandIn, is_symbol, is_variable
from formc.language.naming import Named, unnamed
from formc.language.printing import quote
from formc.language.realness import PARTS, complex_with, is_surely_real
from formc.language.sides import Limit, restrict
from formc.language.slots import leaked_points, slots_of, through_slots
from formc.language.totality import is_total
from formc.language.walks import built, each, nodes, operands, piecewise, rewrite

_STEPS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling)


def differentiate(expression: Expr, of_atom: Callable[[Expr], Expr]) -> Expr:
    """Apply the chain rule to a scalar or a matrix, given the derivative of each atom."""
    done: dict[Expr, Expr] = {}

    def d(node: Expr) -> Expr:
        if node not in done:
            done[node] = sp.sympify(_chain_rule(node, d) if operands(node) else of_atom(node))
        return done[node]

    return each(d, expression)


def by_atom(expression: Expr, variable: Expr) -> Expr:
    """The derivative by a symbol or a leaf, with all the others held fixed."""
    return differentiate(expression, lambda atom: int(atom == variable))


def partial(expression: Expr, variable: str) -> Expr:
    """The derivative by "x", "y", "z" or "t"."""

    def of_atom(atom: Expr) -> Expr:
        if isinstance(atom, Leaf):
            return atom.partial(variable)
        return int(is_variable(atom) and atom.name == variable)

    return differentiate(expression, of_atom)


def _chain_rule(node: Expr, d: Callable[[Expr], Expr]) -> Expr:
    args = node.args
    if node.is_Add or isinstance(node, Named):
        return sp.Add(*map(d, args))
    if node.is_Mul:
        return sp.Add(*(_product((*args[:i], *args[i + 1 :]), d(arg)) for i, arg in enumerate(args) if d(arg) != 0))
    if node.is_Pow:
        base, power = args
        by_base = power * base ** (power - 1) * d(base) if d(base) != 0 else 0
        return by_base + (node * sp.log(base) * d(power) if d(power) != 0 else 0)
    if isinstance(node, sp.Piecewise):
        return piecewise((d(value), condition) for value, condition in args)
    if isinstance(node, sp.Max | sp.Min):
        first, rest = args[0], built(node.func, *args[1:])
        # At a tie each has half a say, so that Max(w, 0) + Min(w, 0) has the slope of w there too.
        step = built(sp.Heaviside, first - rest if isinstance(node, sp.Max) else rest - first)
        return step * d(first) + (1 - step) * d(rest)
    if isinstance(node, _STEPS):
        return 0
    if isinstance(node, sp.im) and is_surely_real(args[0]):
        return evaluated(node) * d(args[0])
    if isinstance(node, PARTS):  # By a real variable, as these all are. `derivative` refuses the others.
        return _part(node.func, d(args[0]))
    if isinstance(node, sp.arg):
        return _part(sp.im, d(args[0]) / args[0])
    if isinstance(node, sp.Abs) and complex_with()(args[0]):
        return _part(sp.re, _part(sp.conjugate, args[0]) * d(args[0])) / node
    if isinstance(node, sp.Abs):
        return built(sp.sign, args[0]) * d(args[0])
    if isinstance(node, sp.frac | sp.Mod):
        return d(args[0]) - (sp.floor(args[0] / args[1]) * d(args[1]) if args[1:] else 0)
    if isinstance(node, Limit):
        return restrict(d(args[0]), node.side)
    if isinstance(node, Moved) and node.value == 1:
        return node.refuse() if any(d(coordinate) != 0 for coordinate in (*COORDINATES, *args)) else 0
    if slots := slots_of(node):
        return through_slots(*slots, d)
    if (plain := evaluated(node)) != node:
        return d(plain)
    if isinstance(node, sp.Function):
        return sp.Add(*(node.fdiff(i + 1) * d(arg) for i, arg in enumerate(args) if d(arg) != 0))
    raise FormError(f"formc cannot differentiate {quote(node)}. Write it in elementary functions.")


def _without_complex_sign(product: Expr) -> Expr:
    """SymPy's own derivative of |z| ends in sign(z)/z. In ours, a sign is for real arguments only."""
    signs = [f for f in product.args if isinstance(f, sp.sign) and not is_surely_real(f.args[0])]
    if not signs or not any(isinstance(n, sp.Derivative) and isinstance(n.expr, PARTS) for n in nodes(product)):
        return product

    def mended(sign: Expr) -> Expr:
        size = sp.Abs(sign.args[0], evaluate=False)
        return sign.args[0] * piecewise([(1 / size, size > 0), (0, sp.true)])

    return sp.Mul(*(mended(factor) if factor in signs else factor for factor in product.args))


def _part(kind: type[sp.Function], inner: Expr) -> Expr:
    """re, im or conjugate. SymPy leaves them behind wherever it has taken a coordinate for complex."""
    if not is_surely_real(inner):
        return kind(inner, evaluate=inner.is_number)
    # This is 0 where the argument is real. Where it is not, the kernel must notice.
    imaginary = sp.S.Zero if is_total(inner) else sp.im(inner, evaluate=False)
    return imaginary if kind is sp.im else inner + imaginary


def _product(factors: tuple[Expr, ...], slope: Expr) -> Expr:
    """A term of the product rule. A sign that meets itself is 1, at 0 too: the slope of sign(w) |w| is that of w."""
    signs = {factor for factor in factors if isinstance(factor, sp.sign)}
    if not signs:
        return sp.Mul(*factors, slope)
    others = [factor for factor in factors if factor not in signs]
    terms = [sp.Mul.make_args(term) for term in sp.Add.make_args(slope)]
    return sp.Add(*(sp.Mul(*others, *(signs - {*term}), *(f for f in term if f not in signs)) for term in terms))


def evaluated(expression: Expr) -> Expr:
    """Carry out what SymPy left pending, as far as open data allow, and drop re, im and conjugate of what is real."""

    def rule(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if slots_of(node):
            return None
        if isinstance(node, StandIn):
            return None if (plain := node.settled()) == node else visit(plain)
        if isinstance(node, sp.Derivative):
            return reduce(_derivative, node.variables, visit(node.expr))
        if isinstance(node, sp.Subs):
            return reduce(_substituted, zip(node.variables, visit(node.point)), visit(node.expr))
        if isinstance(node, Limit):
            return node if is_symbol(node.args[0]) else restrict(visit(node.args[0]), node.side)
        if isinstance(node, sp.UnevaluatedExpr):
            return visit(node.args[0])
        if isinstance(node, PARTS):
            return _part(node.func, visit(node.args[0]))
        if node.is_Mul and (mended := _without_complex_sign(node)) is not node:
            return visit(mended)
        is_plain_integral = isinstance(node, sp.Integral) and not node.has(Leaf)
        if is_plain_integral or isinstance(node, sp.Sum | sp.Product | sp.Determinant | sp.Trace):
            return node if (result := unnamed(node).doit()).has(type(node)) else visit(result)
        return None

    result = rewrite(expression, rule)
    if leaked := leaked_points(list(nodes(expression))):
        result = rewrite(result, lambda node, _: evaluated(leaked[node]) if node in leaked else None)
    return result


def _derivative(expression: Expr, variable: Expr) -> Expr:
    if is_variable(variable):
        return partial(expression, variable.name)
    if isinstance(variable, Named):
        if isinstance(expression, PARTS):
            return _part(expression.func, _derivative(expression.args[0], variable))
        return evaluated(expression.diff(variable))
    if operands(variable):
        raise FormError(
            f"Take the derivative of {quote(expression)} by a symbol or a function, not by {quote(variable)}."
        )
    return by_atom(expression, variable)


def _substituted(expression: Expr, pair: tuple[Expr, Expr]) -> Expr:
    """Like `subs`, but derivatives of open data keep their slots."""
    old, new = pair

    def rule(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if node == old:
            return new
        return evaluated(node.subs(old, new)) if isinstance(node, Leaf) else None

    return rewrite(expression, rule)
