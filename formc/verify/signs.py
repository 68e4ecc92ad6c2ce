"""Whether stabilisation stabilises: with the test function for the unknown, it must add to the form's own energy.

Only the products that carry the stability are judged. Those of second derivatives and of reactions have one sign in
GLS and the other in ASGS, and both are right.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import sympy as sp

from formc.arrays import Array
from formc.language.calculus import by_atom
from formc.language.forms import Integral
from formc.language.functions import Component
from formc.language.leaves import AXES, Expr
from formc.verify.checks import read_terms
from formc.verify.sites import Site, normal_of
from formc.verify.statement import Statement
from formc.verify.terms import depends_on_mesh_size, highest_order, leaves_in, tested


def wrong_signs(statement: Statement, numbers: Mapping[str, complex]) -> list[str]:
    signs, faults = _Signs(statement, numbers), []
    for site in statement.sites.all:
        for terms in signs.groups(site):
            for part, name in enumerate(statement.problem.trial.names):
                if culprits := signs.against_the_energy(site, terms, part):
                    faults.append(
                        f"This {'stabilisation' if site.kind == 'dx' else 'penalty'} has the wrong sign: it takes "
                        f"stability away from {name}.\n    term:     {read_terms(statement, culprits)}"
                    )
    return list(dict.fromkeys(faults))


def _sign(values: Array) -> int:
    """1 or -1 if nearly all the values that count agree, and otherwise 0."""
    counted = values[abs(values) > 1e-9 * abs(values).max(initial=0)]
    return int(np.sign(share)) if len(counted) and abs(share := np.sign(counted).mean()) > 0.8 else 0


class _Signs:
    def __init__(self, statement: Statement, numbers: Mapping[str, complex]) -> None:
        self.statement, self.trial, self.test = statement, statement.problem.trial, statement.problem.test
        self.probes = {site: statement.probe(site, numbers=numbers) for site in statement.sites.all}

    def groups(self, site: Site) -> list[list[Integral]]:
        """Stabilising terms by their weight. On interior facets those without one are a group too: upwinding."""
        groups: dict[Expr, list[Integral]] = defaultdict(list)
        for term in site.stabilisation:
            groups[sp.Mul(*filter(depends_on_mesh_size, sp.Mul.make_args(term.integrand)))].append(term)
        if site.kind == "dS":
            groups[sp.S.One] += [term for term in self.statement.sites.terms_on(site) if term not in site.stabilisation]
        return [terms for terms in groups.values() if terms]

    def against_the_energy(self, site: Site, terms: list[Integral], part: int) -> list[Integral]:
        for order in self._telling_orders(site, terms, part):
            squares = [self._square(site, term, part, order) for term in terms]
            total = np.sum(squares, axis=0)
            if abs(total).max() > 1e-9 * abs(np.array(squares)).max() and _sign(total) * self.of_parts[part] < 0:
                return [term for term, square in zip(terms, squares) if _sign(square) == _sign(total)] or terms
        return []

    def _telling_orders(self, site: Site, terms: list[Integral], part: int) -> list[int]:
        element = self.trial.space.parts[part].element
        if site.kind == "ds":
            return [0]
        if site.kind == "dS":
            return [1] if element.continuity == "full" and any(t.measure.kind == "dS" for t in terms) else [0, 1]
        if not self._slopes(part, part):  # A multiplier.
            return [0, 1]
        # Without transport, a first derivative in a residual comes from a varying diffusivity, and says nothing.
        is_plain = all(highest_order(term.integrand, "test", part) < 2 for term in terms)
        return [1] if is_plain or self._has_transport(part) else []

    def _has_transport(self, part: int) -> bool:
        return any(
            leaf.part == part and sum(leaf.orders) + sum(other.orders[:3]) == 1
            for term in self.statement.galerkin
            if term.measure.kind == "dx"
            for leaf, coefficient in tested(term.integrand).items()
            for other in leaves_in("trial", coefficient, part=part)
        )

    def _square(self, site: Site, term: Integral, part: int, order: int) -> Array:
        """The sum of the coefficients of the squares of a part's derivatives; on interior facets, of their jumps."""
        total = []
        for leaf, coefficient in tested(term.integrand).items():
            if (leaf.part, sum(leaf.orders)) != (part, order):
                continue
            for other in leaves_in("trial", coefficient, part=part):
                if (other.index, other.orders) == (leaf.index, leaf.orders):
                    total.append(by_atom(coefficient, other) * (1 if leaf.side == other.side else -1))
        return self.probes[site].values(sp.Add(*total))

    def _slopes(self, row: int, column: int) -> list[tuple[Component, tuple[int, Array]]]:
        """In the strong equations of one part, each derivative of another: with the component's row, and its slope."""
        site = self.statement.sites.cells[0]
        return [
            (other, (leaf.index, slope))
            for leaf, equation in site.equations.items()
            if leaf.part == row
            for other in leaves_in("trial", equation, part=column)
            if (slope := self.probes[site].values(by_atom(equation, other))).any()
        ]

    @cached_property
    def of_parts(self) -> list[int]:
        """For each part, the sign with which its equation adds to the energy; 0 if that is not known."""
        parts = range(len(self.trial.names))
        signs = [self._by_itself(part) for part in parts]
        for part in [*parts] * 2:  # A constraint has the sign that makes its coupling skew.
            for other in parts:
                signs[part] = signs[part] or signs[other] * self._skewing(part, other)
        return signs

    def _by_itself(self, part: int) -> int:
        own = [(leaf.orders, slope) for leaf, (row, slope) in self._slopes(part, part) if row == leaf.index]
        for pure, factor in ((4, 1), (2, -1)):
            if found := [slope for orders, slope in own if max(orders[:3]) == sum(orders) == pure]:
                return _sign(factor * np.sum(found, axis=0))
        if found := [slope for orders, slope in own if orders[3] and not any(orders[:3])]:
            return _sign(np.sum(found, axis=0))
        if any(sum(orders) == 1 for orders, _ in own) and (sign := self._by_the_outflow(part)):
            return sign
        return next((_sign(slope) for orders, slope in own if not any(orders)), 0)

    def _by_the_outflow(self, part: int) -> int:
        """Transport alone has its energy on the boundary where the solution is free."""
        u, v = self.trial.components[part][0], self.test.components[part][0]
        transport, total = self.statement.sites.cells[0].equations[v], 0.0
        for site in self.statement.sites.boundary:
            if natural := self.statement.equations(site, {v: site.equations.get(v, sp.S.Zero)}):
                outflow = sum(by_atom(transport, u.partial(axis)) * n for axis, n in zip(AXES, normal_of(u.mesh)))
                total += len(site.members) * self.probes[site].values(by_atom(natural[v], u) + outflow / 2).mean()
        return int(np.sign(round(total, 12)))

    def _skewing(self, part: int, other: int) -> int:
        back = {(row, leaf.index, leaf.orders): slope for leaf, (row, slope) in self._slopes(other, part)}
        products = [
            -((-1) ** sum(leaf.orders)) * slope * back[leaf.index, row, leaf.orders]
            for leaf, (row, slope) in self._slopes(part, other)
            if (leaf.index, row, leaf.orders) in back
        ]
        return _sign(np.sum(products, axis=0)) if products and part != other else 0
