"""Stage 2. An integrand in; {(test factor, trial factor): coefficient} out, without ever expanding it.

A factor is a linear combination of derivatives of one function, such as b . grad(v). Keeping it whole
lets the next stage pull it back once, however many products it takes part in.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from itertools import product
from typing import TypeVar

import sympy as sp

from formc.errors import FormError
from formc.language.functions import Component
from formc.language.leaves import Expr
from formc.language.naming import Named
from formc.language.printing import quote
from formc.language.realness import PARTS
from formc.language.transforms import holds_role, not_linear
from formc.language.walks import piecewise

Factor = tuple[tuple[Component, Expr], ...]  # Empty where the function is absent.
Products = dict[tuple[Factor, Factor], Expr]
_ROLES = ("test", "trial")
Key = TypeVar("Key")


def collect(items: Iterable[tuple[Key, Expr]]) -> dict[Key, Expr]:
    """Add up the values of equal keys, and drop those that come to zero."""
    terms: dict[Key, list[Expr]] = defaultdict(list)
    for key, value in items:
        terms[key].append(value)
    sums = {key: sp.Add(*values) for key, values in terms.items()}
    return {key: value for key, value in sums.items() if not (value.is_Number and value.is_zero)}


def factorise(integrand: Expr, rank: int) -> Products:
    has_argument = holds_role(*_ROLES)

    @cache
    def visit(node: Expr) -> Products:
        if not has_argument(node):
            return collect([(((), ()), node)])
        if isinstance(node, Component):
            return {_alone(((node, sp.S.One),), node.role): sp.S.One}
        if isinstance(node, Named):
            return visit(node.value)
        if node.is_Add:
            return _gathered([item for arg in node.args for item in visit(arg).items()])
        if node.is_Mul:
            result: Products = {((), ()): sp.Mul(*(arg for arg in node.args if not has_argument(arg)))}
            for arg in filter(has_argument, node.args):
                result = _multiplied(result, visit(arg), node)
            return result
        if isinstance(node, sp.Piecewise) and not any(has_argument(condition) for _, condition in node.args):
            # The coefficients go inside, so that an undefined branch is never multiplied by zero.
            branches = [(expanded(visit(value)), condition) for value, condition in node.args]
            keys = dict.fromkeys(key for products, _ in branches for key in products)
            return _gathered([(k, piecewise((p.get(k, 0), c) for p, c in branches)) for k in keys])
        if isinstance(node, PARTS):  # Bases are real, so these act on the coefficients.
            return {
                key: node.func(value, evaluate=value.is_Atom) for key, value in expanded(visit(node.args[0])).items()
            }
        raise not_linear(node, "trial" if holds_role("trial")(node) else "test")

    products = visit(integrand)
    for (test, trial), coefficient in products.items():
        _check_arity(test, trial, coefficient, rank)
    # Linearised material laws make many products out of few derivatives.
    pairs = {(v, u) for test, trial in products for v, _ in test for u, _ in trial}
    return expanded(products) if 0 < len(pairs) < len(products) else products


def as_expression(factor: Factor) -> Expr:
    return sp.Add(*(coefficient * leaf for leaf, coefficient in factor)) if factor else sp.S.One


def _alone(factor: Factor, role: str) -> tuple[Factor, Factor]:
    return (factor, ()) if role == "test" else ((), factor)


def _gathered(items: list[tuple[tuple[Factor, Factor], Expr]]) -> Products:
    """A sum of products. Those that hold one function only become a single factor."""
    result = collect((key, value) for key, value in items if bool(key[0]) == bool(key[1]))
    for k, role in enumerate(_ROLES):
        single = [(key[k], value) for key, value in items if key[k] and not key[1 - k]]
        if factor := collect((leaf, value * inner) for terms, value in single for leaf, inner in terms):
            result[_alone(tuple(factor.items()), role)] = sp.S.One
    return result


def _multiplied(left: Products, right: Products, node: Expr) -> Products:
    items = []
    for (first, a), (second, b) in product(left.items(), right.items()):
        for k, role in enumerate(_ROLES):
            if first[k] and second[k]:
                raise not_linear(node, role)
        items.append(((first[0] or second[0], first[1] or second[1]), a * b))
    return collect(items)


def expanded(products: Products) -> Products:
    """The same sum, with a single derivative in each factor."""

    def singles(factor: Factor) -> list[tuple[Factor, Expr]]:
        return [(((leaf, sp.S.One),), coefficient) for leaf, coefficient in factor] or [((), sp.S.One)]

    # One function at a time, so that the products that share a test factor are added up before it is expanded.
    half = collect(
        ((test, u), value * weight) for (test, trial), value in products.items() for u, weight in singles(trial)
    )
    return collect(((v, u), value * weight) for (test, u), value in half.items() for v, weight in singles(test))


def _check_arity(test: Factor, trial: Factor, coefficient: Expr, rank: int) -> None:
    if (bool(test), bool(trial)) == (rank > 0, rank > 1):
        return
    term = quote(coefficient * as_expression(test) * as_expression(trial))
    if rank > 0 and not test:
        raise FormError(f"The term {term} lacks the test function. Every term must hold it once, as a factor.")
    if rank > 1:
        raise FormError(
            f"The term {term} has no trial function, while others do. Split the form with lhs(F) and rhs(F), "
            "or solve F == 0."
        )
    raise FormError(f"In the term {term}, open data bring in a trial or test function. Write it in the form itself.")
