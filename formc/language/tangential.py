"""Derivatives along a surface or a curve.

A function that lives on a surface stands for its extension that is constant along the normals, and `u.diff(x)` is a
derivative of that. So such derivatives commute, and the first ones make the tangential gradient. Only coordinates
and slopes change across the surface, and have that part of their derivatives projected away.
"""

from __future__ import annotations

from functools import reduce

import sympy as sp

from formc.errors import FormError
from formc.language.calculus import differentiate, partial
from formc.language.geometry import projector
from formc.language.leaves import AXES, TIME, Expr, Leaf, axis_of
from formc.language.printing import quote
from formc.language.walks import nodes
from formc.mesh.mesh import Mesh


def along(expression: Expr, axis: int, mesh: Mesh | None) -> Expr:
    """One entry of the tangential gradient. Where the mesh fills its space, that is the partial derivative."""
    if mesh is None or not mesh.geometry.is_embedded or axis >= mesh.geometry.dim:
        return partial(expression, AXES[axis])
    axes = range(mesh.geometry.dim)

    def of_atom(atom: Expr) -> Expr:
        if not isinstance(atom, Leaf):
            return projector(mesh, axis, own) if (own := axis_of(atom)) is not None and own in axes else 0
        if not _changes_across(atom):
            return atom.partial(AXES[axis])
        return sp.Add(*(projector(mesh, axis, k, atom.side) * atom.partial(AXES[k]) for k in axes))

    return differentiate(expression, of_atom)


def _changes_across(node: Expr) -> bool:
    if isinstance(node, Leaf):
        return node.is_slope and node.mesh.geometry.can_bend
    return axis_of(node) is not None


def of_the_extension(value: Expr, variables: str, mesh: Mesh) -> Expr:
    """The derivative that `u.diff(*variables)` is, if the function u has this value on the mesh."""
    if not (mesh.geometry.is_embedded and any(map(_changes_across, nodes(value)))):
        return reduce(partial, variables, value)
    value = reduce(partial, TIME * variables.count(TIME), value)
    axes = [AXES.index(variable) for variable in variables if variable != TIME]
    if len(axes) < 2 or not mesh.geometry.can_bend:
        return reduce(lambda e, axis: along(e, axis, mesh), axes, value)
    if len(axes) > 2:
        raise FormError(f"On a curved surface, {quote(value)} has derivatives up to the second only.")
    # Tangential derivatives do not commute. What they lack points along the normal.
    (i, j), gradient = axes, [along(value, k, mesh) for k in range(mesh.geometry.dim)]
    across = (int(i == k) - projector(mesh, i, k) for k in range(len(gradient)))
    return along(gradient[j], i, mesh) + sp.Add(*(n * along(slope, j, mesh) for n, slope in zip(across, gradient)))
