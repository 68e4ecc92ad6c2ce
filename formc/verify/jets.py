"""Whether equations follow from others, for all functions and all data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from formc.language.calculus import by_atom, partial
from formc.language.functions import Component
from formc.language.leaves import AXES, Expr
from formc.language.slots import OpenData
from formc.language.walks import nodes, rewrite
from formc.mesh.mesh import Mesh
from formc.verify.probe import Probe
from formc.verify.samples import SAMPLES
from formc.verify.sites import Site
from formc.verify.terms import highest_order

_JETS = (Component, OpenData, sp.Derivative, sp.Subs)


def follows_from(
    claims: Sequence[Expr], equations: Sequence[Expr], mesh: Mesh, site: Site, numbers: dict[str, complex]
) -> bool:
    """The values and derivatives at a point, a jet, are independent numbers.

    So move random jets to where the equations and their derivatives hold, and see whether the claims hold there.
    """
    known = _with_derivatives(equations, max(highest_order(claim, "trial") for claim in claims), mesh.geometry.dim)
    atoms = [node for node in nodes(*claims, *known, stop_at=_JETS) if isinstance(node, _JETS)]
    symbols = {atom: sp.Symbol(f"jet {k}") for k, atom in enumerate(atoms)}
    claims, known = ([rewrite(e, lambda node, _: symbols.get(node)) for e in group] for group in (claims, known))
    slopes = [[by_atom(equation, symbol) for symbol in symbols.values()] for equation in known]
    jets = np.random.default_rng(0).uniform(0.1, 0.4, (len(atoms), SAMPLES))

    for _ in range(30):  # Gauss and Newton's method, at all the sample points together.
        values = {symbol.name: row for symbol, row in zip(symbols.values(), jets)}
        probe = Probe(mesh, site.members, site.kind != "dx", {**numbers, **values}, lambda _: None)
        residuals = np.array([probe.values(equation) for equation in known])
        jacobian = np.array([[probe.values(slope) for slope in row] for row in slopes]).reshape(len(known), -1, SAMPLES)
        if not (np.isfinite(residuals).all() and np.isfinite(jacobian).all()):
            return False
        sizes = abs(jacobian).max(axis=1, initial=0) + 1e-300
        if (abs(residuals) <= 1e-13 * sizes * (1 + abs(jets).max(initial=0))).all():
            return all(probe.vanishes(claim, floor=_size(probe, claim, symbols)) for claim in claims)
        inverses = np.linalg.pinv((jacobian / sizes[:, None]).transpose(2, 0, 1), 1e-11)
        jets = jets - np.einsum("pje,ep->jp", inverses, residuals / sizes)
    return False


def _size(probe: Probe, claim: Expr, symbols: dict[Expr, Expr]) -> float:
    """What the claim would be for jets of ordinary size. The equations may have made its own jets zero."""
    return 1e-3 * max(
        (float(abs(probe.values(by_atom(claim, s))).max()) for s in symbols.values() if claim.has(s)), default=0
    )


def _with_derivatives(equations: Sequence[Expr], order: int, dim: int) -> list[Expr]:
    """Up to the given order in the unknown."""
    known = [equation for equation in equations if equation != 0]
    for equation in known:  # The list grows.
        if 0 <= highest_order(equation, "trial") < order:
            known += [slope for axis in AXES[:dim] if (slope := partial(equation, axis)) not in known and slope != 0]
    return known
