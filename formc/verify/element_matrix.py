"""The local tensor of one cell, in exact arithmetic where that is possible."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations, product
from math import factorial, prod

import numpy as np
import sympy as sp

from formc.arrays import Array
from formc.assembly.assembler import assemble
from formc.compiler.check import check
from formc.compiler.degrees import choose_quadrature
from formc.compiler.driver import run_stages
from formc.compiler.reference import Geometry, OpenCall, Reference
from formc.elements.cells import Cell
from formc.elements.element import Element
from formc.elements.quadrature import quadrature
from formc.errors import FormError
from formc.language.data import Data, Params
from formc.language.expressions import tensor
from formc.language.forms import Form, Integral, as_form
from formc.language.leaves import Expr, ExprLike, Tensor, name_of
from formc.language.naming import unnamed
from formc.language.walks import entries, nodes, rewrite
from formc.mesh.mesh import Mesh
from formc.mesh.ordering import basix_order, to_meshio
from formc.verify.problem import Transplant

_X = sp.symbols("X Y Z", cls=sp.Dummy)


class _NotPolynomial(Exception):
    pass


def element_matrix(form: Form, vertices: Sequence[ExprLike] | Array | sp.MatrixBase, params: Params = None) -> Tensor:
    """What `assemble` gives on a mesh of one cell with these vertices, as a SymPy matrix.

    For Lagrange elements and polynomial integrands it is exact, and vertices and parameters may be
    symbols. Symbolic vertices count as positive, and as in positive order if that leaves doubt.

    >>> line, h = fc.FunctionSpace(fc.unit_interval(1), "P", 1), sp.Symbol("h")
    >>> fc.element_matrix(fc.TrialFunction(line) * fc.TestFunction(line) * dx, [0, h])
    Matrix([
    [h/3, h/6],
    [h/6, h/3]])
    """
    data = Data.of(params)
    whole = check(as_form(form), data.definitions).mesh
    corners = [entries(tensor(vertex)) for vertex in (vertices.tolist() if hasattr(vertices, "tolist") else vertices)]
    cell = next((shape for shape in whole.blocks if len(shape.vertices) == len(corners)), whole.geometry.element.cell)
    if len(corners) != len(cell.vertices) or any(len(corner) != whole.geometry.dim for corner in corners):
        raise FormError(f"A {cell.name} has {len(cell.vertices)} vertices, with {whole.geometry.dim} coordinates each.")
    for term in form.integrals:
        if term.measure.kind not in ("dx", "ds", "dK") or term.measure.region is not None:
            raise FormError(f"A single cell has no {term.measure}. Give the terms over dx, ds or dK, without regions.")
    numeric = all(value.is_number for corner in corners for value in corner)
    is_plain = (cell.is_simplex or cell.is_box) and not whole.geometry.is_embedded
    if not (numeric or is_plain):
        raise FormError("A prism, a pyramid or a cell of a surface needs numbers for its vertices.")
    points = np.array(corners, dtype=float) if numeric else to_meshio(cell, np.arange(len(corners))[None])[0]
    mesh = Mesh(points if numeric else cell.vertices[points], [range(len(corners))], cell.name)
    local = Transplant(form.arguments, mesh).form(form)
    try:
        if is_plain:
            return _exact(local, [corners[k] for k in basix_order(cell)], data)
    except _NotPolynomial:
        if not numeric:
            raise FormError(
                "With symbolic vertices, the elements must be Lagrange and the integrand a polynomial on the reference "
                "cell. Give numbers instead."
            ) from None
    result = assemble(local, params)
    if isinstance(result, float | complex):
        return sp.sympify(result)
    return sp.ImmutableMatrix(result if isinstance(result, np.ndarray) else result.toarray())


@cache
def _lagrange(element: Element) -> list[Expr]:
    if element.family not in ("P", "DG", "R") or element.variant == "legendre":
        raise _NotPolynomial
    k, X = element.degree, _X[: element.cell.dim]
    powers = [p for p in product(range(k + 1), repeat=len(X)) if sum(p) <= k or not element.cell.is_simplex]
    roots = [sp.sqrt({3: 5, 4: 21}[k])] if element.variant == "gll" and k in (3, 4) else []
    points = [[_closed_form(float(value), tuple(roots)) for value in point] for point in element.basis.points]
    vandermonde = sp.Matrix([[prod(x**p for x, p in zip(point, power)) for power in powers] for point in points])
    if vandermonde.has(sp.Float):
        inverse = sp.Matrix(np.linalg.inv(np.array(vandermonde, dtype=float)))
    else:
        inverse = vandermonde.expand().to_DM(field=True, extension=True).to_dense().inv().to_Matrix()
    return list(sp.Matrix([[prod(x**p for x, p in zip(X, power)) for power in powers]]) * inverse)


@cache
def _closed_form(value: float, roots: tuple[Expr, ...]) -> Expr:
    candidates = [sp.Rational(value).limit_denominator(64)]
    candidates += [
        sp.S.Half + sign * root / denominator for root in roots for sign in (1, -1) for denominator in (10, 14)
    ]
    return next((candidate for candidate in candidates if abs(candidate - value) < 1e-14), sp.Float(value))


class _Cell:
    """The geometric quantities of a cell with symbolic vertices."""

    def __init__(self, geometry: Element, corners: list[list[Expr]]) -> None:
        self.shape, self.corners, self.X = geometry.cell, sp.Matrix(corners), _X[: geometry.cell.dim]
        self.x = (sp.Matrix([_lagrange(geometry)]) * self.corners).T.expand()
        self.J = self.x.jacobian(self.X)
        self.det = sp.expand(self.J.det())
        if self.det == 0:
            raise FormError("These vertices make a flat cell.")
        inside, _ = sp.posify(self.det.subs(dict.fromkeys(self.X, sp.S.Half)))
        self.sign = -1 if inside.is_negative else 1

    def _length(self, vector: Expr) -> Expr:
        square, back = sp.posify(sp.factor(vector.dot(vector)))
        return sp.sqrt(square).subs(back)

    def value(self, atom: Geometry, facet: int) -> Expr:
        if atom.quantity in ("x", "inside"):
            axis, *orders = atom.indices
            return sp.diff(self.x[axis], *zip(self.X, orders)) if any(orders) else self.x[axis]
        if atom.quantity in ("det_J", "K"):
            return self.J.adjugate()[atom.indices] / self.det if atom.indices else self.det
        if atom.quantity == "h":
            pairs = combinations(range(self.corners.rows), 2)
            return sp.Max(*(self._length(self.corners[a, :] - self.corners[b, :]) for a, b in pairs))
        if atom.quantity == "circumcentre":
            edges = sp.Matrix([self.corners[end, :] - self.corners[0, :] for end in self.shape.axis_ends])
            offset = edges.adjugate() * (edges * edges.T).diagonal().T / (2 * edges.det())
            return self.corners[0, atom.indices[0]] + offset[atom.indices[0]]
        conormal = self.sign * self.J.adjugate().T * sp.Matrix(self.shape.facet_normals[facet].round().astype(int))
        if atom.quantity in ("n", "stretch"):
            return conormal[atom.indices[0]] / self._length(conormal) if atom.indices else self._length(conormal)
        if atom.quantity == "cell_volume":
            density, shape = self.sign * self.det, self.shape
        else:
            density, shape = self._length(conormal), self.shape.entity(self.shape.dim - 1, 0)
        if density.has(*self.X):
            raise _NotPolynomial
        return density / factorial(shape.dim if shape.is_simplex else 1)


def _exact(form: Form, corners: list[list[Expr]], data: Data) -> Expr:
    checked = check(form, data.definitions)
    cell, spaces = _Cell(checked.mesh.geometry.element, corners), [argument.space for argument in checked.arguments]
    if checked.fields:
        raise FormError("A Field has no values on a single cell. Put an expression in its place.")
    given = data.parameters | data.functions
    numbers = {s: tensor(given[name_of(s)]) for s in checked.parameters if name_of(s) in given}
    result = sp.zeros(*(*(space.num_dofs for space in spaces), 1, 1)[:2])

    def functions(reference: Reference | None, axis: int, place: dict[Expr, Expr]) -> list[tuple[int, Expr]]:
        if reference is None:
            return [(0, sp.S.One)]
        space, (p, copy, _) = spaces[axis], reference.slot
        dofs = space.offsets[p] + space.parts[p].dofmap.dofs[cell.shape][0] * space.parts[p].copies + copy
        return [
            (int(i), sp.diff(phi, *zip(cell.X, reference.derivative)).xreplace(place))
            for i, phi in zip(dofs, _lagrange(reference.element))
        ]

    for group, batches in zip(checked.groups, run_stages(checked).pulled_back):
        shape = group.setting.facet or cell.shape
        S = sp.symbols(f"s:{max(shape.dim, 1)}", cls=sp.Dummy)
        for facet, ends in [(0, cell.shape.vertices)] if shape == cell.shape else cell.shape.placements(shape, False):
            steps = (s * sp.Matrix(axis.astype(int)) for s, axis in zip(S, shape.axes(ends)))
            place = dict(zip(cell.X, sum(steps, sp.Matrix(ends[0].astype(int)))))

            def rule(node: Expr, visit: Callable[[Expr], Expr], facet: int = facet) -> Expr | None:
                if node == sp.Abs(Geometry("det_J")):
                    return cell.sign * cell.det
                if isinstance(node, OpenCall):
                    raise _NotPolynomial
                return cell.value(node, facet) if isinstance(node, Geometry) else numbers.get(node)

            for batch, products in batches.items():
                moment = _moments(batch.terms[0], checked.mesh.geometry.element, shape)
                for (test, trial), coefficient in products.items():
                    weights = _monomials(rewrite(unnamed(coefficient), rule).xreplace(place), S)
                    columns = [(j, sp.Poly(psi, *S, extension=True)) for j, psi in functions(trial, 1, place)]
                    for i, phi in functions(test, 0, place):
                        row = sp.Poly(phi, *S, extension=True)
                        for j, column in columns:
                            listed = (row * column).terms()
                            result[i, j] += sum(
                                w * sp.Add(*(c * moment(tuple(np.add(m, n).tolist())) for n, c in listed))
                                for m, w in weights
                            )
    result = result.applyfunc(lambda entry: sp.factor(entry) if entry.free_symbols else sp.expand(entry))
    return sp.ImmutableMatrix(result) if spaces else result[0]


def _monomials(value: Expr, variables: tuple[Expr, ...]) -> list[tuple[tuple[int, ...], Expr]]:
    """The powers and the coefficient of each term of a polynomial."""
    if not value.is_polynomial(*variables):
        value = sp.cancel(value)
    has_branches = any(isinstance(node, sp.Piecewise) and node.has(*variables) for node in nodes(value))
    if has_branches or not value.is_polynomial(*variables):
        raise _NotPolynomial
    if not value.has(*variables):
        return [((0,) * len(variables), value)]
    return list(sp.Poly(value, *variables, expand=True).terms())


def _moments(term: Integral, geometry: Element, shape: Cell) -> Callable[[tuple[int, ...]], Expr]:
    """The integral of a monomial over a reference cell: exact, or by the rule that the term asks for."""
    chosen = choose_quadrature(term, geometry)

    @cache
    def moment(powers: tuple[int, ...]) -> Expr:
        powers = powers[: shape.dim]
        degree = sum(powers) if shape.is_simplex else max(powers)
        is_free = term.measure.degree is None and chosen.scheme == "gauss"  # The term asks for no rule.
        if is_free or (chosen.scheme in ("gauss", "gll") and degree <= chosen.degree):
            if shape.is_simplex:
                return sp.Rational(prod(map(factorial, powers)), factorial(sum(powers) + shape.dim))
            return sp.Rational(1, prod(p + 1 for p in powers))
        rule = quadrature(shape, chosen.degree, chosen.scheme)
        value = float(rule.weights @ np.prod(rule.points ** np.array(powers), axis=1))
        fraction = sp.Rational(value).limit_denominator(10**5)
        return fraction if abs(fraction - value) < 1e-15 else sp.Float(value)

    return moment
