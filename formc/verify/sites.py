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
from formc.mesh.mesh import Mesh
from formc.mesh.regions import Region, pieces
from formc.verify.problem import Problem
from formc.verify.terms import Tested, added, by_parts, tested


@dataclass(eq=False)
class Site:
    """Cells, boundary facets or interior facets that are all in the same regions."""

    kind: str  # "dx", "ds" or "dS".
    members: Array  # Cells, or sides; for interior facets, the plus sides.
    regions: list[Region]  # Those of the form that it lies in.
    marks: list[object]  # The extra regions that it lies in.
    equations: Tested  # Each must vanish, for the Galerkin terms to vanish for every test function.
    stabilisation: list[Integral]
    own: list[Region]  # Those of the regions that are of its own kind, not of the cells behind it.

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
        self.regions = {"dx": self._named_by("dx", "dK"), "ds": self._named_by("ds"), "dS": self._named_by("dS")}
        found, count = self.mesh.regions, self.mesh.num_cells
        self._in_cells = _membership(np.arange(count), [found.cells(p) for p in self.regions["dx"]])
        self.cells = [self._cell_site(cells) for cells in _classes(self._in_cells)]
        self.boundary, self.interior = self._boundary_sites(marks), self._interior_sites()
        self.all = self.cells + self.boundary + self.interior

    def _named_by(self, *kinds: str) -> list[Region]:
        """The distinct regions of the measures of some kinds."""
        named = [piece for term, _ in self.terms if term.measure.kind in kinds for piece in pieces(term.measure.region)]
        return list({region_key(piece): piece for piece in named if piece is not None}.values())

    def _boundary_sites(self, marks: Sequence[tuple[object, Array]]) -> list[Site]:
        topology = self.mesh.topology
        sides = boundary_sides(self.mesh, max((part.gluings for part in self.problem.trial.space.parts), key=len))
        facets = topology.facets_of(sides)
        named = _membership(facets, [self.mesh.regions.facets(p, "boundary") for p in self.regions["ds"]])
        marked = _membership(facets, [members for _, members in marks])
        sites = []
        for rows in _classes(np.hstack([named, marked, self._in_cells[sides // topology.facets_per_cell]])):
            labels = [label for (label, _), inside in zip(marks, marked[rows[0]]) if inside]
            sites.append(self._boundary_site(sides[rows], named[rows[0]], labels))
        return sites

    def _interior_sites(self) -> list[Site]:
        topology, found, per_cell = self.mesh.topology, self.mesh.regions, self.mesh.topology.facets_per_cell
        pairs = topology.sides[topology.interior].copy()
        for term, _ in self.terms:
            if term.measure.plus is not None:
                flip = np.isin(pairs[:, 1] // per_cell, found.cells(term.measure.plus))
                if term.measure.region is not None:
                    flip &= np.isin(topology.interior, found.facets(term.measure.region, "interior"))
                pairs[flip] = pairs[flip, ::-1]
        named = _membership(topology.interior, [found.facets(p, "interior") for p in self.regions["dS"]])
        signature = np.hstack([named, *(self._in_cells[side // per_cell] for side in pairs.T)])
        return [self._interior_site(pairs[rows], named[rows[0]]) for rows in _classes(signature)]

    def terms_on(self, site: Site) -> list[Integral]:
        """The terms of the site's own kind of measure that act on it."""
        return self._active(site.kind, site.own, False) + self._active(site.kind, site.own, True)

    def galerkin_on(self, site: Site) -> Tested:
        """Those of them that are no stabilisation, as they are written."""
        return self._sum(site.kind, site.own)

    def galerkin_behind(self, site: Site) -> Tested:
        """The same for the cells of a boundary site."""
        return self._sum("dx", self._from_cell(site.members[0])[0])

    def region_of(self, site: Site) -> Region:
        """Exactly its cells or facets."""
        if site.kind == "dx":
            return site.members if self.cells[1:] else None
        facets = self.mesh.topology.facets_of(site.members)
        if site.kind == "ds":
            return described(self.mesh, facets)
        return self.mesh.facets[facets] if self.interior[1:] else None

    def _inside(self, kind: str, row: Array) -> list[Region]:
        return [region for region, inside in zip(self.regions[kind], row) if inside]

    def _active(self, kind: str, regions: list[Region], stabilisation: bool) -> list[Integral]:
        names = {*map(region_key, regions), region_key(None)}
        chosen = [term for term, flag in self.terms if term.measure.kind == kind and flag == stabilisation]
        return [term for term in chosen if names & set(map(region_key, pieces(term.measure.region)))]

    def _sum(self, kind: str, regions: list[Region]) -> Tested:
        return added(self._tested[term] for term in self._active(kind, regions, False))

    def _cell_site(self, cells: Array) -> Site:
        regions = self._inside("dx", self._in_cells[cells[0]])
        equations = by_parts(self._sum("dx", regions))[0]
        return Site("dx", cells, regions, [], equations, self._active("dx", regions, True), regions)

    def _from_cell(self, side: int) -> tuple[list[Region], Tested, list[Integral]]:
        """What a cell brings to one of its facets: its regions, its flux, and its stabilisation there."""
        regions = self._inside("dx", self._in_cells[side // self.mesh.topology.facets_per_cell])
        return regions, self._flux(regions), self._active("dK", regions, True)

    def _flux(self, regions: list[Region]) -> Tested:
        return added([by_parts(self._sum("dx", regions))[1], self._sum("dK", regions)])

    def flux_of(self, site: Site) -> Tested:
        """What the cells of a site, or those behind it, bring to their facets."""
        return self._flux(site.regions) if site.kind == "dx" else self._from_cell(site.members[0])[1]

    def _boundary_site(self, sides: Array, named: Array, marks: list[object]) -> Site:
        regions, (behind, flux, stabilisation) = self._inside("ds", named), self._from_cell(sides[0])
        equations = added([flux, self._sum("ds", regions)])
        stabilisation += self._active("ds", regions, True)
        return Site("ds", sides, regions + behind, marks, equations, stabilisation, regions)

    def _interior_site(self, pairs: Array, named: Array) -> Site:
        regions = own = self._inside("dS", named)
        parts, stabilisation = [], []
        for side, sign in zip(pairs[0], "+-"):
            behind, flux, terms = self._from_cell(side)
            parts.append({leaf.restricted(sign): restrict(value, sign) for leaf, value in flux.items()})
            stabilisation += [Integral(restrict(term.integrand, sign), term.measure) for term in terms]
            regions = regions + [region for region in behind if region_key(region) not in map(region_key, regions)]
        equations = single_valued(added([*parts, self._sum("dS", own)]))
        stabilisation += self._active("dS", own, True)
        return Site("dS", pairs[:, 0], regions, [], equations, stabilisation, own)


def normal_of(mesh: Mesh, side: str = "") -> list[Expr]:
    return [Geometric(mesh, "normal", axis, side) for axis in range(mesh.geometry.dim)]


def single_valued(terms: Tested) -> Tested:
    """On an interior facet, merge the two sides of whatever the test space keeps continuous."""
    parts: list[Tested] = []
    for leaf, coefficient in terms.items():
        element, plus = leaf.home.element, leaf.restricted("+")
        n = normal_of(leaf.mesh, "+")
        is_sloped = sum(leaf.orders) == 1 and not leaf.orders[3] and element.continuity == "full"
        if leaf.side == "-" and is_sloped:  # A continuous function has one tangential derivative.
            parts.append(_partly_shared(_gradient(leaf), leaf.orders.index(1), coefficient, n, "tangential"))
        elif leaf.side != "-" or any(leaf.orders) or (element.continuity == "none" and element.family != "CR"):
            parts.append({leaf if leaf.side else plus: coefficient})
        elif element.mapping == "identity":
            parts.append({plus: coefficient})
        else:
            vector = leaf.function.components[leaf.part]
            parts.append(_partly_shared(vector, leaf.index, coefficient, n, element.continuity))
    return added(parts)


def _gradient(leaf: Component) -> list[Component]:
    return [leaf.derived(tuple(int(axis == k) for k in range(4)), "") for axis in range(leaf.mesh.geometry.dim)]


def _partly_shared(vector: Sequence[Component], index: int, coefficient: Expr, n: list[Expr], shared: str) -> Tested:
    """An entry of a vector on the minus side, whose normal or tangential part is that on the plus side."""
    terms: Tested = {}
    for j, entry in enumerate(vector):
        normal, whole = n[index] * n[j], int(j == index)
        common = normal if shared == "normal" else whole - normal
        terms |= {entry.restricted("+"): coefficient * common, entry.restricted("-"): coefficient * (whole - common)}
    return terms


def without_held(terms: Tested, held: set[tuple[int, int]]) -> Tested:
    """On a boundary where some components of the test function vanish, and so do their tangential derivatives."""
    parts: list[Tested] = []
    for leaf, coefficient in terms.items():
        if (leaf.part, leaf.index) not in held or sum(leaf.orders) > 1:
            parts.append({leaf: coefficient})
        elif any(leaf.orders):
            n, axis = normal_of(leaf.mesh), leaf.orders.index(1)
            parts.append({slope: coefficient * n[axis] * n[j] for j, slope in enumerate(_gradient(leaf))})
    return added(parts)


def described(mesh: Mesh, facets: Array) -> Region:
    """Boundary facets in the terms that survive a change of mesh best: all of them, or a list of tags."""
    if len(facets) == len(mesh.topology.boundary):
        return sp.true
    tags = [name for name, members in mesh.facet_tags.items() if len(members) and np.isin(members, facets).all()]
    rest = np.setdiff1d(facets, np.concatenate([facets[:0], *(mesh.facet_tags[name] for name in tags)]))
    return [*tags, mesh.facets[rest]] if len(rest) else tags


def along_normal(vector: list[Expr], leaf: Component) -> Expr | None:
    """The scalar s if a vector is s times the normal."""
    n = normal_of(leaf.mesh)
    scalar = rewrite(vector[0], lambda node, _: sp.Integer(node == n[0]) if node in n else None)
    return scalar if all(sp.expand(entry - scalar * normal) == 0 for entry, normal in zip(vector, n)) else None


def region_key(region: Region) -> Hashable:
    return id(region) if isinstance(region, np.ndarray) else repr(region)


def _membership(items: Array, groups: list[Array]) -> Array:
    return np.array([np.isin(items, group) for group in groups], dtype=bool).reshape(len(groups), len(items)).T


def _classes(signature: Array) -> list[Array]:
    """The rows with each distinct signature, those in the most regions first."""
    padded = np.hstack([signature, np.zeros((len(signature), 1), dtype=bool)])
    distinct, which = np.unique(padded, axis=0, return_inverse=True)
    return [np.flatnonzero(which.ravel() == k) for k in reversed(range(len(distinct)))]
