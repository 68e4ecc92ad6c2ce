"""The distance between a Field and an exact solution."""

from collections import defaultdict
from collections.abc import Hashable

import sympy as sp

from formc.assembly.assembler import number_of
from formc.assembly.sampling import Value, as_expression
from formc.compiler.degrees import estimate
from formc.errors import FormError, choices
from formc.language.data import Data, Params, fill
from formc.language.expressions import mesh_of, shape_of, shaped, tensor
from formc.language.forms import Form, Integral
from formc.language.functions import Component
from formc.language.geometry import FacetNormal
from formc.language.leaves import Expr, ExprLike
from formc.language.operators import curl, div
from formc.language.printing import quote
from formc.language.realness import is_surely_real
from formc.language.sides import plus
from formc.language.supports import measure_of, supports_in
from formc.language.tangential import along
from formc.language.walks import entries, nodes
from formc.mesh.mesh import Mesh

NORMS = ("L2", "H1", "H1-semi", "Hdiv", "Hcurl")


def error_norm(field: ExprLike, exact: Value, norm: str = "L2", params: Params = None) -> float:
    """The norm of `field - exact`: "L2", "H1", "Hdiv" or "Hcurl", or the seminorm "H1-semi".

    It takes the modulus of complex values. Derivatives are taken cell by cell. `exact` is anything that
    `interpolate` takes, and it is integrated as it is, with a rule well beyond the Field's degree.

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
    # The parts of a mixed Field may live in different places.
    places: dict[Hashable, list[int]] = defaultdict(list)
    for k, entry in enumerate(entries(field)):
        places[tuple(support.key for support in supports_in(entry)), _is_stored(entry)].append(k)
    pieces: list[tuple[Expr, ...]] = [(field, error)]
    if len(places) > 1:
        pieces = [tuple(tensor([entries(e)[k] for k in own]) for e in (field, error)) for own in places.values()]
    data = Data.of({**(params or {}), **functions})
    return float(sum(number_of(_square(own, difference, norm, mesh), data) for own, difference in pieces) ** 0.5)


def _is_stored(expression: Expr) -> bool:
    return any(isinstance(node, Component) and node.home.family == "Quadrature" for node in nodes(expression))


def _square(field: Expr, error: Expr, norm: str, mesh: Mesh) -> Form:
    """Over the place where the field lives."""
    measure = measure_of(supports_in(field))
    terms = [] if norm == "H1-semi" else entries(error)
    if norm in ("H1", "H1-semi"):
        slopes = sp.Matrix([entries(along(error, axis, mesh)) for axis in range(mesh.geometry.dim)])
        if measure.kind != "dx":  # Along the facets.
            n = FacetNormal(mesh)
            n = sp.Matrix(entries(plus(n) if measure.kind == "dS" else n))
            slopes -= n * (n.T * slopes)
        terms += list(slopes)
    elif norm != "L2":
        terms += entries((div if norm == "Hdiv" else curl)(error, domain=mesh))
    own = [node.home.element.basis.superdegree for node in nodes(field) if isinstance(node, Component)]
    square = sp.Add(*(term**2 for term in terms))
    estimates = [estimate(square, mesh.geometry.element.on(shape))[0] for shape in mesh.blocks]
    degree = None if _is_stored(error) else max(2 * max(own, default=1) + 6, *estimates)
    modulus = sp.Add(*((term if is_surely_real(term) else sp.Abs(term, evaluate=False)) ** 2 for term in terms))
    return Form([Integral(modulus, measure(domain=mesh, degree=degree))])
