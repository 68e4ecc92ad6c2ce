"""Deciding which vertices, facets or cells satisfy a SymPy condition or a callable."""

from functools import lru_cache
from itertools import combinations

import numpy as np
import sympy as sp

from formc.arrays import Array, by_length
from formc.errors import MeshError
from formc.mesh.callables import SLIPS, Pointwise, call_at, one_per_point
from formc.mesh.chords import leap
from formc.numerics.evaluation import Evaluation

AXES = ("x", "y", "z")
_TOLERANCE = 1e-8  # Relative to the extent of the mesh along each axis.
_CHORD, _BRIDGE = 0.02, 0.1  # A `leap` below the first is none, and one beyond the second is beyond doubt.


def ask(function: Pointwise, points: Array) -> Array:
    """A callable's verdict on each of the points."""
    try:
        return one_per_point(lambda rows: call_at(function, rows), points.T, "b")
    except SLIPS as error:
        raise MeshError(
            f"A region's callable must take an array of shape ({points.shape[1]}, n), or one array per "
            f"coordinate, and return n booleans, like `lambda x: x[0] < 0.5`; but {error}."
        ) from error


def holds(condition: sp.logic.boolalg.Boolean, points: Array, entities: Array, equalities: bool = True) -> Array:
    """Whether a SymPy condition holds on each entity, given as a row of indices into `points`.

    An equality must hold at every vertex, and an inequality on average over the vertices, so that a
    condition and its negation share out the entities. With `equalities=False` no equality holds.
    """
    if condition in (sp.true, sp.false):
        return np.full(len(entities), bool(condition))
    if isinstance(condition, sp.Rel):
        found = np.zeros(len(entities), dtype=bool)
        for which, rows in by_length(entities):
            if not isinstance(condition, sp.Eq | sp.Ne):
                found[which] = _compares(condition, points, rows)
            elif equalities:
                found[which] = _vanishes(condition.lhs - condition.rhs, points, rows)
        return ~found if isinstance(condition, sp.Ne) else found
    if not isinstance(condition, sp.logic.boolalg.BooleanFunction):
        raise MeshError(f"{condition} is not a condition on the coordinates. Write, say, sp.Eq(x, 0) or x < 0.5.")
    if not isinstance(condition, sp.And | sp.Or):
        return holds(sp.to_nnf(condition, simplify=False), points, entities, equalities)
    parts = [holds(part, points, entities, equalities) for part in condition.args]
    return np.asarray((np.all if isinstance(condition, sp.And) else np.any)(parts, axis=0))


def _vanishes(expression: sp.Expr, points: Array, entities: Array) -> Array:
    """Whether each entity lies along the zero set, or is a chord of it. One that joins two pieces of it is not."""
    gap, tolerance = (values[entities] for values in _gap(expression, points))
    equal = np.asarray((abs(gap) <= tolerance).all(axis=1))
    if expression.is_Mul:  # Each factor is a wall of its own.
        walls = [factor for factor in expression.args if factor.free_symbols]
        if len(walls) > 1:
            return np.asarray(equal & np.any([_vanishes(wall, points, entities) for wall in walls], axis=0))
    suspects = np.flatnonzero(equal)
    uneven = 2 + np.sqrt(np.arange(entities.shape[1]))  # By symmetry, a third wall may pass through the very centre.
    bend = abs(_inside(expression, points, entities[suspects], uneven))
    suspects = suspects[bend > tolerance[suspects].mean(axis=1)]
    leaps = _leaps(expression, points, entities[suspects])
    if (doubtful := (leaps > _CHORD) & (leaps < _BRIDGE)).any():
        raise MeshError(
            f"{expression} is 0 at the vertices {points[entities[suspects[doubtful][0]]].tolist()}, which may be on "
            "one curved wall or two straight ones. Name each wall by an equation of its own, or refine the mesh."
        )
    equal[suspects] = leaps <= _CHORD
    return equal


def _compares(condition: sp.Rel, points: Array, entities: Array) -> Array:
    expression = condition.lhs - condition.rhs
    gaps, tolerances = (values[entities] for values in _gap(expression, points))
    gap, tolerance = gaps.mean(axis=1), tolerances.mean(axis=1)
    # The vertices of a facet that joins two walls say nothing of what lies between them. Its centre does.
    level = np.flatnonzero((abs(gaps - gap[:, None]) <= tolerances).all(axis=1))
    centre = _inside(expression, points, entities[level], np.ones(entities.shape[1]))
    bent = abs(centre - gap[level]) > tolerance[level]
    joins = _leaps(expression, points, entities[level[bent]]) >= _BRIDGE
    gap[level[bent][joins]] = centre[bent][joins]

    tied = abs(gap) <= tolerance
    if abs(np.sign(gap[tied]).sum()) == tied.sum() and (abs(gap[tied]) > 1e-7 * tolerance[tied]).all():
        tied[:] = False  # A small gap of one sign is the user's own margin, as in x < 1e-12.
    return np.where(tied, "=" in condition.rel_op, gap < 0 if "<" in condition.rel_op else gap > 0)


def _inside(expression: sp.Expr, points: Array, entities: Array, weights: Array) -> Array:
    """The value at a weighted mean of each entity's vertices."""
    with np.errstate(all="ignore"):
        return _values(expression, np.einsum("evd,v->ed", points[entities], weights / weights.sum()))


def _values(expression: sp.Expr, points: Array) -> Array:
    given = {symbol: points[:, AXES.index(symbol.name)] for symbol in _coordinates(expression, points.shape[1])}
    return np.broadcast_to(Evaluation(given)(expression), len(points))


def _leaps(expression: sp.Expr, points: Array, entities: Array) -> Array:
    """For entities whose vertices lie on one level set: the longest `leap` along any of their edges."""
    ends = entities[:, list(combinations(range(entities.shape[1]), 2))].reshape(-1, 2).astype(int)
    if not len(ends):
        return np.zeros(len(entities))
    with np.errstate(all="ignore"):
        found = leap(lambda where: _values(expression, where), points[ends[:, 0]], points[ends[:, 1]])
    return np.asarray(found.reshape(len(entities), -1).max(axis=1))


def _gap(expression: sp.Expr, points: Array) -> tuple[Array, Array]:
    """An expression at the points, and how much it changes when they move by the tolerance."""
    steps = _TOLERANCE * np.ptp(points, axis=0) + 4e-16 * abs(points).max(axis=0)
    with np.errstate(all="ignore"):
        gap = _values(expression, points)
        if np.isnan(gap).any():
            raise MeshError(f"The condition on {expression} is undefined at some points of the mesh.")
        changes = [np.nan_to_num(abs(_values(expression, points + step) - gap), posinf=0) for step in np.diag(steps)]
    return gap, np.sum(changes, axis=0)


@lru_cache(maxsize=128)
def _coordinates(expression: sp.Expr, dim: int) -> list[sp.Symbol]:
    atoms = [node for node in sp.preorder_traversal(expression) if node.is_Atom and not node.is_number]
    plain = [atom for atom in atoms if type(atom) in (sp.Symbol, sp.Dummy) and atom.name in AXES[:dim]]
    unknown = [atom for atom in atoms if atom not in (*plain, sp.true, sp.false)]
    unknown += expression.atoms(sp.core.function.AppliedUndef)
    if unknown:
        raise MeshError(
            f"A region of a {dim}D mesh may depend on {', '.join(AXES[:dim])} only, and this one depends on "
            f"{unknown[0]}. Put a number in its place."
        )
    return list(dict.fromkeys(plain))
