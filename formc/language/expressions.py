"""Taking in a user's value as a scalar, a vector or a matrix."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from formc import limits
from formc.errors import FormError
from formc.language.leaves import Expr, Leaf, StandIn, Tensor
from formc.language.matrices import FormMatrix, by_entry, has_matrix_branch
from formc.language.printing import quote
from formc.language.walks import depth_of, nodes, rewrite
from formc.mesh.mesh import Mesh


def tensor(value: object) -> Tensor:
    """A user's value as a SymPy scalar or immutable matrix. A 1x1 matrix is a scalar."""
    result = _sympified(value)
    check_depth(result)
    if any(map(has_matrix_branch, nodes(result))):
        result = _sympified(by_entry(result))
    if any(isinstance(node, StandIn) for node in nodes(result)):
        result = rewrite(result, lambda node, _: node.settled() if isinstance(node, StandIn) else None)
    return result


def check_depth(expression: Expr) -> None:
    depth, advice = depth_of(expression), "Interpolate a part of it in a Field, or pass that part as a callable."
    limits.require(depth, limits.deepest_nesting(), "An expression is nested {} levels deep", FormError, advice)
    limits.make_room(depth)


def _sympified(value: object) -> Tensor:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, sp.Derivative) and isinstance(value.expr, sp.MatrixBase):
        variables = value.variables
        value = value.expr.applyfunc(lambda entry: sp.Derivative(entry, *variables))
    try:
        if isinstance(value, sp.MatrixExpr) and not isinstance(value, sp.MatrixBase):
            value = value.doit().as_explicit()
        if isinstance(value, sp.MatrixBase | sp.NDimArray | list | tuple):
            matrix = sp.ImmutableMatrix(_nested(value) if isinstance(value, list | tuple) else value)
            matrix = matrix if isinstance(matrix, FormMatrix) else FormMatrix(*matrix.shape, list(matrix))
            return matrix[0] if matrix.shape == (1, 1) else matrix
        result = sp.sympify(value, strict=True)  # Strict, so that text is never run as code.
    except (sp.SympifyError, TypeError, ValueError, NotImplementedError):
        result = None
    if not isinstance(result, sp.Expr):
        raise FormError(f"{quote(value)} is not a number, a SymPy expression, a vector or a matrix.")
    return result


def _nested(items: Sequence[object]) -> list[object]:
    return [_nested(item) if isinstance(item, list | tuple) else tensor(item) for item in items]


def scalar(given: object, what: str) -> Expr:
    value = tensor(given)
    if shape_of(value):
        raise FormError(
            f"{what} must be a scalar, but {quote(value)} has shape {shape_of(value)}. "
            + ("Put an array of dofs in the values of a Field." if len(value) > 9 else "Contract it with dot or inner.")
        )
    return value


def shape_of(value: Tensor) -> tuple[int, ...]:
    """() for a scalar, (n,) for a column and (n, m) for any other matrix."""
    if not isinstance(value, sp.MatrixBase):
        return ()
    return (value.rows,) if value.cols == 1 else (value.rows, value.cols)


def shaped(components: list[Expr], shape: tuple[int, ...]) -> Expr:
    return FormMatrix(*(*shape, 1)[:2], components) if shape else components[0]


def mesh_of(*expressions: Expr) -> Mesh | None:
    """The one mesh that the expressions live on, if any."""
    return one_mesh([node.mesh for node in nodes(*expressions) if isinstance(node, Leaf)])


def one_mesh(meshes: list[Mesh | None]) -> Mesh | None:
    distinct = list({id(mesh): mesh for mesh in meshes if mesh is not None}.values())
    if len(distinct) > 1:
        raise FormError(
            f"Two meshes are mixed here: {distinct[0]} and {distinct[1]}. Build every space on one Mesh "
            "object, or move a Field across with interpolate."
        )
    return distinct[0] if distinct else None
