"""The quadrature rule of a term: exact for a polynomial, and bounded for anything else."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import sympy as sp

from formc.elements.cells import Cell
from formc.elements.element import Element
from formc.elements.quadrature import FAMILIES, LOBATTO, CustomRule, quadrature
from formc.errors import FormError
from formc.language.forms import Integral, Measure
from formc.language.functions import Component
from formc.language.geometry import OF_SURFACES, Geometric
from formc.language.leaves import Expr, axis_of
from formc.language.naming import Named
from formc.language.sides import Limit
from formc.language.walks import nodes
from formc.mesh.geometry import is_affine


@dataclass(frozen=True)
class Quadrature:
    degree: int
    scheme: str | CustomRule = "gauss"
    macro: bool = False

    def __str__(self) -> str:
        if isinstance(self.scheme, str) and self.scheme in FAMILIES:
            return f"{'piecewise' if self.macro else FAMILIES[self.scheme]} rule of degree {self.degree}"
        return "vertex rule" if self.scheme == "vertex" else "custom rule"


def determinant_degree(geometry: Element, is_embedded: bool = False) -> int:
    """On a curved surface it is the root of a polynomial, which takes a higher degree."""
    cell = geometry.cell
    degree = cell.dim * (geometry.degree - 1) if cell.is_simplex else cell.dim * geometry.degree - 1
    return 2 * degree + 2 if is_embedded and degree else degree


def choose_quadrature(term: Integral, geometry: Element, is_embedded: bool = False) -> Quadrature:
    measure, origin = term.measure, term.integrand if term.origin is None else term.origin
    leaves = [node for node in nodes(origin, term.integrand) if isinstance(node, Component)]
    if stored := [leaf for leaf in leaves if leaf.home.family == "Quadrature"]:
        return _rule_of(stored, measure, geometry.cell)
    if measure.rule not in FAMILIES:
        return Quadrature(0, measure.rule)
    if measure.rule in LOBATTO:  # By default there is a point for each of the element's nodes.
        own = [leaf for leaf in leaves if leaf.role != "field"] or leaves
        nodal = 2 * max((leaf.home.degree for leaf in own), default=1) - 1
        return Quadrature(max(1, nodal if measure.degree is None else measure.degree), measure.rule)
    macro = measure.rule == "gauss" and any(leaf.home.element.is_macro for leaf in leaves)
    if measure.degree is not None:
        return Quadrature(measure.degree, measure.rule, macro)
    degree, is_polynomial = estimate(term.integrand, geometry)
    if not is_polynomial:
        highest = max((leaf.home.element.on(geometry.cell).basis.superdegree for leaf in leaves), default=1)
        degree = max(estimate(origin, geometry)[0], 2 * max(highest, 1)) + 2
    return Quadrature(degree + determinant_degree(geometry, is_embedded), measure.rule, macro)


def _rule_of(stored: list[Component], measure: Measure, cell: Cell) -> Quadrature:
    """Functions in a Quadrature space have values at the points of their own rule only."""
    first, own = stored[0], quadrature(cell, stored[0].home.degree)
    others = {f"{leaf} is for degree {leaf.home.degree}": quadrature(cell, leaf.home.degree) for leaf in stored}
    if measure.degree is not None or measure.rule != "gauss":
        degree = first.home.degree if measure.degree is None else measure.degree
        others[f"{measure} asks for another"] = quadrature(cell, degree, measure.rule)
    for conflict, rule in others.items():
        if not (np.array_equal(rule.points, own.points) and np.array_equal(rule.weights, own.weights)):
            raise FormError(
                f"{first} has values at the points of the rule of degree {first.home.degree}, and {conflict}."
            )
    return Quadrature(first.home.degree)


def estimate(expression: Expr, geometry: Element) -> tuple[int, bool]:
    """The degree of an expression's polynomial factors, and whether there are no others."""
    affine = is_affine(geometry)

    @cache
    def visit(node: Expr) -> tuple[int, bool]:
        if isinstance(node, Component):
            degree = node.home.element.on(geometry.cell).basis.superdegree
            if degree and geometry.cell.is_simplex:
                return max(degree - sum(node.orders), 0 if affine else 1), True
            return degree, True
        if isinstance(node, Geometric):
            return (geometry.degree if node.quantity in ("normal", *OF_SURFACES) and not affine else 0), True
        if not node.args:
            return (0 if axis_of(node) is None else geometry.degree), True
        degrees, exact = zip(*map(visit, node.args))
        if node.is_Mul:
            return sum(degrees), all(exact)
        if node.is_Add or isinstance(node, Limit | Named):
            return max(degrees), all(exact)
        if node.is_Pow and node.exp.is_Number and node.exp >= 0 and float(node.exp).is_integer():
            return degrees[0] * int(node.exp), exact[0]
        if isinstance(node, sp.Piecewise):
            values = [value for value, _ in node.args]
            steady = all(visit(condition) == (0, True) for _, condition in node.args)
            return max(visit(value)[0] for value in values), steady and all(visit(value)[1] for value in values)
        return 0, not any(degrees) and all(exact)  # Any function of a constant is a constant.

    return visit(expression)
