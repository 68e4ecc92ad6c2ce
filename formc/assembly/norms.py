"""The distance between a Field and an exact solution."""

import sympy as sp

from formc.assembly.assembler import number_of
from formc.assembly.sampling import Value, as_expression
from formc.compiler.degrees import estimate
from formc.errors import FormError, choices
from formc.language.data import Data, Params, fill
from formc.language.expressions import mesh_of, shape_of, shaped, tensor
from formc.language.forms import dx
from formc.language.functions import Component
from formc.language.leaves import ExprLike
from formc.language.operators import curl, div
from formc.language.printing import quote
from formc.language.tangential import along
from formc.language.walks import entries, nodes

NORMS = ("L2", "H1", "H1-semi", "Hdiv", "Hcurl")


def error_norm(field: ExprLike, exact: Value, norm: str = "L2", params: Params = None) -> float:
    """The norm of `field - exact`: "L2", "H1", "Hdiv" or "Hcurl", or the seminorm "H1-semi".

    Derivatives are taken cell by cell. `exact` is anything that `interpolate` takes, and it is
    integrated as it is, with a rule well beyond the Field's degree.

    >>> round(fc.error_norm(fc.Field(V), x, "H1") ** 2, 12)
    1.333333333333
    """
    if norm not in NORMS:
        raise FormError(f"There is no norm {norm!r}. {choices(norm, NORMS)}")
    field = tensor(field)
    if (mesh := mesh_of(field)) is None:
        raise FormError(f"error_norm takes the Field first, not {quote(field)}.")
    components, functions = as_expression(exact, shape_of(field), mesh)
    error = fill(field - shaped(components, shape_of(field)), Data.of(params).definitions)
    terms = [] if norm == "H1-semi" else entries(error)
    if norm in ("H1", "H1-semi"):
        terms += [entry for axis in range(mesh.geometry.dim) for entry in entries(along(error, axis, mesh))]
    elif norm != "L2":
        terms += entries((div if norm == "Hdiv" else curl)(error, domain=mesh))
    square = sp.Add(*(term**2 for term in terms))
    own = [node.home.element.basis.superdegree for node in nodes(field) if isinstance(node, Component)]
    estimates = [estimate(square, mesh.geometry.element.on(shape))[0] for shape in mesh.blocks]
    degree = max(2 * max(own, default=1) + 6, *estimates)
    return float(number_of(square * dx(domain=mesh, degree=degree), Data.of({**(params or {}), **functions})) ** 0.5)
