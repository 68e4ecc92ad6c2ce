"""Why a sound method may fail a study, and the argument that accepts it."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import sympy as sp

from formc.language.calculus import by_atom
from formc.language.leaves import AXES
from formc.verify.convergence import Series
from formc.verify.statement import Statement

HIGH_ORDER = (
    "All the rates are reached, so the inconsistency is of high order. If it is meant, as in Brezzi and Pitkäranta's "
    "method, accept it with allow_inconsistency=True."
)


def advective_size(statement: Statement, part: int, numbers: Mapping[str, complex]) -> float:
    """The size of cell at which the Péclet number is 1, if a part is transported, diffused and stabilised."""
    site, problem = statement.sites.cells[0], statement.problem
    if not site.stabilisation or problem.trial.space.parts[part].family == "R":
        return math.inf
    u, equation = problem.trial.components[part][0], site.equations.get(problem.test.components[part][0], sp.S.Zero)
    probe, axes = statement.probe(site, numbers=numbers), AXES[: problem.mesh.geometry.dim]
    speed = np.linalg.norm([probe.values(by_atom(equation, u.partial(axis))) for axis in axes], axis=0).max()
    diffusion = np.mean([abs(probe.values(by_atom(equation, u.partial(axis).partial(axis)))) for axis in axes])
    return float(2 * diffusion / speed) if speed and diffusion else math.inf


def for_low_rates(statement: Statement, series: list[Series], tolerance: float) -> list[str]:
    """Only for errors that do fall steadily, in a form in which nothing else is wrong."""
    short = [s for s in series if s.is_short(tolerance)]
    if not short or any(s.is_erratic for s in series) or not all(s.rate > 0.7 for s in short):
        return []
    rates: dict[str, dict[str, float]] = {}
    for s in short:
        # A rate that is still sinking is most likely on its way to the whole number below.
        is_sinking = len(s.rates) > 1 and s.rates[-2] > s.rates[-1] + 0.1
        rate = float(math.floor(s.rate + 0.1)) if is_sinking else math.floor(2 * (s.rate + min(tolerance, 0.2))) / 2
        rates.setdefault(s.name, {})[s.norm] = int(rate) if rate.is_integer() else rate
    return [f"{_likely_cause(statement, short)} If that is meant, accept it with expected={rates}."]


def _likely_cause(statement: Statement, short: list[Series]) -> str:
    flagged = {term.measure.kind for term, flag in zip(statement.terms, statement.flags) if flag}
    has_fluxes = statement.has_fluxes or "ds" in flagged
    if all(s.norm == "time" for s in short):
        return "On a stiff problem with data that depend on time, a Runge-Kutta scheme can fall below its order."
    if "dx" in flagged:
        return (
            "The likely reason is the weight of the stabilisation. One that shrinks only like h, as h/(2|b|) does, "
            "costs an order where diffusion dominates; supg_tau does not."
        )
    if has_fluxes and all(s.norm == "L2" for s in short):
        return (
            "The likely reason is that the facet terms are not symmetric. Methods that are not adjoint consistent, "
            "such as NIPG and IIPG, lose an order in L2 at even degrees."
        )
    if any(term.measure.degree is not None or term.measure.rule != "gauss" for term in statement.terms):
        return "The likely reason is a quadrature rule of too low a degree."
    return "The solution or a coefficient may not be smooth within the cells, or the spaces may not suit the problem."
