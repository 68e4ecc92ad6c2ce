"""Picking a solution, parameters and coefficients for a study, when the user gives none."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import count

import sympy as sp

from formc.language.expressions import shaped
from formc.language.forms import Equation, Form, Integral
from formc.language.functions import Component
from formc.language.leaves import Expr, ExprLike, is_symbol, is_variable, name_of
from formc.language.slots import OpenData
from formc.language.transforms import holds_role
from formc.language.walks import nodes, rewrite
from formc.verify.checks import is_residual_based
from formc.verify.problem import Key, Problem
from formc.verify.sites import Site, described
from formc.verify.solutions import Solutions
from formc.verify.statement import Datum, Dirichlet, Statement, Underived
from formc.verify.terms import Marker, data_names, depends_on_mesh_size, highest_order, leaves_in, stabilising


@dataclass(frozen=True)
class Picked:
    """`added` holds the sources that the form lacked for this solution. The statement's form includes them."""

    statement: Statement
    values: dict[str, Expr]  # Of the parameters and coefficients that were missing.
    added: list[Integral]


def picked(
    F: Form | Equation, dirichlet: Dirichlet, data: Mapping[Key, Datum], strong: Mapping[Key, ExprLike], marker: Marker
) -> Picked:
    problem = Problem(F, [key for key in strong if not isinstance(key, str)], marker)
    solutions, trial = Solutions(problem), problem.trial
    values = _parameters(problem, data, marker) | _fields(problem, data, solutions)

    def stated(form: Form | Equation, exact: dict[Component, Expr], held: Dirichlet) -> Statement:
        parts = {name: [exact[leaf] for leaf in own] for name, own in zip(trial.names, trial.components)}
        while True:
            try:
                statement = Statement(form, parts, held, {**data, **values}, strong, marker)
            except Underived as error:
                values.update(_coefficient(problem, error.names, solutions, len(values)))
            else:
                statement.is_picked = True
                return statement

    draft = stated(F, solutions.unconstrained(), dirichlet)
    tried = []
    for exact in solutions.fitting(draft):
        tried.append(statement := stated(F, exact, dirichlet))
        if not any(_lacks_data(statement, site) for site in statement.sites.boundary):
            break
    else:
        statement = tried[0]
    if not (added := _sources(statement)):
        return Picked(statement, values, [])
    if dirichlet is None:  # Or the new terms would move the default.
        held = [described(problem.mesh, facets) for _, facets, _ in statement.dirichlet]
        dirichlet = held[0] if held else []
    whole = (F.residual if isinstance(F, Equation) else F) + Form(added)
    return Picked(stated(whole, statement.exact, dirichlet), values, added)


def _generic_numbers() -> Iterator[float]:
    """Never 0, 1 or alike, so that no wrong power or mix-up can hide; and below 1/2, as Poisson's ratio is."""
    return (round(0.2 + 0.27 * (0.618034 * k % 1), 2 + k // 8) for k in count(1))


def _parameters(problem: Problem, data: Mapping[Key, Datum], marker: Marker) -> dict[str, Expr]:
    terms = problem.form.terms()
    flags, given = stabilising(terms, marker), {key if isinstance(key, str) else str(key) for key in data}
    stated = [value for value in data.values() if isinstance(value, sp.Basic | sp.MatrixBase)]
    symbols = [n for n in nodes(*(term.integrand for term in terms), *stated) if is_symbol(n) and not is_variable(n)]
    taken = [float(value) for value in data.values() if isinstance(value, int | float | sp.Number)]
    numbers = (k for k in _generic_numbers() if k not in taken)
    degree = max(part.degree for part in problem.trial.space.parts)
    values = {}
    for symbol in sorted((s for s in symbols if name_of(s) not in given), key=name_of):
        users = [(term, flag) for term, flag in zip(terms, flags) if term.integrand.has(symbol)]
        size = 1.0
        if users and all(flag and _is_a_penalty(term) for term, flag in users):
            size = 100 * (degree + 1) ** 2
        elif users and all(flag for _, flag in users):  # A weight, which must be small.
            size = 0.1 if all(depends_on_mesh_size(term.integrand) for term, _ in users) else 1e-4
        values[name_of(symbol)] = sp.Float(f"{size * next(numbers):.6g}")
    return values


def _is_a_penalty(term: Integral) -> bool:
    """Whether a facet term grows as the mesh is refined."""
    powers = term.integrand.as_powers_dict()
    return term.measure.kind != "dx" and any(
        power.is_negative and depends_on_mesh_size(base) for base, power in powers.items()
    )


def _fields(problem: Problem, data: Mapping[Key, Datum], solutions: Solutions) -> dict[str, Expr]:
    """Smooth functions for the Fields that are not the unknown."""
    given = {key for key in data if isinstance(key, str)}
    keys = nodes(*(key for key in data if not isinstance(key, str)))
    given |= {leaf.function.names[leaf.part] for leaf in keys if isinstance(leaf, Component)}
    values: dict[str, Expr] = {}
    for leaf in leaves_in("field", *(term.integrand for term in problem.form.integrals)):
        name, size = leaf.function.names[leaf.part], len(leaf.function.components[leaf.part])
        if name not in given and name not in values:
            values[name] = shaped([solutions.coefficient(len(values) + k) for k in range(size)], leaf.home.shape)
    return values


def _coefficient(problem: Problem, names: list[str], solutions: Solutions, number: int) -> dict[str, Expr]:
    """A value for one of the open data that cannot be derived: first for one that multiplies the unknown."""
    found = list(nodes(*(term.integrand for term in problem.form.integrals)))
    calls = {node.func.__name__: node for node in found if isinstance(node, OpenData)}
    has_trial = holds_role("trial")

    def is_beside_the_unknown(name: str) -> bool:
        products = (sp.Mul.make_args(node) for node in found if node.is_Mul)
        return has_trial(calls[name]) or any(
            any(name in data_names(f) and not has_trial(f) for f in factors) and any(map(has_trial, factors))
            for factors in products
        )

    name = next(filter(is_beside_the_unknown, names), names[-1])
    if all(map(is_variable, calls[name].args)):
        return {name: solutions.coefficient(number)}
    slots = sp.symbols(f"s:{len(calls[name].args)}")
    return {name: sp.Lambda(slots, sp.Rational(6, 5) + sum(slot**2 for slot in slots) / (3 + number))}


def _lacks_data(statement: Statement, site: Site) -> bool:
    """Whether the solution does not fit a site, and no open data can balance it."""
    is_bare = statement.names_on(site) <= statement.given.keys()
    return is_bare and not all(map(statement.probe(site).vanishes, statement.conditions(site)))


def _sources(statement: Statement) -> list[Integral]:
    """Terms that make up for missing data. They must never make up for a term that is inconsistent."""
    sites, added = statement.sites, []
    for site in sites.cells:
        if not (defect := statement.defect(site)):
            continue
        added += defect
        weighted = site.stabilisation
        if weighted and any(is_residual_based(statement, site, weighted, seen) for seen in (False, True)):
            added += _taken_out(statement, site, [(term, term.integrand) for term in weighted])
    for site in sites.boundary:
        if not _lacks_data(statement, site):
            continue
        if site.stabilisation or any(any(leaf.orders) for leaf in statement.equations(site)):
            added += _boundary_values(statement, site)
        else:
            added += statement.defect(site)
    for site in sites.interior:
        is_continuous = all(leaf.home.element.continuity != "none" for leaf in site.equations)
        if is_continuous and not statement.has_fluxes:  # An interface between materials.
            added += statement.defect(site)
    return added


def _boundary_values(statement: Statement, site: Site) -> list[Integral]:
    """Where a condition u = 0 is imposed weakly, the terms that make it u = g."""
    imposed = max(highest_order(term.integrand, "test") for term in statement.terms if term.measure.kind == "dx")

    def without_values(node: Expr, _: object) -> Expr | None:
        if isinstance(node, Component) and node.role == "trial":
            return sp.S.Zero if sum(node.orders) < max(imposed, 1) else node
        return None

    terms = statement.sites.terms_on(site)
    return _taken_out(statement, site, [(t, t.integrand - rewrite(t.integrand, without_values)) for t in terms])


def _taken_out(statement: Statement, site: Site, terms: list[tuple[Integral, Expr]]) -> list[Integral]:
    region = statement.sites.region_of(site)
    pieces = ((term, statement.evaluated(integrand, site)) for term, integrand in terms)
    return [Integral(-value, replace(term.measure, region=region)) for term, value in pieces if value != 0]
