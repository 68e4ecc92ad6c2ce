"""What a written test holds a live form to, beyond its equations: its elements, stabilisation and parameters."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy

from formc.errors import FormError
from formc.language.calculus import by_atom
from formc.language.forms import Form, Integral
from formc.language.functions import Component, replace_functions
from formc.language.leaves import is_symbol, is_variable, name_of
from formc.language.transforms import holds_role
from formc.language.walks import nodes
from formc.spaces.space import Space
from formc.verify.checks import read_terms
from formc.verify.probe import Probe
from formc.verify.sites import Sites
from formc.verify.statement import Statement
from formc.verify.terms import highest_order


def guarded_terms(statement: Statement) -> list[Integral]:
    """The terms that fixed data cannot check, since they vanish at the solution whatever their weight.

    Written tests of format 2 hold this choice, so it must not change.
    """
    terms = statement.terms
    has_nitsche = any(term.measure.kind == "ds" and highest_order(term.integrand, "test") > 0 for term in terms)
    kinds = ("dS", "dK", "ds") if has_nitsche else ("dS", "dK")
    chosen = [term for term, flag in zip(terms, statement.flags) if flag or term.measure.kind in kinds]
    return [term for term in chosen if holds_role("trial")(term.integrand)]


def used_parameters(statement: Statement) -> set[str]:
    found = nodes(*(term.integrand for term in statement.terms))
    return {name_of(node) for node in found if is_symbol(node) and not is_variable(node)}


def holds_for(statement: Statement, numbers: Mapping[str, complex]) -> bool:
    """Whether the exact solution and the data still satisfy the equations with these values of parameters."""
    sites = [site for site in statement.sites.all if site not in statement.curved_walls]
    try:
        return all(
            all(map(statement.probe(s, numbers=numbers).vanishes, statement.equations(s).values())) for s in sites
        )
    except FormError:
        return False


def second_values(statement: Statement, numbers: Mapping[str, complex]) -> dict[str, complex]:
    """For each parameter of the form, another value for which the solution holds too, if there is one."""
    values = {}
    for k, name in enumerate(sorted(used_parameters(statement) & numbers.keys())):
        other = (numbers[name] or 0.5) * (0.83 - 0.07 * (k % 9))
        other = type(other)(f"{other:.4g}")
        values[name] = other if holds_for(statement, {**numbers, name: other}) else numbers[name]
    return values


def changes(
    statement: Statement, space: Space, stabilisation: Form | None, parameters: Mapping[str, complex]
) -> list[str]:
    trial = statement.problem.trial
    if [part.shape for part in space.parts] != [part.shape for part in trial.space.parts]:
        return [f"The space was {space}, and is now {trial.space}."]
    found = [
        f"The degree of {name} has dropped from {before.degree} to {now.degree}."
        for name, before, now in zip(trial.names, space.parts, trial.space.parts)
        if now.degree < before.degree
    ]
    for name, value in parameters.items():
        if name not in used_parameters(statement):
            found.append(f"The form no longer uses the parameter {name!r}.")
        elif holds_for(statement, {}) and not holds_for(statement, {name: value}):
            found.append(f"The form is right for one value of {name!r} only: it has fallen out of some term.")
    before, now = _in_these_functions(statement, stabilisation), guarded_terms(statement)
    # Weights go with the degree, so at another degree they need only be there.
    is_alike = [part.degree for part in space.parts] == [part.degree for part in trial.space.parts]
    if _differ(statement, before, now) if is_alike else before and not now:
        was, has_become = (read_terms(statement, terms) if terms else "none" for terms in (before, now))
        found.append(f"The stabilisation has changed.\n    it was: {was}\n    it is:  {has_become}")
    return found


def _in_these_functions(statement: Statement, form: Form | None) -> list[Integral]:
    if form is None:
        return []
    own = {"test": statement.problem.test, "trial": statement.problem.trial}
    table = {function.whole: own[function.role].whole for function in form.arguments}
    return form.edited(lambda integrand: replace_functions(integrand, table))


def _differ(statement: Statement, before: list[Integral], now: list[Integral]) -> bool:
    """In how they depend on the unknown. What they do with the data, the test of consistency sees."""
    problem = copy(statement.problem)
    problem.form = Form(now, statement.problem.form.arguments) - Form(before)
    for site in Sites(problem, [True] * len(problem.form.terms())).all:
        probe = Probe(problem.mesh, site.members, site.kind != "dx", statement.numbers, lambda _: None)
        for weight in statement.stabilisation(site, site.stabilisation):
            unknowns = [node for node in nodes(weight) if isinstance(node, Component)]
            if not all(probe.vanishes(by_atom(weight, leaf)) for leaf in unknowns):
                return True
    return False
