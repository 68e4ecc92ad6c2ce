"""Which methods `solver="auto"` tries in one process, from the elements, the blocks and the matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from formc.algebra.matrix import Matrix
from formc.solvers.convection import MILD, skewness
from formc.solvers.costs import Cost
from formc.solvers.layout import Layout
from formc.solvers.multigrid import is_rough
from formc.solvers.options import Options

# By dimension, the number of unknowns up to which a factorisation is the quicker or the safer choice.
DIRECT_UP_TO = {1: np.inf, 2: 100_000, 3: 10_000}
_CHEAP, _HOPELESS = 20, 300  # The work of a factorisation.
_SLIGHT = 0.003  # A skewness.

Method = tuple[str, str]  # A solver and a preconditioner.


def automatic(A: Matrix, layout: Layout, options: Options) -> Iterator[Options]:
    """Iterative methods that suit the structure, each in a race with the factorisation that comes last."""
    methods = [] if A.is_complex else _iterative(A, layout)  # Those are mostly waves, on which they stall.
    for method in methods:
        yield replace(options.with_solver(*method), max_iterations=options.max_iterations or 500, racing=True)
    if not methods or last_resort(A, layout, options) or Cost.of(A, layout).work < _HOPELESS:
        yield replace(options, solver="direct")


def last_resort(A: Matrix, layout: Layout, options: Options) -> list[Options]:
    """A factorisation, for when iterative methods have failed, unless the system is far too large for one."""
    fits = A.sharing.count <= 30 * DIRECT_UP_TO[layout.space.mesh.dim]
    return [replace(options, solver="direct", preconditioner="auto")] if fits else []


def _iterative(A: Matrix, layout: Layout) -> list[Method]:
    size, parts = A.sharing.count, [layout.space.parts[part] for part in layout.parts]
    if size <= DIRECT_UP_TO[layout.space.mesh.dim] or A.local.nnz == size or any(part.family == "R" for part in parts):
        return []
    if len({part.support and part.support.key for part in parts}) > 1:  # The blocks of coupled problems fit no pattern.
        return []
    if not (A.diagonal[layout.rows(layout.parts[0])] > 0).all():
        return []
    # In 2D a factorisation stays cheap for long, and only the best cases for iterations beat it.
    is_cheap = layout.space.mesh.dim == 2 and Cost.at_worst(A, layout).work < _CHEAP
    if parts[0].element.mapping != "identity":
        return _for_fluxes(A, layout, is_cheap)
    if len(parts) > 1:
        is_hard = is_cheap and (skewness(A.local) > _SLIGHT or is_rough(A.local, layout.rows(layout.parts[0])))
        return [] if is_hard else [("gmres", "block")]
    if A.is_symmetric:
        return [("cg", "amg")]
    methods = [("gmres", "amg")] if skewness(A.local) < MILD else []
    if not is_cheap:
        methods.append(("gmres", "downwind"))
    if Cost.at_worst(A, layout).work > _CHEAP:
        methods.append(("gmres", "ilu"))
    return methods


def _for_fluxes(A: Matrix, layout: Layout, is_cheap: bool) -> list[Method]:
    """For problems in H(div) or H(curl)."""
    flux, *others = (layout.space.parts[part] for part in layout.parts)
    if flux.element.broken:
        return []
    if not others:
        is_hard = is_rough(A.local) and Cost.of(A, layout).work < _HOPELESS  # The auxiliary spaces miss such jumps.
        return [("cg", "auxiliary")] if A.is_symmetric and not (is_cheap or is_hard) else []
    is_mixed_poisson = flux.element.continuity == "normal" and [part.family for part in others] == ["DG"]
    return [("gmres", "block")] if is_mixed_poisson else []
