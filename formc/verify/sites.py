"""The places of a mesh on which a form says different things, and what it says on each."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from formc.arrays import Array
from formc.assembly.domains import boundary_sides
from formc.language.forms import Integral
from formc.language.functions import Component
from formc.language.geometry import Geometric
from formc.language.leaves import Expr
from formc.language.printing import quote
from formc.language.sides import restrict
from formc.language.walks import rewrite
from formc.mesh.regions import Region, pieces
from formc.verify.problem import Problem
from formc.verify.terms import Tested, added, by_parts, tested


@dataclass
class Site:
    """Cells, boundary facets or interior facets that are all in the same regions."""

    kind: str  # "dx", "ds" or "dS".
    members: Array  # Cells, or sides; for interior facets, the plus sides.
    regions: list[Region]  # Those of the form that it lies in.
    marks: list[object]  # The extra regions that it lies in.
    equations: Tested  # Each must vanish, for the Galerkin terms to vanish for every test function.
    stabilisation: list[Integral]

    @property
    def where(self) -> str:
        rest = {"dx": "the domain", "ds": "the boundary", "dS": "the interior facets"}[self.kind]
        return f"{'in' if self.kind == 'dx' else 'on'} {' and '.join(map(quote, self.regions)) or rest}"


class Sites:
    """`marks` are further boundary regions to tell apart, as (label, facets)."""

    def __init__(self, problem: Problem, flags: list[bool], marks: Sequence[tuple[object, Array]] = ()) -> None:
        self.problem, self.mesh = problem, problem.mesh
        self.terms = [(term, flag) for term, flag in zip(problem.form.terms(), flags) if term.measure.kind != "dP"]
        self._tested = {term: tested(term.integrand) for term, _ in self.terms}
        self.regions = {
            kind: list(
                {
                    _name(p): p
                    for t, _ in self.terms
                    if t.measure.kind in kinds
                    for p in pieces(t.measure.region)
                    if p is not None
                }.values()
            )
            for kind, kinds in (("dx", ("dx", "dK")), ("ds", ("ds",)), ("dS", ("dS",)))
        }
        found, count = self.mesh.regions, self.mesh.num_cells
        self._in_cells = _membership(np.arange(count), [found.cells(p) for p in self.regions["dx"]])
        self.cells = [self._cell_site(cells) for cells in _classes(self._in_cells)]

        topology, per_cell = self.mesh.topology, len(self.mesh.topology.cell.facets)
        sides = boundary_sides(self.mesh, max((part.gluings for part in problem.trial.space.parts), key=len))
        facets = topology.facets_of(sides)
        named = _membership(facets, [found.facets(p, "boundary") for p in self.regions["ds"]])
        marked = _membership(facets, [members for _, members in marks])
        self.boundary = [
            self._boundary_site(
                sides[rows], named[rows[0]], [marks[k][0] for k in np.flatnonzero(marked[rows[0]]).tolist()]
            )
            for rows in _classes(np.hstack([named, marked, self._in_cells[sides // per_cell]]))
        ]

        pairs = topology.sides[topology.interior].copy()
        for term, _ in self.terms:
            if term.measure.plus is not None:
                flip = (
                    np.isin(topology.interior, found.facets(term.measure.region, "interior"))
                    if term.measure.region is not None
                    else True
                )
                flip &= np.isin(pairs[:, 1] // per_cell, found.cells(term.measure.plus))
                pairs[flip] = pairs[flip, ::-1]
        named = _membership(topology.interior, [found.facets(p, "interior") for p in self.regions["dS"]])
        signature = np.hstack([named, *(self._in_cells[side // per_cell] for side in pairs.T)])
        self.interior = [self._interior_site(pairs[rows], named[rows[0]]) for rows in _classes(signature)]

    def _inside(self, kind: str, row: Array) -> list[Region]:
        return [region for region, inside in zip(self.regions[kind], row) if inside]

    def _active(self, kind: str, regions: list[Region], stabilisation: bool) -> list[Integral]:
        names = {*map(_name, regions), _name(None)}
        chosen = [term for term, flag in self.terms if term.measure.kind == kind and flag == stabilisation]
        return [term for term in chosen if names & set(map(_name, pieces(term.measure.region)))]

    def _sum(self, kind: str, regions: list[Region]) -> Tested:
        return added(self._tested[term] for term in self._active(kind, regions, False))

    def _cell_site(self, cells: Array) -> Site:
        regions = self._inside("dx", self._in_cells[cells[0]])
        return Site("dx", cells, regions, [], by_parts(self._sum("dx", regions))[0], self._active("dx", regions, True))

    def _from_cell(self, side: int) -> tuple[list[Region], Tested, list[Integral]]:
        """What a cell brings to one of its facets: its regions, its flux, and its stabilisation there."""
        regions = self._inside("dx", self._in_cells[side // len(self.mesh.topology.cell.facets)])
        flux = added([by_parts(self._sum("dx", regions))[1], self._sum("dK", regions)])
        return regions, flux, self._active("dK", regions, True)

    def _boundary_site(self, sides: Array, named: Array, marks: list[object]) -> Site:
        regions, (behind, flux, stabilisation) = self._inside("ds", named), self._from_cell(sides[0])
        equations = added([flux, self._sum("ds", regions)])
        return Site("ds", sides, regions + behind, marks, equations, stabilisation + self._active("ds", regions, True))

    def _interior_site(self, pairs: Array, named: Array) -> Site:
        regions, parts, stabilisation = self._inside("dS", named), [], []
        for side, sign in zip(pairs[0], "+-"):
            behind, flux, terms = self._from_cell(side)
            parts.append({leaf.restricted(sign): restrict(value, sign) for leaf, value in flux.items()})
            stabilisation += [Integral(restrict(term.integrand, sign), term.measure) for term in terms]
            regions = regions + [region for region in behind if _name(region) not in map(_name, regions)]
        equations = single_valued(added([*parts, self._sum("dS", self._inside("dS", named))]))
        return Site(
            "dS",
            pairs[:, 0],
            regions,
            [],
            equations,
            stabilisation + self._active("dS", self._inside("dS", named), True),
        )


def single_valued(terms: Tested) -> Tested:
    """On an interior facet, merge the two sides of whatever the test space keeps continuous."""
    parts: list[Tested] = []
    for leaf, coefficient in terms.items():
        element, plus = leaf.home.element, leaf.restricted("+")
        n = [Geometric(leaf.mesh, "normal", axis, "+") for axis in range(leaf.mesh.dim)]
        if leaf.side != "-" or any(leaf.orders) or (element.continuity == "none" and element.family != "CR"):
            parts.append({leaf if leaf.side else plus: coefficient})
        elif element.mapping == "identity":
            parts.append({plus: coefficient})
        else:  # The shared part is the normal or the tangential one.
            for j, other in enumerate(leaf.function.components[leaf.part]):
                normal = n[leaf.index] * n[j]
                shared = normal if element.continuity == "normal" else int(j == leaf.index) - normal
                parts.append(
                    {
                        other.restricted("+"): coefficient * shared,
                        other.restricted("-"): coefficient * (int(j == leaf.index) - shared),
                    }
                )
    return added(parts)


def along_normal(vector: list[Expr], leaf: Component) -> Expr | None:
    """The scalar s if a vector is s times the normal."""
    n = [Geometric(leaf.mesh, "normal", axis) for axis in range(leaf.mesh.dim)]
    scalar = rewrite(vector[0], lambda node, _: sp.Integer(node == n[0]) if node in n else None)
    return scalar if all(sp.expand(entry - scalar * normal) == 0 for entry, normal in zip(vector, n)) else None


def _name(region: Region) -> Hashable:
    return id(region) if isinstance(region, np.ndarray) else repr(region)


def _membership(items: Array, groups: list[Array]) -> Array:
    return np.array([np.isin(items, group) for group in groups], dtype=bool).reshape(len(groups), len(items)).T


def _classes(signature: Array) -> list[Array]:
    """The rows with each distinct signature, those in the most regions first."""
    padded = np.hstack([signature, np.zeros((len(signature), 1), dtype=bool)])
    distinct, which = np.unique(padded, axis=0, return_inverse=True)
    return [np.flatnonzero(which.ravel() == k) for k in reversed(range(len(distinct)))]
