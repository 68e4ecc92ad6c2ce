"""The terms of a kernel that share a quadrature rule, added up so that the later stages see them once."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from formc.compiler.check import Group
from formc.compiler.degrees import choose_quadrature
from formc.compiler.tables import Points
from formc.elements.element import Element
from formc.language.forms import Integral
from formc.language.leaves import Expr


@dataclass(frozen=True)
class Batch:
    points: Points
    terms: tuple[Integral, ...]

    @property
    def integrand(self) -> Expr:
        return sp.Add(*(term.integrand for term in self.terms))


def points_of(term: Integral, geometry: Element) -> Points:
    if term.measure.kind == "dP":
        return Points("given")
    return Points("cell" if term.measure.kind == "dx" else "facet", choose_quadrature(term, geometry))


def batches_of(group: Group, geometry: Element) -> list[Batch]:
    sorted_out: dict[tuple[Points, int | None], list[Integral]] = {}
    for term in group.terms:  # To `element_matrix`, a degree that was asked for is not one that was chosen.
        sorted_out.setdefault((points_of(term, geometry), term.measure.degree), []).append(term)
    return [Batch(points, tuple(terms)) for (points, _), terms in sorted_out.items()]
