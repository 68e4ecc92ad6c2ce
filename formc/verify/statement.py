"""A manufactured problem, fully stated: the exact solution, the conditions and the data; and its checks."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TypeAlias, TypeGuard

import numpy as np
import sympy as sp

from formc.arrays import Array
from formc.assembly.domains import boundary_sides
from formc.errors import FormError, choices
from formc.language.data import Constant, Data, fill
from formc.language.expressions import shaped, tensor
from formc.language.forms import Equation, Form, Integral, Measure
from formc.language.functions import Component, replace_functions
from formc.language.geometry import Geometric
from formc.language.leaves import AXES, Expr, ExprLike, Leaf, axis_of, is_variable, name_of
from formc.language.naming import unnamed
from formc.language.printing import quote
from formc.language.realness import complex_with
from formc.language.slots import OpenData
from formc.language.walks import entries, nodes, rewrite
from formc.mesh.regions import Region, is_callable, pieces
from formc.verify.derivation import Formulas, definitions, derive
from formc.verify.notation import tidy
from formc.verify.probe import Probe
from formc.verify.problem import Key, Problem
from formc.verify.samples import sample_points
from formc.verify.sites import Site, Sites, region_key, single_valued, without_held
from formc.verify.terms import Marker, added, data_names, leaves_in, stabilising, tested
from formc.verify.walls import at_the_centres, has_kinks

Exact: TypeAlias = Mapping[Key, ExprLike]
BySite: TypeAlias = list[tuple[str, list[Region], ExprLike]]
Datum: TypeAlias = ExprLike | BySite
Dirichlet: TypeAlias = Region | Mapping[Key, Region]


class Underived(FormError):
    def __init__(self, names: list[str]) -> None:
        super().__init__(
            f"The open data {', '.join(map(repr, names))} cannot all be derived: only one source for each "
            f"equation can, and no coefficient. Give the others, as in data={{{names[0]}: 2 + x}}."
        )
        self.names = names


def _is_by_site(value: object) -> TypeGuard[BySite]:
    """Written tests give such data as [(kind of measure, regions, value), ...]. The first that fits a site holds."""
    return isinstance(value, list) and bool(value) and isinstance(value[0], tuple) and isinstance(value[0][0], str)


class Statement:
    is_picked = False  # Whether formc chose the solution, so that a misfit is the form's fault.

    def __init__(
        self,
        F: Form | Equation,
        exact: Exact,
        dirichlet: Dirichlet,
        data: Mapping[Key, Datum],
        strong: Mapping[Key, ExprLike],
        marker: Marker,
    ) -> None:
        self.problem = problem = Problem(F, exact if isinstance(exact, Mapping) else (), marker)
        self.exact = self._exact(exact)
        by_site = {str(key): value for key, value in data.items() if _is_by_site(value)}
        data = {key: value[0][2] if _is_by_site(value) else value for key, value in data.items()}
        self.coefficients = self._coefficient_fields(data)
        problem.form = Form(problem.form.edited(self._known_fields), problem.form.arguments, problem.mesh)
        self.terms = problem.form.terms()
        self.calls = {n.func.__name__: n for n in nodes(*(t.integrand for t in self.terms)) if isinstance(n, OpenData)}
        self.numbers, self.given = self._given(data)
        if any(term.measure.kind == "dP" for term in self.terms):
            raise FormError(
                "A point source has no smooth solution to manufacture. Leave the dP terms out of the study."
            )
        self.flags = stabilising(self.terms, marker)
        self.galerkin = [term for term, flag in zip(self.terms, self.flags) if not flag]
        self.has_fluxes = any(term.measure.kind in ("dS", "dK") for term in self.terms)
        self.dirichlet = self._dirichlet(dirichlet, [key for key in strong if problem.leaves_of(key) is None])

        meant = {key: entries(self._known_fields(problem.own(tensor(value)))) for key, value in strong.items()}
        self.meant_pde = {leaf: e for key, values in meant.items() for leaf, e in self._paired(key, values)}
        self.meant_conditions = [(key, values) for key, values in meant.items() if problem.leaves_of(key) is None]
        marks: list[tuple[object, Array]] = [(leaves, facets) for leaves, facets, _ in self.dirichlet]
        marks += [(k, problem.mesh.regions.facets(key, "boundary")) for k, (key, _) in enumerate(self.meant_conditions)]
        self.sites = Sites(problem, self.flags, marks)
        self.data = self._data()
        self.local: dict[Site, Formulas] = {}  # The data that differ from site to site.
        for site in self.sites.all:
            if own := self._stated_for(site, by_site) | self._derived_for(site):
                self.local[site] = own

    @property
    def solution(self) -> list[Expr]:
        """By part."""
        parts = self.problem.trial.components
        return [shaped([self.exact[leaf] for leaf in leaves], leaves[0].home.shape) for leaves in parts]

    def is_complex(self, numbers: Mapping[str, complex]) -> bool:
        test = complex_with({name for name, value in numbers.items() if isinstance(value, complex)})
        given = *(term.integrand for term in self.terms), *self.exact.values(), *self.given.values()
        return any(map(test, given))

    def _paired(self, key: Key, values: list[Expr]) -> list[tuple[Component, Expr]]:
        leaves = self.problem.leaves_of(key)
        if leaves is not None and len(leaves) != len(values):
            raise FormError(f"{quote(key)} has {len(leaves)} components, but {len(values)} are given for it.")
        return list(zip(leaves or (), values))

    def _exact(self, exact: Exact) -> dict[Component, Expr]:
        problem, names = self.problem, self.problem.trial.names
        if not isinstance(exact, Mapping):
            if len(names) > 1:
                raise FormError(f"`exact` maps each unknown ({', '.join(names)}) to its solution.")
            exact = {names[0]: exact}
        values: dict[Component, Expr] = {}
        for key, value in exact.items():
            if problem.leaves_of(key) is None:
                raise FormError(f"{quote(key)} is not an unknown of this form. {choices(key, names)}")
            values.update(self._paired(key, entries(unnamed(tensor(value)))))
        for name, leaves in zip(names, problem.trial.components):
            if any(leaf not in values for leaf in leaves):
                raise FormError(f"`exact` lacks a solution for the unknown {name!r}.")
        for node in nodes(*values.values()):
            if isinstance(node, Leaf | OpenData) or (axis_of(node) or 0) >= problem.mesh.geometry.dim:
                raise FormError(
                    f"An exact solution is an expression in {', '.join(AXES[: problem.mesh.geometry.dim])}, t and "
                    f"parameters, and this one holds {node}."
                )
        return values

    def _coefficient_fields(self, data: Mapping[Key, ExprLike]) -> dict[Expr, Expr]:
        """An expression for each component of the Fields that are not the unknown."""
        known: dict[Expr, Expr] = {}
        for leaf in leaves_in("field", *(term.integrand for term in self.problem.form.integrals)):
            name, plain = leaf.function.names[leaf.part], leaf.function.components[leaf.part]
            for key, value in data.items():
                own = plain if isinstance(key, str) and key == name else entries(key)
                if plain[leaf.index] in own and len(own) == len(entries(tensor(value))):
                    known.update(zip(own, entries(unnamed(tensor(value)))))
            if plain[leaf.index] not in known:
                raise FormError(
                    f"The Field {name!r} has no formula to differentiate. Give one: data={{{name}: expression}}."
                )
        return known

    def _known_fields(self, expression: Expr) -> Expr:
        return replace_functions(expression, self.coefficients)

    def _given(self, data: Mapping[Key, ExprLike]) -> tuple[dict[str, complex], Formulas]:
        fields = {leaf.function.names[leaf.part] for leaf in self.coefficients}
        rest = Data.of({k: v for k, v in data.items() if not (k in fields or isinstance(entries(k)[0], Component))})
        given: Formulas = {}
        for name, value in rest.functions.items():
            if name in self.calls:
                if is_callable(value):
                    raise FormError(
                        f"The data {name!r} must be an expression here, so that they can be differentiated."
                    )
                filled = fill(self.calls[name], rest.definitions)
                given[name] = tensor(value) if isinstance(filled, Constant) else self.problem.own(filled)
            elif name not in rest.parameters:
                raise FormError(f"The form has no open data {name!r}. {choices(name, self.calls)}")
        # Data that depend on the unknown, like k(u), are a part of the equation.
        laws = tuple(d for d in rest.definitions if d[0] in given and not all(map(is_variable, self.calls[d[0]].args)))
        if laws:
            form = self.problem.form
            self.problem.form = Form(form.edited(lambda e: self.problem.own(fill(e, laws))), form.arguments)
            self.terms = self.problem.form.terms()
        self.laws = laws
        for name, _, _ in laws:
            del given[name], self.calls[name]
        symbols = [sp.Symbol(name) for name in rest.parameters if name not in rest.functions or name not in given]
        return {name_of(s): rest.number(s).item() for s in symbols if all(s.name != law[0] for law in laws)}, given

    def _dirichlet(self, dirichlet: Dirichlet, natural: list[Region]) -> list[tuple[list[Component], Array, Region]]:
        """The components that are held, the facets where, and the region that the user named."""
        problem, mesh = self.problem, self.problem.mesh
        if dirichlet is None:
            return self._default_dirichlet(natural)
        regions = dirichlet if isinstance(dirichlet, Mapping) else {problem.trial.names[0]: dirichlet}
        held = []
        for key, region in regions.items():
            if (leaves := problem.leaves_of(key)) is None or len({leaf.part for leaf in leaves}) > 1:
                raise FormError(f"A key of `dirichlet` is one unknown, or a component of one, not {quote(key)}.")
            if pieces(region):
                where = sp.true if region is None or region is True else region
                held.append((leaves, mesh.regions.facets(where, "means"), region))
        return held

    def _default_dirichlet(self, natural: list[Region]) -> list[tuple[list[Component], Array, Region]]:
        """The first part is held wherever the form has no boundary term for it, nor `strong` a condition."""
        mesh, first = self.problem.mesh, self.problem.trial.components[0]
        facets = mesh.topology.facets_of(boundary_sides(mesh, first[0].home.gluings))
        for term in self.terms:
            if term.measure.kind == "ds" and any(leaf.part == 0 for leaf in tested(term.integrand)):
                region = term.measure.region
                facets = np.setdiff1d(facets, facets if region is None else mesh.regions.facets(region, "boundary"))
        if natural:
            facets = np.setdiff1d(facets, mesh.regions.facets(natural, "boundary"))
        can_hold = first[0].home.element.has_dofs_on(*range(mesh.dim))
        return [(first, facets, None)] if can_hold and len(facets) else []

    def equations(self, site: Site, terms: dict[Component, Expr] | None = None) -> dict[Component, Expr]:
        """What must vanish on a site, once the test functions that Dirichlet conditions remove are gone."""
        held = {(leaf.part, leaf.index) for mark in site.marks if isinstance(mark, list) for leaf in mark}
        terms = site.equations if terms is None else terms
        return without_held(terms, held)

    def stabilisation(self, site: Site, terms: list[Integral]) -> list[Expr]:
        total = added(tested(term.integrand) for term in terms)
        return list(self.equations(site, single_valued(total) if site.kind == "dS" else total).values())

    def conditions(self, site: Site) -> list[Expr]:
        """All that must vanish on a site: its equations and its stabilisation."""
        return [*self.equations(site).values(), *self.stabilisation(site, site.stabilisation)]

    def _formulas(self) -> Formulas:
        """The data in terms of the unknown: from the equations that the user meant, and then from the form."""
        sites = self.sites
        groups = [list(self.meant_pde.values()), *(values for _, values in self.meant_conditions)]
        groups += [list(self.equations(site).values()) for site in sites.cells + sites.boundary]
        groups += [self.stabilisation(site, site.stabilisation) for site in sites.boundary]
        groups += [list(site.equations.values()) for site in sites.interior]
        return self._derived(groups, self.given)

    def _derived(self, groups: list[list[Expr]], given: Formulas) -> Formulas:
        mesh = self.problem.mesh
        anywhere = Probe(mesh, mesh.topology.sides_of(np.arange(mesh.num_cells)), True, self.numbers, lambda _: None)
        return derive(
            groups, list(self.exact), lambda e: fill(fill(e, self.laws), definitions(given)), anywhere.vanishes
        )

    def _data(self) -> Formulas:
        derived = self._formulas()
        # Data that only Dirichlet boundaries hold have no effect.
        needed = {name for site in self.sites.all for e in self.conditions(site) for name in data_names(e)}
        if missing := sorted(needed - set(derived) - set(self.given)):
            raise Underived(missing)
        values = {name: self.given.get(name, derived.get(name, sp.S.Zero)) for name in self.calls}
        values = {
            name: fill(value, definitions({k: v for k, v in values.items() if k != name}))
            for name, value in values.items()
        }
        return {
            name: value if name in self.given else tidy(self._flattened(name, self.at_exact(value)))
            for name, value in values.items()
        }

    def names_on(self, site: Site) -> set[str]:
        """Of the open data in the terms that act on a site."""
        return {name for term in self.sites.terms_on(site) for name in data_names(term.integrand)}

    def _stated_for(self, site: Site, by_site: Mapping[str, BySite]) -> Formulas:
        here, found = set(map(region_key, site.regions)), {}
        for name in self.names_on(site) & by_site.keys():
            for kind, regions, value in by_site[name]:
                if kind == site.kind and here >= set(map(region_key, regions)):
                    found[name] = tensor(value)
                    break
        return found

    def _derived_for(self, site: Site) -> Formulas:
        """Data of its own for a site, if the common ones do not fit there and these do."""
        if not (names := self.names_on(site) - self.given.keys()):
            return {}
        stated = list(self.meant_pde.values()) if site.kind == "dx" else self.meant_on(site)
        equations = stated or [*self.equations(site).values()]
        if site.kind == "ds" and not any(map(data_names, equations)):
            equations += self.stabilisation(site, site.stabilisation)
        if all(map(self.probe(site).vanishes, equations)):
            return {}
        formulas = self._derived([equations], {name: value for name, value in self.data.items() if name not in names})
        own = {name: tidy(self.at_exact(value)) for name, value in formulas.items()}
        return own if all(map(self.probe(site, data=self.data | own).vanishes, equations)) else {}

    def meant_on(self, site: Site) -> list[Expr]:
        return [e for mark in site.marks if isinstance(mark, int) for e in self.meant_conditions[mark][1]]

    def data_on(self, site: Site) -> Formulas:
        return self.data | self.local.get(site, {})

    def by_site(self) -> dict[str, list[tuple[Site, Expr]]]:
        """The data that differ from site to site, each with its value wherever a term holds it."""
        names = dict.fromkeys(name for own in self.local.values() for name in own)
        return {
            name: [(site, self.data_on(site)[name]) for site in self.sites.all if name in self.names_on(site)]
            for name in names
        }

    def at_exact(self, expression: Expr) -> Expr:
        return replace_functions(expression, self.exact)

    def _flattened(self, name: str, value: Expr) -> Expr:
        """Put in the normal, where all the facets that use the data lie across one axis and face one way."""
        mesh = self.problem.mesh
        using = [
            s.members for s in self.sites.boundary if any(name in data_names(e) for e in self.equations(s).values())
        ]
        if not using or not value.has(Geometric):
            return value
        sides = np.concatenate(using)
        normals = np.vstack([sample_points(mesh, members, True).normals for members in using])
        across = mesh.points[mesh.topology.side_vertices(sides)] @ normals[0].round()
        if abs(normals - normals[0].round()).max() > 1e-10 or np.ptp(across) > 1e-10 * np.ptp(mesh.points):
            return value
        known = {Geometric(mesh, "normal", k): sp.Integer(round(entry)) for k, entry in enumerate(normals[0])}
        return rewrite(value, lambda node, _: known.get(node.restricted("")) if isinstance(node, Geometric) else None)

    def probe(
        self,
        site: Site,
        exact: Mapping[Component, Expr] | None = None,
        data: Formulas | None = None,
        numbers: Mapping[str, complex] | None = None,
    ) -> Probe:
        solution, known = exact or self.exact, definitions(self.data_on(site) if data is None else data)

        def meaning(node: Expr) -> Expr | None:
            return replace_functions(fill(fill(node, self.laws), known), solution)

        return Probe(self.problem.mesh, site.members, site.kind != "dx", self.numbers | dict(numbers or {}), meaning)

    def evaluated(self, expression: Expr, site: Site) -> Expr:
        """At the exact solution, with the site's data."""
        return self.at_exact(fill(fill(expression, self.laws), definitions(self.data_on(site))))

    def defect(self, site: Site) -> list[Integral]:
        """The terms that make the site's equations hold at the exact solution."""
        probe, measure = self.probe(site), Measure(site.kind)(self.sites.region_of(site))
        broken = {leaf: e for leaf, e in self.equations(site).items() if not probe.vanishes(e)}
        return [Integral(-tidy(self.evaluated(e, site)) * leaf, measure) for leaf, e in broken.items()]

    def along_the_kinks(self) -> list[Integral]:
        """The sources that balance the exact solution's fluxes where a surface turns between two cells.

        The equations of the interior facets have been checked as for a smooth surface, so these hide no fault.
        """
        if not has_kinks(self.problem.mesh):
            return []
        sites, terms = self.sites, []
        for kind, sign, own in (("dK", -1, sites.cells), ("ds", 1, sites.boundary)):
            for site in own:
                flux = sp.Add(*(self.evaluated(e, site) * leaf for leaf, e in sites.flux_of(site).items()))
                terms.append(Integral(sign * flux, Measure(kind)(sites.region_of(site))))
        between = [term for term in self.galerkin if term.measure.kind == "dS"]
        terms += [Integral(-self.evaluated(term.integrand, sites.cells[0]), term.measure) for term in between]
        return [term for term in terms if term.integrand != 0]

    def fits_the_wall(self, site: Site, equation: Expr) -> bool:
        """Whether a condition holds but for the error with which the mesh follows a curved wall."""
        probe = self.probe(site)
        share = at_the_centres(probe, self.problem.mesh, site.members)
        return bool(share.max() > 1e-12) and probe.vanishes(equation, share)

    @cached_property
    def curved_walls(self) -> list[Site]:
        """The boundaries on which the natural conditions hold only so."""

        def is_one(site: Site) -> bool:
            broken = [e for e in self.equations(site).values() if not self.probe(site).vanishes(e)]
            return bool(broken) and all(self.fits_the_wall(site, equation) for equation in broken)

        return list(filter(is_one, self.sites.boundary))
