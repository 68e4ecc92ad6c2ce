"""What can be said of a manufactured problem before anything is solved."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import sympy as sp

from formc.errors import FormError
from formc.language.data import fill
from formc.language.forms import Form, Integral
from formc.language.functions import Component
from formc.language.leaves import Expr, is_symbol, name_of
from formc.language.printing import quote
from formc.language.walks import nodes, rewrite, tree_size
from formc.verify.expectations import time_orders
from formc.verify.jets import follows_from
from formc.verify.notation import folded, folded_form, tidy
from formc.verify.probe import Probe
from formc.verify.samples import SAMPLES
from formc.verify.sites import Site
from formc.verify.statement import Statement

_READABLE = 600  # Nodes. A message would cut anything larger short, however it were written.


def findings(statement: Statement) -> list[str]:
    """The faults of the form's equations. An exact solution that does not fit the problem is an error instead."""
    sites, independent = statement.sites, bool(statement.meant_pde or statement.meant_conditions or statement.given)
    meant = [(site, list(statement.meant_pde.values())) for site in sites.cells]
    for site, equations in meant + [(site, statement.meant_on(site)) for site in sites.boundary]:
        if broken := _broken(statement, site, equations):
            raise FormError(f"The exact solution does not satisfy `strong`. {broken} Choose a solution that does.")

    faults = mismatches(statement)
    for site in sites.cells + [site for site in sites.boundary if not _is_penalised(statement, site)]:
        if broken := _broken(statement, site, list(statement.equations(site).values())):
            if site.kind == "dx":
                what, remedy = "equation", "open data to balance it"
            else:
                what, remedy = "natural boundary condition", "a ds term with open data, or a place in `dirichlet`"
            message = f"The exact solution does not satisfy the form's {what}. {broken}"
            if not (independent or statement.is_picked):
                raise FormError(f"{message} Choose a solution that does, or give it {remedy}.")
            faults.append(message)
    for site in sites.interior:
        if broken := _broken(statement, site, list(site.equations.values())):
            faults.append(f"The fluxes across interior facets do not balance at the exact solution. {broken}")
    return list(dict.fromkeys(faults))


def _broken(statement: Statement, site: Site, equations: list[Expr]) -> str | None:
    probe = statement.probe(site)
    for equation in equations:
        if not (probe.vanishes(equation) or (site.kind == "ds" and statement.fits_the_wall(site, equation))):
            return (
                f"{site.where[0].upper()}{site.where[1:]}, {_read(statement, equation)} = 0 must hold, and the "
                f"residual is {quote(tidy(statement.evaluated(equation, site)))}."
            )
    return None


def _read(statement: Statement, expression: Expr, limit: int = 240) -> str:
    own = tidy(statement.problem.users(expression))
    return quote(folded(own) if tree_size(own) < _READABLE else own, limit)


def read_terms(statement: Statement, terms: list[Integral]) -> str:
    return quote(folded_form(Form(Form(terms).edited(statement.problem.users))), 600)


def mismatches(statement: Statement) -> list[str]:
    """Compare the form's equations with the meant ones."""
    test, faults = statement.problem.test, []
    all_meant = [fill(e, statement.laws) for e in statement.meant_pde.values()]

    def fault(own: Expr, meant: Expr, what: str) -> str:
        simplified = sp.expand if tree_size(own - meant) < _READABLE else sp.sympify
        difference = min((tidy(simplified(own - sign * meant)) for sign in (1, -1)), key=tree_size)
        own, meant, difference = (_read(statement, e) for e in (own, meant, difference))
        return (
            f"The form does not state the {what}.\n"
            f"    form:       {own} = 0\n    meant:      {meant} = 0\n    difference: {difference}"
        )

    for site in statement.sites.cells:
        for leaf, meant in zip(statement.meant_pde, all_meant):
            own = site.equations.get(test.components[leaf.part][leaf.index], sp.S.Zero)
            if _differ(statement, site, own, meant) and not _is_weighted(statement, site, own, all_meant):
                faults.append(fault(own, meant, f"equation that was meant for {leaf}"))
    for site in statement.sites.boundary:
        stated, natural = statement.meant_on(site), list(statement.equations(site).values())
        if len(stated) == len(natural) == 1 and not site.stabilisation:  # Several can be combined in many ways.
            own, meant = natural[0], fill(stated[0], statement.laws)
            if _differ(statement, site, own, meant) and not _is_weighted(statement, site, own, [meant, *all_meant]):
                faults.append(fault(own, meant, f"condition that was meant {site.where}"))
    return faults


def _is_weighted(statement: Statement, site: Site, own: Expr, meant: list[Expr]) -> bool:
    """Whether an equation is made of the meant ones and their derivatives, as in a least-squares form."""
    numbers = _unmeant_numbers(statement, *meant)
    return own != 0 and follows_from([own], meant, statement.problem.mesh, site, numbers)


def _unmeant_numbers(statement: Statement, *meant: Expr) -> dict[str, complex]:
    named = {name_of(node) for node in nodes(*meant) if is_symbol(node)}
    return {name: value for name, value in statement.numbers.items() if name not in named}


def _differ(statement: Statement, site: Site, own: Expr, meant: Expr) -> bool:
    """For arbitrary functions, and any values of the meant parameters. A common factor is no difference."""
    numbers, mesh, on_facets = _unmeant_numbers(statement, meant), statement.problem.mesh, site.kind != "dx"
    probes = [Probe(mesh, site.members, on_facets, numbers, lambda _: None, seed) for seed in range(3)]
    a, b = (np.array([probe.measure(e)[0] + np.zeros(SAMPLES) for probe in probes]) for e in (own, meant))
    skew = abs(a * np.roll(b, 1, axis=0) - b * np.roll(a, 1, axis=0))
    return bool((skew > 1e-9 * abs(a).max(axis=0) * abs(b).max(axis=0)).any() or a.any() != b.any())


def inconsistencies(statement: Statement) -> list[str]:
    """The stabilising terms that do not vanish at the exact solution."""
    found = [_inconsistency(statement, site) for site in statement.sites.all]
    for site in statement.sites.boundary:
        if not _is_penalised(statement, site):
            continue
        if broken := _broken(statement, site, list(statement.equations(site).values())):
            found.append(f"A penalty without Nitsche's terms is inconsistent. {broken}")
    return list(dict.fromkeys(filter(None, found)))


def _is_penalised(statement: Statement, site: Site) -> bool:
    """Whether a penalty is all that the form has on a boundary, as in Babuška's method."""
    return any(term.measure.kind == "ds" for term in site.stabilisation) and not statement.sites.galerkin_on(site)


def _inconsistency(statement: Statement, site: Site) -> str | None:
    probe = statement.probe(site)

    def vanish(terms: list[Integral]) -> bool:
        is_zero = all(map(probe.vanishes, statement.stabilisation(site, terms)))
        return is_zero or is_residual_based(statement, site, terms, as_the_element_sees=True)

    if vanish(site.stabilisation):
        return None
    suspects = [term for term in site.stabilisation if not vanish([term])] or site.stabilisation
    if vanish(suspects):
        return None
    residual = next(e for e in statement.stabilisation(site, suspects) if not probe.vanishes(e))
    return (
        f"The stabilisation does not vanish at the exact solution, so the method is inconsistent.\n"
        f"    term:     {read_terms(statement, suspects)}\n"
        f"    residual: {quote(tidy(statement.evaluated(residual, site)))}"
    )


def is_residual_based(statement: Statement, site: Site, terms: list[Integral], as_the_element_sees: bool) -> bool:
    """Whether terms vanish wherever the equations hold. A residual may leave out what its element cannot see."""
    mesh, claims, equations = statement.problem.mesh, statement.stabilisation(site, terms), [*site.equations.values()]
    if site.kind != "dx" or (as_the_element_sees and not mesh.geometry.is_affine):
        return False
    if as_the_element_sees:
        whole = equations
        claims, equations = ([rewrite(e, _unseen) for e in group] for group in (claims, equations))
        if equations == whole:
            return False
    return follows_from(claims, equations, mesh, site, statement.numbers)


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
    evolving = {p for p, order in enumerate(time_orders(statement.terms, len(parts))) if order}

    def is_free(group: list[int]) -> bool:
        if (held | evolving) & set(group):
            return False
        moved = {leaf: value + sp.Rational(7, 10) for leaf, value in statement.exact.items() if leaf.part in group}
        return all(_indifferent(statement, site, statement.exact | moved) for site in sites.all)

    found = []
    for p in loose:
        if is_free([p]):
            found.append([p])
        elif traces and is_free([p, *traces]):
            found.append([p, *traces])
    return found


def _indifferent(statement: Statement, site: Site, shifted: dict[Component, Expr]) -> bool:
    before, after = statement.probe(site), statement.probe(site, shifted)
    for equation in statement.conditions(site):
        (old, _), (new, size) = before.measure(equation), after.measure(equation)
        if not np.all(np.abs(new - old) <= 1e-13 * size):
            return False
    return True
