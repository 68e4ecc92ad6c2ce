"""Telling the Galerkin terms of a form from its stabilisation, and integrating them by parts.

None of this uses the compiler, so that a fault there cannot hide in the data that test it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import TypeAlias

import sympy as sp

from formc.errors import FormError
from formc.language.calculus import by_atom, partial
from formc.language.forms import Integral
from formc.language.functions import Component, replace_functions
from formc.language.geometry import SIZES, Geometric, projector
from formc.language.leaves import AXES, Expr, Tensor, is_symbol
from formc.language.naming import Named, unnamed
from formc.language.printing import quote
from formc.language.slots import OpenData
from formc.language.tangential import along
from formc.language.transforms import holds_role, not_linear
from formc.language.walks import nodes

# What marks the terms of a stabilisation: their weight or several, False if there are none, or None to find out.
Marker: TypeAlias = Tensor | Sequence[Tensor] | bool | None
Tested = dict[Component, Expr]  # The coefficient of each derivative of the test function.


def leaves_in(role: str, *expressions: Expr, part: int | None = None) -> list[Component]:
    """The components and derivatives of the functions in a role, or of one part of them."""
    return [n for n in nodes(*expressions) if isinstance(n, Component) and n.role == role and part in (None, n.part)]


def tested(integrand: Expr) -> Tested:
    leaves = leaves_in("test", integrand)
    result = {leaf: by_atom(integrand, leaf) for leaf in leaves}
    if any(map(holds_role("test"), result.values())):
        raise not_linear(integrand, "test")
    if not leaves or replace_functions(integrand, {leaves[0].function.whole: 0 * leaves[0].function.whole}) != 0:
        raise FormError(f"A part of {quote(integrand)} lacks the test function. Every term must hold it as a factor.")
    return result


def added(parts: Iterable[Tested]) -> Tested:
    terms: dict[Component, list[Expr]] = defaultdict(list)
    for part in parts:
        for leaf, coefficient in part.items():
            terms[leaf].append(coefficient)
    return {leaf: sp.Add(*listed) for leaf, listed in terms.items()}


def by_parts(terms: Tested) -> tuple[Tested, Tested]:
    """Move every derivative off the test function. Returns what is left in a cell, and on its boundary."""
    inside, boundary = [], []
    for leaf, coefficient in terms.items():
        while any(leaf.orders):
            axis = next(a for a, order in enumerate(leaf.orders) if order)
            leaf = leaf.derived(tuple(order - (a == axis) for a, order in enumerate(leaf.orders)), "")
            boundary.append({leaf: coefficient * Geometric(leaf.mesh, "normal", axis)})
            coefficient = -along(coefficient, axis, leaf.mesh) - coefficient * _curvature(leaf, axis)
        inside.append({leaf: coefficient})
    return added(inside), added(boundary)


def _curvature(leaf: Component, axis: int) -> Expr:
    """An entry of the mean curvature vector, which integration by parts brings in on a curved surface."""
    if not leaf.mesh.geometry.can_bend:
        return sp.S.Zero
    if leaf.is_slope:
        raise FormError(
            "On a curved surface, formc can integrate only first derivatives of the test function by parts."
        )
    return sp.Add(*(partial(projector(leaf.mesh, axis, k), AXES[k]) for k in range(leaf.mesh.geometry.dim)))


def highest_order(expression: Expr, role: str, part: int | None = None) -> int:
    """Of the derivatives in space of a function, or of one part of it; -1 if it is absent."""
    return max((sum(leaf.orders[:3]) for leaf in leaves_in(role, expression, part=part)), default=-1)


def data_names(expression: Expr) -> set[str]:
    return {node.func.__name__ for node in nodes(expression) if isinstance(node, OpenData)}


def depends_on_mesh_size(expression: Expr) -> bool:
    return any(isinstance(node, Geometric) and node.quantity in SIZES for node in nodes(expression))


def _weights(marker: Marker) -> list[Tensor]:
    if marker is None or marker is False:
        return []
    return list(marker) if isinstance(marker, list | tuple | set) else [marker]


def _is_marked(expression: Expr, marker: Marker) -> bool:
    return depends_on_mesh_size(expression) or any(map(expression.has, _weights(marker)))


def is_weight(node: Named, marker: Marker) -> bool:
    """Whether a name stands for the weight of a stabilising term, which no analysis needs to look into."""
    is_small = all(_is_marked(term, marker) for term in sp.Add.make_args(unnamed(node)))
    return (node in _weights(marker) or is_small) and not holds_role("test")(node)


def separated(integrand: Expr, marker: Marker) -> Expr:
    """Multiply out a factor like (v + tau*w) or (k + h), so that each term is Galerkin or stabilisation."""
    if integrand.is_Add:
        return sp.Add(*(separated(term, marker) for term in integrand.args))
    if not integrand.is_Mul:
        return integrand
    for factor in integrand.args:
        rest = sp.Mul(*(other for other in integrand.args if other is not factor))
        if not factor.is_Add or _is_marked(rest, marker):
            continue
        summands = sp.Add.make_args(separated(factor, marker))
        extra = [term for term in summands if _is_marked(term, marker)]
        if not extra and not _symbols(rest) and any(getattr(term, "role", "") == "test" for term in summands):
            extra = [term for term in summands if highest_order(term, "test") > 0]
            extra = extra if extra and set.intersection(*map(_symbols, extra)) else []
        if 0 < len(extra) < len(summands):
            plain = sp.Add(*(term for term in summands if term not in extra))
            return separated(rest * plain, marker) + sp.Add(*(rest * term for term in extra))
    return integrand


def _symbols(term: Expr) -> set[Expr]:
    """The parameters that are factors of a term."""
    return {f for f in sp.Mul.make_args(term) if is_symbol(f) and f.name not in AXES}


def stabilising(terms: list[Integral], marker: Marker = None) -> list[bool]:
    """Which terms are stabilisation: those that hold the mesh size or the `marker`, or weight a residual."""
    flags = [_is_marked(term.integrand, marker) for term in terms]
    if marker is False:
        return flags
    volume = [k for k, term in enumerate(terms) if term.measure.kind == "dx" and not flags[k]]
    weighted = [k for k in volume if highest_order(terms[k].integrand, "test") > 0]
    plain = [terms[k].integrand for k in volume if k not in weighted]

    # A derivative of the test function, times a source or the unknown's second derivatives, is a residual's weight.
    zero = {leaf.function.whole: 0 * leaf.function.whole for leaf in leaves_in("trial", *plain)}
    sources = {name for e in plain for name in data_names(replace_functions(e, zero))}
    second_order = any(highest_order(terms[k].integrand, "trial") == 1 for k in volume)
    curved = [k for k in weighted if highest_order(terms[k].integrand, "trial") > 1]
    is_plate = any(term.measure.kind == "dS" for term in terms)  # By interior penalty, if it has second derivatives.
    residuals = [
        k
        for k in weighted
        if sources & data_names(terms[k].integrand) or (second_order and not is_plate and k in curved)
    ]
    # A symbol that multiplies all of those and nothing plain is tau, and marks their other terms too.
    factors = [_symbols(terms[k].integrand) for k in residuals]
    taus = [f for f in reduce(set.__and__, factors) if not any(e.has(f) for e in plain)] if factors else []
    for k in weighted:
        flags[k] = k in residuals or any(tau in sp.Mul.make_args(terms[k].integrand) for tau in taus)
    return flags
