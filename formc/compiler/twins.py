"""Twins of a kernel: the same integrals at the same points, computed in another way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import sympy as sp

from formc.compiler.batches import batches_of
from formc.compiler.check import Checked, Group
from formc.compiler.factorise import as_expression, expanded, factorise
from formc.compiler.pullback import is_geometric_equality
from formc.language.functions import Component
from formc.language.geometry import Geometric
from formc.language.leaves import COORDINATES, Expr, Leaf, Moved, axis_of, is_symbol
from formc.language.naming import unnamed
from formc.language.realness import PARTS
from formc.language.sides import KINKS, Limit
from formc.language.slots import OpenData
from formc.language.walks import nodes, operands, rebuilt, rewrite

_LEAVES = (sp.Symbol, Leaf, Limit, Moved, OpenData, sp.Derivative)


def twin_of(checked: Checked, group: Group, change: Callable[[Expr], Expr]) -> Checked:
    """One group with its integrands changed, and its rules kept."""
    if checked.is_evaluation:
        terms = [replace(term, integrand=change(term.integrand)) for term in group.terms]
    else:
        terms = []
        for batch in batches_of(group, checked.mesh.geometry):
            first = batch.terms[0]
            measure = replace(first.measure, degree=batch.points.quadrature.degree)
            origin = sp.Tuple(first.origin, first.integrand)  # Their elements say whether the rule is piecewise.
            terms.append(replace(first, integrand=change(batch.integrand), measure=measure, origin=origin))
    return replace(checked, groups=(replace(group, terms=tuple(terms)),))


def across_the_seam(checked: Checked, integrand: Expr) -> Expr:
    """What has no side, taken from the minus side. On a periodic seam that is another place than the plus side."""

    def rule(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if isinstance(node, Component) and not node.side and len(node.home.gluings) < len(checked.gluings):
            return node.restricted("-")
        if isinstance(node, Geometric) and node.quantity == "circumcentre":
            return node + visit(COORDINATES[node.index]) - COORDINATES[node.index]
        if isinstance(node, Limit):
            return visit(node.args[0]) if isinstance(node.args[0], KINKS) else node
        return None if (axis := axis_of(node)) is None else Geometric(checked.mesh, "position", axis, "-")

    return rewrite(integrand, rule)


@dataclass(frozen=True)
class Coefficients:
    """Expressions that a kernel leaves to callables of these names. Each is passed the values of the `leaves`."""

    expressions: dict[str, Expr]
    leaves: tuple[Expr, ...]

    @property
    def varying(self) -> set[Expr]:
        """The functions, coordinates and open data, as opposed to parameters and the sizes of cells."""
        moving = (Component, Limit, OpenData, sp.Derivative)
        return {leaf for leaf in self.leaves if isinstance(leaf, moving) or axis_of(leaf) is not None}


class Delegation:
    """Takes the coefficients out of integrands, so that something slower but surer than doubles can compute them."""

    def __init__(self, rank: int, is_complex: Callable[[Expr], bool]) -> None:
        self.rank, self.is_complex = rank, is_complex
        self.delegated: list[Coefficients] = []

    def __call__(self, integrand: Expr) -> Expr:
        products = expanded(factorise(rewrite(unnamed(integrand), self._without_parts), self.rank))
        calls = self._calls(list(products.values()))
        return sp.Add(*(call * as_expression(v) * as_expression(u) for (v, u), call in zip(products, calls)))

    def _without_parts(self, node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if isinstance(node, PARTS) and not any(map(self.is_complex, nodes(node))):
            return None if isinstance(node, sp.im) else visit(node.args[0])
        return None

    def _around_complex(self, node: Expr) -> Expr:
        """Only real numbers can be computed with care. The kernel keeps what is done with complex ones."""
        if not any(map(self.is_complex, nodes(node))):
            return self._calls([node])[0] if isinstance(node, sp.Expr) else node
        if isinstance(node, _LEAVES):
            return node
        if not (node.is_Add or node.is_Mul):
            return rebuilt(node, self._around_complex)
        real, others = sp.sift(node.args, lambda arg: not any(map(self.is_complex, nodes(arg))), binary=True)
        return node.func(self._around_complex(node.func(*real)), *map(self._around_complex, others))

    def _calls(self, expressions: list[Expr]) -> list[Expr]:
        if any(map(self.is_complex, nodes(*expressions))):
            return list(map(self._around_complex, expressions))
        compound = list(dict.fromkeys(e for e in expressions if not _is_plain(e)))
        if not compound:
            return expressions
        leaves = _leaves(compound)
        arguments = [self._argument(leaf) for leaf in leaves] or [sp.S.Zero]
        names = {e: f"careful {len(self.delegated)} {k}" for k, e in enumerate(compound)}
        self.delegated.append(Coefficients({name: e for e, name in names.items()}, tuple(leaves)))
        return [sp.Function(names[e])(*arguments) if e in names else e for e in expressions]

    def _argument(self, leaf: Expr) -> Expr:
        if isinstance(leaf, OpenData):
            return leaf.func(*self._calls(list(leaf.args)))
        return sp.Piecewise((1, leaf), (0, True)) if isinstance(leaf, sp.Rel) else leaf


def _is_plain(expression: Expr) -> bool:
    """Whether there is nothing to compute."""
    is_modest = expression.is_Number and (expression.is_zero or 1e-30 < abs(expression) < 1e30)
    return bool(is_modest or is_symbol(expression) or isinstance(expression, Leaf))


def _leaves(expressions: list[Expr]) -> list[Expr]:
    """The largest parts whose values only a kernel can find."""
    found, seen, pending = [], set(), expressions[::-1]
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            if isinstance(node, _LEAVES) or is_geometric_equality(node):
                found.append(node)
            else:
                pending += reversed(operands(node))
    return found
