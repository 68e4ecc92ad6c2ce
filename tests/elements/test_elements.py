"""Elements and spaces."""

from itertools import permutations, product

import numpy as np
import pytest
import sympy as sp
from meshes import SHAPES, awkward, shuffled, tag_sides, unit_mesh
from sympy.abc import x, y, z

import formc as fc
from formc import avg, curl, div, dot, dS, ds, dx, grad, inner, jump, laplace, plus
from formc.elements.cells import CELLS
from formc.elements.quadrature import quadrature

SIMPLICES = ["triangle", "tetrahedron"]
VECTOR_ELEMENTS = [
    (c, f, k) for c in SHAPES[1:] for f in ("RT", "N1curl", "BDM") for k in (1, 2, 3) if f != "BDM" or c in SIMPLICES
]


def random_field(space):
    field = fc.Field(space)
    field.values = np.random.default_rng(0).uniform(-1, 1, space.num_dofs)
    return field


def mismatch(w):
    """The integral over the interior facets of the square of what must not jump."""
    n, gap, family = plus(fc.FacetNormal(w.space.mesh)), jump(w), w.space.family
    gap = dot(gap, n) if family in ("RT", "BDM") else gap - dot(gap, n) * n if family == "N1curl" else gap
    return fc.assemble(inner(gap, gap) * dS(degree=6)) / fc.assemble(inner(avg(w), avg(w)) * dS(degree=6))


@pytest.mark.parametrize("cell", SHAPES)
def test_rules_are_exact_and_positive(cell):
    shape = CELLS[cell]
    for degree in range(18):
        rule = quadrature(shape, degree)
        exact = sp.factorial(degree) / sp.factorial(degree + shape.dim) if shape.is_simplex else 1 / (degree + 1)
        assert (
            rule.weights @ rule.points[:, -1] ** degree == pytest.approx(float(exact), rel=1e-12)
            and rule.weights.min() > 0
        )


@pytest.mark.parametrize(
    ("cell", "family", "degree"),
    VECTOR_ELEMENTS + [(c, f, k) for c in SHAPES for f, k in (("P", 4), ("iso", 1), ("P+B", 1))],
)
@pytest.mark.slow
def test_conformity_in_any_orientation(cell, family, degree):
    w = random_field(fc.FunctionSpace(awkward(cell, 2), family, degree))
    assert mismatch(w) < 1e-24
    if family in ("RT", "BDM"):
        assert fc.assemble(div(w) * dx) == pytest.approx(
            fc.assemble(dot(w, fc.FacetNormal(w.space.mesh)) * ds), abs=1e-11
        )
    np.testing.assert_allclose(fc.interpolate(w, w.space).values, w.values, atol=1e-11)


@pytest.mark.parametrize(
    ("cell", "family", "degree"), [e for e in VECTOR_ELEMENTS if e[0] in SIMPLICES and e[1] != "N1curl"]
)
def test_interpolation_by_moments_commutes_with_div(cell, family, degree):
    mesh = awkward(cell, 2)
    field = sp.Matrix([x**4 * y, x * y**3 + 1, x * z**4][: mesh.dim])
    q = fc.TestFunction(fc.FunctionSpace(mesh, "DG", degree - 1))
    interpolant = fc.interpolate(field, fc.FunctionSpace(mesh, family, degree))
    np.testing.assert_allclose(fc.assemble(div(interpolant - field) * q * dx), 0, atol=1e-13)


@pytest.mark.parametrize("degree", [1, 2])
def test_two_triangles_in_all_36_vertex_orders(degree):
    points, results = [(0, 0), (1.1, 0.1), (0.2, 0.9), (1.3, 1.2)], []
    for cells in product(permutations([0, 1, 2]), permutations([1, 2, 3])):
        mesh = fc.Mesh(points, cells)
        W = fc.FunctionSpace(mesh, "RT", degree) * fc.FunctionSpace(mesh, "DG", degree - 1)
        (s, p), (t, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
        results.append(
            fc.evaluate(fc.solve((dot(s, t) - p * div(t) - q * div(s)) * dx == -x * q * dx), [[0.3, 0.3], [1, 0.9]])
        )
    assert np.ptp(results, axis=0).max() < 1e-14 < abs(results[0]).min()


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_maxwell_eigenvalues(cell):
    mesh = awkward(cell, 8)
    V = fc.FunctionSpace(mesh.moved(np.pi * mesh.points), "N1curl", 2)
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    # Everything from 0.01 to 5.9 is nearer to the shift than the kernel is.
    values, _ = fc.eigenpairs(curl(u) * curl(v) * dx, dot(u, v) * dx, fc.DirichletBC(V, 0), k=8, shift=3)
    assert values == pytest.approx([0, 1, 1, 2, 4, 4, 5, 5], abs=5e-3)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("cell", SHAPES)
def test_the_hessian_of_a_linear_function_is_zero(cell, curved):
    mesh = awkward(cell, 2, curved)
    w = fc.interpolate(sum((k + 1) * c for k, c in enumerate((x, y, z)[: mesh.dim])), fc.FunctionSpace(mesh, "P", 2))
    assert fc.assemble(inner(grad(grad(w)), grad(grad(w))) * dx) < 1e-22


@pytest.mark.parametrize(("cell", "degree"), [("interval", 32), ("quadrilateral", 16), ("hexahedron", 3)])
def test_gauss_lobatto_mass_is_stored_as_a_diagonal(cell, degree):
    V = fc.FunctionSpace(awkward(cell, 2), "Q", degree)
    M = fc.assemble((1 + x) * fc.TrialFunction(V) * fc.TestFunction(V) * dx(rule="gll"))
    assert M.nnz == V.num_dofs and M.diagonal().sum() == pytest.approx(1.5)


@pytest.mark.parametrize(("cell", "degrees"), [("interval", (4, 8, 32)), ("quadrilateral", (4, 8, 16))])
def test_spectral_convergence(cell, degrees):
    mesh, errors = awkward(cell, 2), []
    exact = sp.sin(5 * x) * (sp.exp(y) if mesh.dim == 2 else 1)
    for degree in degrees:
        V = fc.FunctionSpace(mesh, "Q", degree)
        u, v = fc.TrialFunction(V), fc.TestFunction(V)
        F = (dot(grad(u), grad(v)) + laplace(exact) * v) * dx(rule="gll")
        errors.append(fc.error_norm(fc.solve(F == 0, fc.DirichletBC(V, exact)), exact))
    assert errors[1] < 1e-3 * errors[0] and errors[2] < 1e-11


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
def test_the_legendre_basis_is_orthogonal(cell):
    V = fc.FunctionSpace(awkward(cell, 2), "DG", 3, variant="legendre")
    assert fc.assemble(fc.TrialFunction(V) * fc.TestFunction(V) * dx).nnz == V.num_dofs
    assert fc.error_norm(fc.interpolate(x**3, V), x**3) < 1e-14


PAIRS = [("left", "right"), ("bottom", "top"), ("back", "front")]


@pytest.mark.parametrize(("family", "degree"), [("P", 1), ("P", 4), ("RT", 1), ("N1curl", 1), ("RT", 2), ("N1curl", 2)])
@pytest.mark.parametrize("cell", SHAPES[1:])
def test_periodic_spaces_are_conforming_on_the_torus(cell, family, degree):
    mesh = tag_sides(shuffled(unit_mesh(cell, 2)))
    if (cell, degree) == ("tetrahedron", 2):
        with pytest.raises(fc.FormError, match="numbered in the same order"):
            random_field(fc.FunctionSpace(mesh, family, degree, periodic=PAIRS))
        mesh = unit_mesh(cell, 2)
    w = random_field(fc.FunctionSpace(mesh, family, degree, periodic=PAIRS[: mesh.dim]))
    assert mismatch(w) < 1e-24 and fc.assemble(inner(w, w) * ds) == 0
    assert family != "P" or w.space.num_dofs == (2 * degree) ** mesh.dim


@pytest.mark.parametrize("family", ["P", "DG"])
def test_a_periodic_problem(family):
    V = fc.FunctionSpace(tag_sides(shuffled(fc.unit_square(8))), family, 3, periodic=[("left", "right")])
    u, v, n = fc.TrialFunction(V), fc.TestFunction(V), fc.FacetNormal(V.mesh)
    exact, ju, jv = sp.sin(2 * sp.pi * x + 1) * sp.cos(sp.pi * y), jump(u, n), jump(v, n)
    F = (dot(grad(u), grad(v)) + (u - exact + laplace(exact)) * v) * dx
    F += (500 * dot(ju, jv) - dot(avg(grad(u)), jv) - dot(avg(grad(v)), ju)) * dS
    assert fc.error_norm(fc.solve(F == 0), exact) < 2e-4


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("RT", 0), {}, r'textbook RT0 is \("RT", 1\)'),
        (("P", 0), {}, '"DG", 0'),
        (("Lagrang", 1), {}, "Did you mean 'Lagrange'"),
        (("P", 1.5), {}, "integer"),
        (("P+B", 3), {}, "highest degree"),
        (("P", 2), {"variant": "legendre"}, "no variant"),
        (("RT", 1), {"shape": (3,)}, "vectors already"),
        (("P", 1), {"periodic": ("left", "right")}, "list of pairs"),
        (("P", 1), {"periodic": [("left", "top")]}, "translate"),
    ],
)
def test_bad_spaces(arguments, options, message):
    with pytest.raises(fc.FormcError, match=message):
        fc.FunctionSpace(fc.unit_square(2), *arguments, **options)


def test_dq_is_dg():
    mesh = fc.unit_square(2, "quadrilateral")
    assert fc.FunctionSpace(mesh, "DQ", 2) == fc.FunctionSpace(mesh, "DG", 2)
