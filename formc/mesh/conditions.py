"""Deciding which vertices, facets or cells satisfy a SymPy condition or a callable."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from formc.arrays import Array
from formc.errors import MeshError
from formc.mesh.callables import SLIPS, call_at, one_per_point

AXES = ("x", "y", "z")
_TOLERANCE = 1e-8  # Relative to the extent of the mesh along each axis.


def ask(function: Callable[..., Any], points: Array) -> Array:
    """A callable's verdict on each of the points."""
    try:
        return one_per_point(lambda rows: call_at(function, rows), points.T, "b")
    except SLIPS as error:
        raise MeshError(
            f"A region's callable must take an array of shape ({points.shape[1]}, n), or one array per "
            f"coordinate, and return n booleans, like `lambda x: x[0] < 0.5`; but {error}."
        ) from error


def holds(condition: Any, points: Array, entities: Array, equalities: bool = True) -> Array:
    """Whether a SymPy condition holds on each entity, given as a row of indices into `points`.

    An equality must hold at every vertex, and an inequality on average over the vertices, so that a
    condition and its negation share out the entities. With `equalities=False` no equality holds.
    """
    if condition in (sp.true, sp.false):
        return np.full(len(entities), bool(condition))
    if isinstance(condition, sp.core.relational.Relational):
        gap, tolerance = (values[entities] for values in _gap(condition.lhs - condition.rhs, points))
        if condition.rel_op in ("==", "!="):
            equal = (abs(gap) <= tolerance).all(axis=1) & equalities
            return np.asarray(equal if condition.rel_op == "==" else ~equal)
        gap, tolerance = gap.mean(axis=1), tolerance.mean(axis=1)
        tied = abs(gap) <= tolerance
        if abs(np.sign(gap[tied]).sum()) == tied.sum() and (abs(gap[tied]) > 1e-7 * tolerance[tied]).all():
            tied[:] = False  # A small gap of one sign is the user's own margin, as in x < 1e-12.
        return np.where(tied, "=" in condition.rel_op, gap < 0 if "<" in condition.rel_op else gap > 0)
    if not isinstance(condition, sp.logic.boolalg.BooleanFunction):
        raise MeshError(f"{condition} is not a condition on the coordinates. Write, say, sp.Eq(x, 0) or x < 0.5.")
    if not isinstance(condition, sp.And | sp.Or):
        return holds(sp.to_nnf(condition, simplify=False), points, entities, equalities)
    parts = [holds(part, points, entities, equalities) for part in condition.args]
    return np.asarray((np.all if isinstance(condition, sp.And) else np.any)(parts, axis=0))


def _gap(expression: Any, points: Array) -> tuple[Array, Array]:
    """An expression at the points, and how much it changes when they move by the tolerance."""
    function = _numeric(expression, points.shape[1])
    steps = _TOLERANCE * np.ptp(points, axis=0) + 4e-16 * abs(points).max(axis=0)
    with np.errstate(all="ignore"):
        gap = np.broadcast_to(function(*points.T), len(points))
        if np.iscomplexobj(gap) or np.isnan(gap).any():
            raise MeshError(f"The condition on {expression} is undefined at some points of the mesh.")
        changes = [np.nan_to_num(abs(function(*(points + step).T) - gap), posinf=0) for step in np.diag(steps)]
    return gap, np.sum(changes, axis=0)


@lru_cache(maxsize=128)
def _numeric(expression: Any, dim: int) -> Any:
    coordinates = {name: sp.Symbol(name, real=True) for name in AXES[:dim]}
    atoms = [node for node in sp.preorder_traversal(expression) if node.is_Atom and not node.is_number]
    plain = [atom for atom in atoms if type(atom) is sp.Symbol and atom.name in coordinates]
    unknown = [atom for atom in atoms if atom not in (*plain, sp.true, sp.false)]
    unknown += expression.atoms(sp.core.function.AppliedUndef)
    if unknown:
        raise MeshError(
            f"A region of a {dim}D mesh may depend on {', '.join(coordinates)} only, and this one depends on "
            f"{unknown[0]}. Put a number in its place."
        )
    expression = expression.xreplace({s: coordinates[s.name] for s in expression.free_symbols})
    exact = expression.xreplace({f: sp.Float(f, 17) for f in expression.atoms(sp.Float)})
    return sp.lambdify(list(coordinates.values()), exact, ["scipy", "numpy"])
