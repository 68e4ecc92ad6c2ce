"""Quadrature rules on the reference cells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, reduce
from itertools import product

import basix
import numpy as np

from formc import limits
from formc.arrays import Array
from formc.elements.cells import CELLS, Cell
from formc.errors import FormError

# Rows of (coordinates..., weight): a rule of the user's own, in a form that can be hashed.
CustomRule = tuple[tuple[float, ...], ...]
FAMILIES = {  # Those that have a degree, and how they are described.
    "gauss": "Gauss",
    "gll": "Gauss-Lobatto",
    "chebyshev-gauss": "Chebyshev-Gauss",
    "chebyshev-lobatto": "Chebyshev-Lobatto",
}
SCHEMES = (*FAMILIES, "vertex")
LOBATTO = ("gll", "chebyshev-lobatto")
WEIGHTED = ("chebyshev-gauss", "chebyshev-lobatto")


@dataclass(frozen=True, eq=False)
class Rule:
    """Points and weights. On a quadrilateral or hexahedron, `line` is the rule that this is a product of."""

    points: Array
    weights: Array
    line: Rule | None = None


@cache
def quadrature(cell: Cell, degree: int, scheme: str | CustomRule = "gauss", macro: bool = False) -> Rule:
    """A rule that is exact to `degree`: in each factor of a product cell, piecewise if `macro`.

    On a pyramid, that is the degree in each variable of the cube that collapses to it.
    """
    if cell.dim == 0:
        return Rule(np.zeros((1, 0)), np.ones(1))
    if not isinstance(scheme, str):
        return _custom(cell, np.array(scheme))
    if scheme == "vertex":
        shares = np.array([3, 3, 3, 3, 4]) if cell.name == "pyramid" else np.ones(len(cell.vertices))
        return Rule(cell.vertices, cell.volume * shares / shares.sum())
    advice = "Give a lower one, as in dx(degree=8)."
    limits.require(degree, limits.RULE_DEGREE, "The quadrature would be of degree {}", FormError, advice)
    what = f"The quadrature of degree {degree} would have {{}} points on each {cell.name}"
    limits.require((degree // 2 + 1) ** cell.dim, limits.RULE_POINTS, what, FormError, advice)
    if cell.is_box:
        line = quadrature(CELLS["interval"], degree, scheme, macro)
        points = np.array(list(product(line.points[:, 0], repeat=cell.dim)))
        return Rule(points, reduce(np.kron, [line.weights] * cell.dim), line)
    if scheme in WEIGHTED:
        return _chebyshev(cell, degree, scheme in LOBATTO)
    if scheme == "gll" and cell.dim > 1:
        raise FormError(
            f'There is no Gauss-Lobatto rule on a {cell.name}. Use rule="vertex" to lump a mass matrix, '
            "or a mesh of quadrilaterals or hexahedra."
        )
    if cell.name == "prism":  # Basix's own rule has far more points in each triangle.
        base, line = (quadrature(CELLS[name], degree) for name in ("triangle", "interval"))
        points = np.array([[*below, *height] for below, height in product(base.points, line.points)])
        return Rule(points, np.kron(base.weights, line.weights))
    kind = basix.QuadratureType.gll if scheme == "gll" else basix.QuadratureType.default
    if cell.name == "tetrahedron" and 3 <= degree <= 15:
        kind = basix.QuadratureType.xiao_gimbutas  # The default has negative weights at degrees 3, 7 and 8.
    pieces = basix.PolysetType.macroedge if macro else basix.PolysetType.standard
    # At degree 0 Basix gives one point for the whole cell, however many pieces it has.
    nodes, weights = basix.make_quadrature(cell.basix_type, max(degree, int(macro)), kind, pieces)
    return Rule(np.array(nodes), np.array(weights))


def _chebyshev(cell: Cell, degree: int, has_ends: bool) -> Rule:
    """For the weight 1/sqrt(1 - s^2), where s runs from -1 to 1 along the cell: equal steps in the angle acos(s)."""
    if cell.dim > 1:
        raise FormError(f"There is no Chebyshev rule on a {cell.name}. Use intervals, quadrilaterals or hexahedra.")
    steps = degree // 2 + 1
    angles = np.pi / steps * (np.arange(steps + 1) if has_ends else np.arange(steps) + 0.5)
    weights = np.full(len(angles), np.pi / 2 / steps)
    if has_ends:
        weights[[0, -1]] /= 2
    return Rule(np.sin(angles / 2)[:, None] ** 2, weights)


def _custom(cell: Cell, rows: Array) -> Rule:
    points, weights = rows[:, :-1], rows[:, -1]
    if points.shape[1] != cell.dim or (cell.distance_outside(points) > 1e-12).any():
        raise FormError(
            f"The points of this quadrature rule do not lie in the reference {cell.name}, whose vertices "
            f"are {cell.vertices.tolist()}."
        )
    if not np.isclose(weights.sum(), cell.volume):
        raise FormError(
            f"The weights of this quadrature rule add up to {weights.sum():g}; on the reference "
            f"{cell.name} they must add up to {cell.volume:g}."
        )
    return Rule(points, weights)
