"""What can be said of a manufactured problem before anything is solved."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import sympy as sp

from formc.errors import FormError
from formc.language.data import fill, name_of
from formc.language.forms import Form, Integral
from formc.language.functions import Component
from formc.language.leaves import Expr, is_symbol
from formc.language.printing import quote
from formc.language.walks import nodes, rewrite, tree_size
from formc.mesh.geometry import is_affine
from formc.verify.probe import Probe
from formc.verify.sites import Site
from formc.verify.statement import Statement
from formc.verify.strong import tidy


def findings(statement: Statement) -> list[str]:
    """The faults of the form. An exact solution that does not fit the problem is an error instead."""
    sites, independent = statement.sites, bool(statement.meant_pde or statement.meant_conditions or statement.given)
    meant = [(site, list(statement.meant_pde.values())) for site in sites.cells]
    meant += [
        (site, statement.meant_conditions[mark][1])
        for site in sites.boundary
        for mark in site.marks
        if isinstance(mark, int)
    ]
    for site, equations in meant:
        if broken := _broken(statement, site, equations):
            raise FormError(f"The exact solution does not satisfy `strong`. {broken} Choose a solution that does.")

    faults = mismatches(statement)
    for site in sites.cells + sites.boundary:
        if broken := _broken(statement, site, list(statement.equations(site).values())):
            what = "the form's equation" if site.kind == "dx" else "the form's natural boundary condition"
            remedy = (
                "open data to balance it"
                if site.kind == "dx"
                else "a ds term with open data, or a place in `dirichlet`"
            )
            message = f"The exact solution does not satisfy {what}. {broken}"
            if not independent:
                raise FormError(f"{message} Choose a solution that does, or give it {remedy}.")
            faults.append(message)
    for site in sites.interior:
        if broken := _broken(statement, site, list(site.equations.values())):
            faults.append(f"The fluxes across interior facets do not balance at the exact solution. {broken}")
    for site in sites.cells + sites.boundary + sites.interior:
        faults += _inconsistent_stabilisation(statement, site)
    return list(dict.fromkeys(faults))


def _broken(statement: Statement, site: Site, equations: list[Expr]) -> str | None:
    probe = statement.probe(site)
    for equation in equations:
        if not probe.vanishes(equation):
            written = quote(tidy(statement.problem.users(equation)))
            return (
                f"{site.where[0].upper()}{site.where[1:]}, {written} = 0 must hold, and the residual is "
                f"{statement.shown(equation)}."
            )
    return None


def mismatches(statement: Statement) -> list[str]:
    """Compare the form's equations with the meant ones."""
    test, pairs = statement.problem.test, []
    for site in statement.sites.cells:
        for leaf, meant in statement.meant_pde.items():
            own = site.equations.get(test.components[leaf.part][leaf.index], sp.S.Zero)
            pairs.append((site, own, meant, f"equation that was meant for {leaf}"))
    for site in statement.sites.boundary:
        stated = [e for mark in site.marks if isinstance(mark, int) for e in statement.meant_conditions[mark][1]]
        natural = list(statement.equations(site).values())
        if len(stated) == len(natural) == 1 and not site.stabilisation:  # Several can be combined in many ways.
            pairs.append((site, natural[0], stated[0], f"condition that was meant {site.where}"))
    faults = []
    for site, own, meant, what in pairs:
        if _differ(statement, site, own, meant := fill(meant, statement.laws)):
            difference = min((tidy(sp.expand(own - sign * meant)) for sign in (1, -1)), key=tree_size)
            own, meant, difference = (quote(statement.problem.users(e)) for e in (tidy(own), meant, difference))
            faults.append(
                f"The form does not state the {what}.\n"
                f"    form:       {own} = 0\n    meant:      {meant} = 0\n    difference: {difference}"
            )
    return faults


def _differ(statement: Statement, site: Site, own: Expr, meant: Expr) -> bool:
    """For arbitrary functions, and any values of the meant parameters. A common factor is no difference."""
    named = {name_of(node) for node in nodes(meant) if is_symbol(node)}
    numbers = {name: value for name, value in statement.numbers.items() if name not in named}
    mesh, on_facets = statement.problem.mesh, site.kind != "dx"
    probes = [Probe(mesh, site.members, on_facets, numbers, lambda _: None, seed) for seed in range(3)]
    a, b = (np.array([probe.measure(e)[0] + np.zeros(len(probe.points)) for probe in probes]) for e in (own, meant))
    skew = abs(a * np.roll(b, 1, axis=0) - b * np.roll(a, 1, axis=0))
    return bool((skew > 1e-9 * abs(a).max(axis=0) * abs(b).max(axis=0)).any() or a.any() != b.any())


def _inconsistent_stabilisation(statement: Statement, site: Site) -> list[str]:
    probes = [statement.probe(site)]
    if site.stabilisation and site.kind == "dx" and is_affine(statement.problem.mesh.geometry.element):
        # A residual may leave out what the element cannot see, as P1 cannot see the Laplacian.
        sources = statement.formulas(False, {k: v for k, v in statement.given.items() if k not in _sources(statement)})
        seen = {name: statement.at_exact(rewrite(value, _unseen)) for name, value in sources.items()}
        probes.append(statement.probe(site, data=statement.data | seen))
        second = probes[1].meaning
        probes[1].meaning = lambda node: second(rewrite(node, _unseen))

    def vanish(terms: list[Integral]) -> bool:
        return any(all(map(probe.vanishes, statement.stabilisation(site, terms))) for probe in probes)

    suspects = [term for term in site.stabilisation if not vanish([term])]
    if not suspects or vanish(list(suspects)):
        return []
    residual = next(e for e in statement.stabilisation(site, suspects) if not probes[0].vanishes(e))
    written = quote(Form(Form(suspects).edited(statement.problem.users)), 600)
    return [
        f"The stabilisation does not vanish at the exact solution, so the method is inconsistent.\n"
        f"    term:     {written}\n    residual: {statement.shown(residual)}"
    ]


def _sources(statement: Statement) -> set[str]:
    """The given data that the form could have derived, had they been the only ones missing."""
    given = statement.given
    return {name for name in given if name in statement.formulas(False, {k: v for k, v in given.items() if k != name})}


def _unseen(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
    if isinstance(node, Component) and sum(node.orders[:3]) > node.home.degree > 0:
        return sp.S.Zero
    return None


def free_constants(statement: Statement) -> list[list[int]]:
    """The groups of parts to which a constant can be added without any equation noticing."""
    problem, sites = statement.problem, statement.sites
    held = {leaves[0].part for leaves, _, _ in statement.dirichlet}
    parts = problem.trial.space.parts
    traces = [p for p, part in enumerate(parts) if part.family == "Trace"]
    loose = [
        p for p, part in enumerate(parts) if part.element.mapping == "identity" and part.family not in ("Trace", "R")
    ]
    found = []
    for p in loose:
        for group in [[p], [p, *traces]][: 1 + bool(traces)]:
            if held & set(group) or any(leaf.orders[3] for leaf in _trial_leaves(statement) if leaf.part in group):
                continue
            shifted = {
                leaf: value + sp.Rational(7, 10) * int(leaf.part in group) for leaf, value in statement.exact.items()
            }
            if all(_indifferent(statement, site, shifted) for site in sites.cells + sites.boundary + sites.interior):
                found.append(group)
                break
    return found


def _trial_leaves(statement: Statement) -> list[Component]:
    return [
        n
        for n in nodes(*(term.integrand for term in statement.terms))
        if isinstance(n, Component) and n.role == "trial"
    ]


def _indifferent(statement: Statement, site: Site, shifted: dict[Component, Expr]) -> bool:
    before, after = statement.probe(site), statement.probe(site, shifted)
    for equation in (*statement.equations(site).values(), *statement.stabilisation(site, site.stabilisation)):
        (old, _), (new, size) = before.measure(equation), after.measure(equation)
        if not np.all(np.abs(new - old) <= 1e-13 * size):
            return False
    return True
