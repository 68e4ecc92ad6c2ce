"""The terms of a kernel that share a quadrature rule, added up so that the later stages see them once."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from formc.compiler.check import Group
from formc.compiler.degrees import choose_quadrature
from formc.compiler.tables import Points
from formc.elements.cells import Setting
from formc.language.forms import Integral
from formc.language.leaves import Expr
from formc.mesh.geometry import Geometry


@dataclass(frozen=True)
class Batch:
    points: Points
    terms: tuple[Integral, ...]

    @property
    def integrand(self) -> Expr:
        return sp.Add(*(term.integrand for term in self.terms))


def points_of(term: Integral, geometry: Geometry, setting: Setting) -> Points:
    if term.measure.kind == "dP":
        return Points("given")
    rules = [choose_quadrature(term, geometry.element.on(cell), geometry.is_embedded) for cell in set(setting.cells)]
    rule = max(rules, key=lambda rule: rule.degree)
    return Points("facet", rule, setting.facet) if setting.facet else Points("cell", rule, setting.cells[0])


def batches_of(group: Group, geometry: Geometry) -> list[Batch]:
    sorted_out: dict[tuple[Points, int | None], list[Integral]] = {}
    for term in group.terms:  # To `element_matrix`, a degree that was asked for is not one that was chosen.
        sorted_out.setdefault((points_of(term, geometry, group.setting), term.measure.degree), []).append(term)
    return [Batch(points, tuple(terms)) for (points, _), terms in sorted_out.items()]
