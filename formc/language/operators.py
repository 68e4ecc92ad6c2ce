"""Vector calculus and tensor algebra on SymPy scalars and matrices."""

from itertools import product

import sympy as sp

from formc.arrays import is_integer
from formc.errors import FormError
from formc.language.expressions import mesh_of, one_mesh, shape_of, shaped, tensor
from formc.language.leaves import Expr, ExprLike, Tensor, axis_of
from formc.language.matrices import FormMatrix
from formc.language.naming import Label, Named
from formc.language.printing import quote
from formc.language.sides import minus, plus
from formc.language.tangential import along
from formc.language.walks import entries, nodes
from formc.mesh.mesh import Mesh


def _space(e: Expr, dim: int | None, domain: Mesh | None, least: int = 1) -> tuple[int, Mesh | None]:
    """The given dimension, or the mesh's, or the number of coordinates that `e` suggests; and the mesh."""
    if not isinstance(domain, Mesh | None):
        raise FormError(f"`domain` is a Mesh, not {domain!r}.")
    mesh = one_mesh([domain, mesh_of(e)])
    if dim is not None:
        if not is_integer(dim) or not 1 <= dim <= 3:
            raise FormError(f"`dim` is 1, 2 or 3, not {dim!r}.")
        if mesh and mesh.geometry.is_embedded and dim != mesh.geometry.dim:
            raise FormError(f"On {mesh}, a gradient has an entry for each of the coordinates. Leave out dim={dim}.")
        return dim, mesh
    if mesh:
        return mesh.geometry.dim, mesh
    present = [axis + 1 for axis in map(axis_of, nodes(e)) if axis is not None]
    return max([least if least <= 3 else 1, *present]), None


def _mismatch(operator: str, *operands: Expr, needs: str) -> FormError:
    described = " and ".join(f"{quote(e, 80)} has shape {shape_of(e)}" for e in operands)
    return FormError(
        f"The shapes do not match: {operator} needs {needs}, but {described}. "
        "If a gradient of a plain expression is too short, give it dim=."
    )


def grad(e: ExprLike, dim: int | None = None, *, domain: Mesh | None = None) -> Tensor:
    """The gradient of a scalar, as a column, or of a vector, with `grad(u)[i, j]` = du_i/dx_j.

    On a surface or a curve it is the tangential gradient. For that, a plain expression needs the mesh as its `domain`.

    >>> grad(x**2 * y).T
    Matrix([[2*x*y, x**2]])
    """
    e = tensor(e)
    if len(shape_of(e)) > 1:
        raise _mismatch("grad", e, needs="a scalar or a vector (for a matrix, use .diff(x))")
    dim, mesh = _space(e, dim, domain, len(entries(e)))
    columns = [entries(along(e, axis, mesh)) for axis in range(dim)]
    return FormMatrix(columns).T if shape_of(e) else FormMatrix(columns)


def div(e: ExprLike, dim: int | None = None, *, domain: Mesh | None = None) -> Tensor:
    """The divergence of a vector, or of each row of a matrix.

    >>> div(sp.Matrix([x * y, y]))
    y + 1
    """
    e = tensor(e)
    rows = e.tolist() if len(shape_of(e)) > 1 else [entries(e)]
    dim, mesh = _space(e, dim, domain, len(rows[0]))
    if len(rows[0]) != dim:
        raise _mismatch("div", e, needs=f"a vector or rows of length {dim}")
    return tensor([sp.Add(*(along(entry, axis, mesh) for axis, entry in enumerate(row))) for row in rows])


def curl(e: ExprLike, dim: int | None = None, *, domain: Mesh | None = None) -> Tensor:
    """The curl. In 2D that of a vector is a scalar, and that of a scalar s is (ds/dy, -ds/dx).

    >>> curl(sp.Matrix([-y, x]))
    2
    """
    e = tensor(e)
    dim, mesh = _space(e, dim, domain, max(2, len(entries(e))))
    if (shape_of(e), dim) == ((), 2):
        return FormMatrix([along(e, 1, mesh), -along(e, 0, mesh)])
    if shape_of(e) != (dim,):
        raise _mismatch("curl", e, needs=f"a scalar in 2D, or a vector as long as the dimension ({dim})")
    pairs = [(0, 1)] if dim == 2 else [(1, 2), (2, 0), (0, 1)]
    return tensor([along(e[j], i, mesh) - along(e[i], j, mesh) for i, j in pairs])


def laplace(e: ExprLike, dim: int | None = None, *, domain: Mesh | None = None) -> Tensor:
    """The Laplacian of a scalar, or of each component.

    >>> laplace(u)
    u_xx + u_yy
    """
    e = tensor(e)
    dim, mesh = _space(e, dim, domain)
    first, *rest = (along(along(e, axis, mesh), axis, mesh) for axis in range(dim))
    return sum(rest, first)


def dot(a: ExprLike, b: ExprLike) -> Tensor:
    """Contract the last index of `a` with the first of `b`. Two scalars are multiplied.

    >>> dot(grad(u), grad(v))
    u_x*v_x + u_y*v_y
    """
    a, b = tensor(a), tensor(b)
    if shape_of(a)[-1:] != shape_of(b)[:1]:
        raise _mismatch("dot", a, b, needs="the last axis of one to be as long as the first of the other")
    if len(shape_of(a)) == 1:
        return tensor((a.T * b).T)
    return tensor(a * b)


def inner(a: ExprLike, b: ExprLike) -> Expr:
    """The sum of the products of corresponding entries.

    >>> inner(sp.eye(2), sp.Matrix([[x, 1], [1, y]]))
    x + y
    """
    a, b = tensor(a), tensor(b)
    if shape_of(a) != shape_of(b):
        raise _mismatch("inner", a, b, needs="equal shapes")
    return sp.Add(*(p * q for p, q in zip(entries(a), entries(b))))


def outer(a: ExprLike, b: ExprLike) -> Tensor:
    """The matrix with entries `a[i] * b[j]`.

    >>> outer([1, 2], [x, y])
    Matrix([
    [  x,   y],
    [2*x, 2*y]])
    """
    a, b = tensor(a), tensor(b)
    if len(shape_of(a)) > 1 or len(shape_of(b)) > 1:
        raise _mismatch("outer", a, b, needs="two vectors")
    return FormMatrix([[p * q for q in entries(b)] for p in entries(a)])


def _square(operator: str, A: Expr) -> Expr:
    A = tensor(A)
    if shape_of(A) and not A.is_square:
        raise _mismatch(operator, A, needs="a square matrix")
    return A if shape_of(A) else FormMatrix([A])


def sym(A: ExprLike) -> Tensor:
    """The symmetric part of a square matrix.

    >>> sym([[0, 2 * x], [0, 0]]).tolist()
    [[0, x], [x, 0]]
    """
    A = _square("sym", A)
    return (A + A.T) / 2


def tr(A: ExprLike) -> Expr:
    """The trace of a square matrix.

    >>> tr(grad(sp.Matrix([x, y])))
    2
    """
    return _square("tr", A).trace()


def jump(e: ExprLike, n: ExprLike | None = None) -> Tensor:
    """`plus(e) - minus(e)`; or with the normal, the sum over both sides of `e * n` or `dot(e, n)`.

    >>> jump(u)
    plus(u) - minus(u)
    """
    if n is None:
        return plus(e) - minus(e)
    e, n = tensor(e), tensor(n)
    flux = dot(e, n) if shape_of(e) else e * n
    return plus(flux) + minus(flux)


def named(name: str, expr: ExprLike) -> Tensor:
    """The same scalar, vector or matrix, under a name that printing, `explain()` and generated code keep.

    `sp.diff` can differentiate by it. All else sees through the name.

    >>> F = fc.named("F", sp.eye(2) + grad(fc.Field(fc.FunctionSpace(mesh, "P", 1, 2))))
    >>> sp.diff(F.det(), F).tolist()
    [[F[1,1], -F[1,0]], [-F[0,1], F[0,0]]]
    >>> fc.named("k", 1 + x**2) * u * v * dx
    k*u*v*dx
      where k = x**2 + 1
    """
    if not isinstance(name, str) or not name.strip():
        raise FormError(f'named takes a name and then an expression, as in named("k", 1 + x); got {quote(name)} first.')
    value = tensor(expr)
    shape = shape_of(value)
    labels = [Label(name, index, shape) for index in product(*map(range, shape))]
    return shaped([Named(label, entry) for label, entry in zip(labels, entries(value))], shape)
