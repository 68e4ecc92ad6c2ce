"""Solving a form's equations for its open data."""

from __future__ import annotations

from collections.abc import Callable

import sympy as sp

from formc.language.calculus import by_atom
from formc.language.data import fill
from formc.language.functions import Component
from formc.language.leaves import Expr, Leaf
from formc.language.slots import OpenData
from formc.language.transforms import holds_role
from formc.language.walks import nodes, rewrite
from formc.verify.terms import data_names, depends_on_mesh_size

Formulas = dict[str, Expr]  # By name: open data in terms of the unknown, the coordinates and the normal.


def definitions(formulas: Formulas) -> tuple[tuple[str, None, Expr], ...]:
    return tuple((name, None, value) for name, value in formulas.items())


def derive(
    groups: list[list[Expr]],
    unknowns: list[Component],
    put_known: Callable[[Expr], Expr],
    vanishes: Callable[[Expr], bool],
) -> Formulas:
    """Formulas for the data that each group of equations determines. Earlier groups have the first say."""
    formulas: Formulas = {}
    progress = True
    while progress:
        progress = False
        for group in groups:
            equations = [fill(put_known(e), definitions(formulas)) for e in group]
            if found := _solved([e for e in equations if data_names(e)], unknowns, vanishes):
                formulas |= found
                progress = True
                break
    return formulas


def _solved(equations: list[Expr], unknowns: list[Component], vanishes: Callable[[Expr], bool]) -> Formulas:
    linear = [parts for parts in map(_linear_parts, equations) if parts]
    for slopes, rest in linear:
        if len(slopes) == 1:
            ((datum, slope),) = slopes.items()
            if not any(isinstance(node, Leaf) for node in nodes(slope)):
                return {datum.func.__name__: -rest / slope}
            # The slope holds the normal or the mesh size, and may vanish. It must cancel.
            for candidate in (*unknowns, *(-u for u in unknowns)):
                if vanishes(slope * candidate + rest):
                    return {datum.func.__name__: candidate}
            quotient = sp.cancel(-rest / slope)
            if not depends_on_mesh_size(quotient) and not any(isinstance(n, Leaf) for n in nodes(sp.denom(quotient))):
                return {datum.func.__name__: quotient}
    data = list(dict.fromkeys(datum for slopes, _ in linear for datum in slopes))
    if data and len(data) == len(linear):
        matrix = sp.Matrix([[slopes.get(datum, 0) for datum in data] for slopes, _ in linear])
        if not any(isinstance(node, Leaf) for node in nodes(matrix)) and sp.simplify(matrix.det()) != 0:
            return dict(zip((d.func.__name__ for d in data), -matrix.inv() * sp.Matrix([rest for _, rest in linear])))
    return {}


def _linear_parts(equation: Expr) -> tuple[dict[Expr, Expr], Expr] | None:
    """The slope by each datum, and the rest; if the data are sources rather than coefficients."""
    if any(isinstance(node, sp.Derivative | sp.Subs) for node in nodes(equation)):
        return None
    stand_ins = {node: sp.Dummy() for node in nodes(equation) if isinstance(node, OpenData)}
    plain = rewrite(equation, lambda node, _: stand_ins.get(node))
    slopes = {datum: by_atom(plain, dummy) for datum, dummy in stand_ins.items()}
    slopes = {datum: slope for datum, slope in slopes.items() if sp.expand(slope) != 0}
    if any(holds_role("trial")(e) or e.has(*stand_ins.values()) for e in (*slopes.values(), *slopes)):
        return None
    return slopes, plain.xreplace(dict.fromkeys(stand_ins.values(), sp.S.Zero))
