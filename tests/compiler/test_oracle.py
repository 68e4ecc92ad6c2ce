"""Compiled kernels against the plain evaluator."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import SHAPES, awkward
from oracle import evaluate_form

import formc as fc
from formc import curl, div, dK, dot, dS, ds, dx, grad, inner, jump, laplace, minus, plus

COORDINATES = sp.symbols("x y z")
k = sp.Symbol("k")


def agree(form, params=None):
    computed, expected = fc.assemble(form, params), evaluate_form(form, params)
    computed = computed.toarray() if hasattr(computed, "toarray") else computed
    np.testing.assert_allclose(computed, expected, rtol=0, atol=2e-8 * max(abs(expected).max(), 1))


def random_field(space, seed=0):
    field = fc.Field(space)
    field.values = np.random.default_rng(seed).uniform(-1, 1, space.num_dofs)
    return field


def small_mesh(cell, curved, seed=0):
    mesh = awkward(cell, 2, curved, seed)
    if mesh.dim < 3:
        return mesh
    near = np.argsort(np.linalg.norm(mesh.points[mesh.cells].mean(axis=1) - [0.3, 0.3, 0.45], axis=1))
    return fc.Mesh(mesh.points, mesh.cells[near[:3]], mesh.cell)


@st.composite
def spaces(draw, mesh):
    families = [("P", 1), ("P", 2), ("P", 3), ("DG", 0), ("DG", 1), ("DG", 2), ("P+B", 1), ("R", 0)]
    if mesh.dim > 1:
        families += [("RT", 1), ("RT", 2), ("N1curl", 1), ("N1curl", 2)]
    if mesh.cell in ("triangle", "tetrahedron"):
        families += [("BDM", 1), ("CR", 1)]
    parts = []
    for family, degree in draw(st.lists(st.sampled_from(families), min_size=1, max_size=2)):
        shape = () if family in ("RT", "BDM", "N1curl") else draw(st.sampled_from([(), (2,)]))
        parts.append(fc.FunctionSpace(mesh, family, min(degree, 2 if mesh.dim == 3 else 3), shape))
    return parts[0] if len(parts) == 1 else parts[0] * parts[1]


@st.composite
def forms(draw):
    mesh = small_mesh(draw(st.sampled_from(SHAPES)), draw(st.booleans()), draw(st.integers(0, 99)))
    axes, w = COORDINATES[: mesh.dim], random_field(draw(spaces(mesh)))
    roles = draw(st.sampled_from([(), (fc.TestFunction,), *[(fc.TestFunction, fc.TrialFunction)] * 3]))
    arguments = [role(draw(spaces(mesh))) for role in roles]

    def sided(e, measure):
        return draw(st.sampled_from([plus, minus, fc.avg, jump]))(e) if measure is dS else e

    def derivative(function, measure):
        e = draw(st.sampled_from(list(sp.Matrix([function]))))
        for axis in draw(st.lists(st.sampled_from(axes), max_size=2)):
            e = e.diff(axis)
        return sided(e, measure)

    def coefficient(measure, depth):
        leaves = [sp.Rational(-3, 7), sp.Float(1.25), k, *axes, derivative(w, measure)]
        leaves += [sided(size(mesh), measure) for size in (fc.CellDiameter, fc.CellVolume)]
        leaves += [sided(n, measure) for n in fc.FacetNormal(mesh)] if measure is not dx else []
        if depth == 0:
            return draw(st.sampled_from(leaves))
        a, b = coefficient(measure, depth - 1), coefficient(measure, draw(st.integers(0, depth - 1)))
        choice = sp.Piecewise((a, axes[0] > 0.3719), (b, True))
        return draw(st.sampled_from([a + b, a * b, a - 2 * b, a / (2 + b**2), sp.cos(a / (1 + a**2)), choice]))

    def term(measure):
        product = coefficient(measure, draw(st.integers(0, 2)))
        for argument in arguments:
            product *= derivative(argument, measure) + coefficient(measure, 0) * derivative(argument, measure)
        return product * measure(degree=draw(st.integers(0, 4)), domain=mesh)

    return sum(term(m) for m in draw(st.lists(st.sampled_from([dx, dx, ds, dS, dK]), min_size=1, max_size=2)))


@settings(max_examples=60)
@given(forms())
def test_random_forms_on_random_meshes(form):
    agree(form, {k: 0.7})


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("cell", SHAPES[1:])
def test_piola_maps_and_second_derivatives(cell, curved):
    mesh = small_mesh(cell, curved)
    W = fc.FunctionSpace(mesh, "RT", 2) * fc.FunctionSpace(mesh, "N1curl", 1) * fc.FunctionSpace(mesh, "P", 2)
    (s, e, p), (t, f, q), n = fc.TrialFunctions(W), fc.TestFunctions(W), fc.FacetNormal(mesh)
    form = (div(s) * div(t) + inner(curl(e), curl(f)) + laplace(p) * q + inner(grad(s), grad(f))) * dx(degree=3)
    agree(form + (jump(grad(p), n) * dot(minus(f), plus(n)) + dot(plus(s), minus(t))) * dS(degree=3))


@pytest.mark.parametrize("cell", SHAPES)
def test_traces_and_facet_areas(cell):
    mesh = small_mesh(cell, curved=False)
    W = fc.FunctionSpace(mesh, "DG", 1) * fc.FunctionSpace(mesh, "Trace", 2)
    (u, m), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    agree((u - m) * (v - q) / fc.FacetArea(mesh) * dK(degree=4) + m * jump(v) * dS(degree=4))


@pytest.mark.parametrize(
    ("cell", "degree", "strategy"),
    [("triangle", 1, "reference tensor"), ("triangle", 7, "B.T D B"), ("hexahedron", 3, "sum factorisation")],
)
def test_each_matrix_strategy(cell, degree, strategy):
    mesh = small_mesh(cell, curved=False)
    V = fc.FunctionSpace(mesh, "P", degree)
    u, v, x = fc.TrialFunction(V), fc.TestFunction(V), COORDINATES[0]
    form = (sp.exp(x) * (dot(grad(u), grad(v)) + u.diff(x) * v) + u * v) * dx(degree=2 * degree)
    assert strategy in fc.compile_form(form).explain()
    agree(form)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_sum_factorisation(cell):
    V = fc.FunctionSpace(small_mesh(cell, curved=True), "P", 3)
    w, v = random_field(V), fc.TestFunction(V)
    form = (dot(grad(w), grad(v)) + laplace(w) * v) * dx(degree=6)
    assert "sum factorisation" in fc.compile_form(form).explain()
    agree(form)


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
@pytest.mark.parametrize("curved", [False, True])
def test_a_linear_slope_is_computed_at_the_vertices(cell, curved):
    mesh = small_mesh(cell, curved)
    w, c = (random_field(fc.FunctionSpace(mesh, "P", degree)) for degree in (2, 3))
    s = random_field(fc.FunctionSpace(mesh, "N1curl", 1)) if mesh.dim > 1 else sp.Matrix([w])
    form = sp.atan(dot(grad(w), s) + laplace(c) + c.diff(COORDINATES[0])) * fc.TestFunction(w.space) * dx(degree=8)
    if mesh.dim > 1:
        assert (f"P2_X_AT_{mesh.dim + 1} @" in fc.compile_form(form).source) != curved
    agree(form)


@pytest.mark.parametrize("factor", [1, 2j])
def test_a_product_in_pieces(factor):
    V = fc.FunctionSpace(fc.unit_square(60), "P", 2)
    u, v, (x, y) = fc.TrialFunction(V), fc.TestFunction(V), COORDINATES[:2]
    form = factor * (x * u * v + y * u.diff(x) * v + x * y * u.diff(y) * v) * dx
    assert "in_pieces(G" in fc.compile_form(form).source
    trial, test = (fc.interpolate(f, V).values for f in (x * y, x**2))
    assert test @ fc.assemble(form) @ trial == pytest.approx(factor * (1 / 10 + 1 / 9 + 1 / 10), rel=1e-12)
