"""The pieces behind finite volumes and spectral methods: circumcentres, Chebyshev's rules, and the tau method."""

from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from meshes import awkward, sphere, unit_mesh
from numpy.polynomial import chebyshev
from sympy.abc import t, x, y, z

import formc as fc
from formc import dK, dot, dS, dx, grad, laplace, minus, plus

LOBATTO, GAUSS = dx(rule="chebyshev-lobatto"), dx(rule="chebyshev-gauss")


def centres(mesh):
    dim = mesh.points.shape[1]
    return fc.interpolate(fc.CellCircumcentre(mesh), fc.FunctionSpace(mesh, "DG", 0, shape=dim)).values.reshape(-1, dim)


def turned(mesh):
    return mesh.moved(mesh.points**2 @ np.linalg.qr(np.random.default_rng(0).random((mesh.dim, mesh.dim)))[0])


@pytest.mark.parametrize(
    "mesh",
    [
        *(awkward(cell, 2) for cell in ("interval", "triangle", "tetrahedron")),
        *(turned(unit_mesh(cell, 2)) for cell in ("quadrilateral", "hexahedron", "prism")),
        sphere("triangle", 1),
    ],
    ids=repr,
)
def test_a_circumcentre_is_equally_far_from_the_vertices(mesh):
    offsets = mesh.points[mesh.cells] - centres(mesh)[:, None]
    assert np.ptp(np.linalg.norm(offsets, axis=2), axis=1).max() < 1e-13
    assert (np.linalg.matrix_rank(offsets, 1e-10) == mesh.dim).all()


def test_far_from_the_origin():
    points = np.array([[0, 0], [0.7, 0.1], [0.2, 0.9]]) + [5e5, 6e6]
    exact = sp.Triangle(*([Fraction(value) for value in point] for point in points)).circumcenter
    assert centres(fc.Mesh(points, [[0, 1, 2]]))[0] == pytest.approx(list(map(float, exact)), abs=2e-9)
    assert centres(fc.rectangle((5e5, 6e6), (5e5 + 0.3, 6e6 + 0.1), 3, "quadrilateral"))[0, 0] == pytest.approx(
        5e5 + 0.05, abs=2e-9
    )


def test_circumcentres_have_sides_and_exact_values():
    mesh = fc.Mesh([[0], [1], [4]], [[0, 1], [1, 2]])
    c = fc.CellCircumcentre(mesh)[0]
    assert [fc.assemble(e * dS) for e in (plus(c), minus(c))] == [0.5, 2.5] and c.diff(x) == 0
    with pytest.raises(fc.FormError, match="needs a side"):
        fc.assemble(c * dS)
    a, c = sp.Symbol("a", positive=True), fc.CellCircumcentre(fc.unit_square(1))
    assert sp.simplify(fc.element_matrix(c[1] * dx, [(-1, 0), (1, 0), (0, a)]) - (a**2 - 1) / 2) == 0


def test_two_point_fluxes_cross_a_periodic_seam():
    V = fc.FunctionSpace(mesh := fc.unit_interval(16), "DG", 0, periodic=[("left", "right")])
    jumps, c = fc.jump(fc.TrialFunction(V)) * fc.jump(fc.TestFunction(V)), fc.CellCircumcentre(mesh)[0]
    for distance in (abs(fc.jump(c)), abs(plus(c - x)) + abs(minus(c - x))):
        assert fc.assemble(jumps / distance * dS).toarray()[0, [15, 0, 1]] == pytest.approx([-16, 32, -16])
    with pytest.raises(fc.FormError, match="seam"):
        fc.assemble(plus(c) * jumps * dS)


def test_and_their_kernel_is_not_that_of_a_mesh_without_one():
    mesh = fc.unit_square(4, "quadrilateral")
    gap = fc.jump(fc.CellCircumcentre(mesh))
    for periodic, facets in ((None, 24), ([("left", "right")], 28)):
        v = fc.TestFunction(fc.FunctionSpace(mesh, "DG", 0, periodic=periodic))
        assert fc.assemble(dot(gap, gap) * fc.avg(v) * dS).sum() == pytest.approx(facets / 4**3)


def test_a_general_quadrilateral_has_none():
    with pytest.raises(fc.FormError, match="No circle"):
        fc.CellCircumcentre(awkward("quadrilateral", 2))


def test_voronoi_boxes_have_the_matrix_of_linear_elements():
    V = fc.FunctionSpace(mesh := awkward("triangle", 3), "P", 1)
    u, v, n = fc.TrialFunction(V), fc.TestFunction(V), fc.FacetNormal(mesh)
    d, along = dot(sp.Matrix([x, y]) - fc.CellCircumcentre(mesh), n), sp.Matrix([-n[1], n[0]])
    boxes = d * dot(grad(u), along) * dot(grad(v), along) * dK(degree=1)
    assert abs(fc.assemble(boxes - dot(grad(u), grad(v)) * dx)).max() < 1e-13
    with pytest.raises(fc.FormError, match="CellCircumcentre"):
        fc.strong_form(boxes)


@pytest.mark.parametrize("rule", ["chebyshev-gauss", "chebyshev-lobatto"])
@pytest.mark.parametrize("degree", range(7))
def test_the_rules_are_exact_for_their_weight(rule, degree):
    moment = float(sp.integrate((1 + sp.cos(t)) ** degree, (t, 0, sp.pi)))
    for mesh in (
        fc.interval(-1, 1, 1),
        fc.rectangle((-1, -1), (1, 1), 1, "quadrilateral"),
        fc.box((-1,) * 3, (1,) * 3, 1, "hexahedron"),
    ):
        power = sp.prod(1 + axis for axis in (x, y, z)[: mesh.dim]) ** degree
        assert fc.assemble(power * dx(mesh, rule=rule, degree=degree)) == pytest.approx(moment**mesh.dim)
    assert fc.assemble((1 + x) ** degree * GAUSS(fc.interval(-1, 1, 1))) == pytest.approx(moment)


def test_they_factorise_and_need_product_cells():
    V = fc.FunctionSpace(fc.unit_square(1, "quadrilateral"), "P", 16)
    assert "sum factorisation" in fc.compile_form(laplace(fc.TrialFunction(V)) * fc.TestFunction(V) * LOBATTO).explain()
    with pytest.raises(fc.FormError, match="no Chebyshev rule on a triangle"):
        fc.assemble(x * GAUSS(fc.unit_square(1)))


def by_hand(N, method):
    """u'' = exp(4 x) between zeros, in Chebyshev's coefficients."""
    second = np.array([np.append(chebyshev.chebder(unit, 2), [0, 0]) for unit in np.eye(N + 1)]).T
    points = np.cos(np.pi * np.arange(1, N) / N) if method == "collocation" else chebyshev.chebgauss(28)[0]
    T = chebyshev.chebvander(points, N)
    tests = {"collocation": np.eye(N - 1), "tau": T[:, :-2], "Galerkin": T[:, 2:] - T[:, :-2]}[method].T
    A, b = np.vstack([tests @ T @ second, chebyshev.chebvander([-1, 1], N)]), [*tests @ np.exp(4 * points), 0, 0]
    return chebyshev.chebval(0.3, np.linalg.solve(A, b))


@pytest.mark.parametrize("N", [8, 21])
@pytest.mark.parametrize("method", ["collocation", "Galerkin", "tau"])
def test_the_three_methods(method, N):
    V = fc.FunctionSpace(mesh := fc.interval(-1, 1, 1), "P", N)
    u, v = fc.TrialFunction(V), fc.TestFunction(fc.FunctionSpace(mesh, "DG", N - 2) if method == "tau" else V)
    F = (u.diff(x, 2) - sp.exp(4 * x)) * v * (LOBATTO if method == "collocation" else GAUSS(degree=55))
    assert fc.evaluate(fc.solve(F == 0, [fc.DirichletBC(V, 0)]), 0.3) == pytest.approx(by_hand(N, method), abs=1e-11)


def tau_pair(mesh, N):
    V = fc.FunctionSpace(mesh, "P", N)
    return V, fc.TrialFunction(V), fc.TestFunction(fc.FunctionSpace(mesh, "DG", N - 2))


def test_tau_in_every_driver():
    V, u, v = tau_pair(fc.rectangle((0, 0), (1, 1), 1, "quadrilateral"), 12)
    exact, w = sp.exp(x) * sp.sin(y + t), fc.Field(V)
    bcs, now = [fc.DirichletBC(V, exact)], {t: 0.5}
    A, b = fc.assemble_system(laplace(u) * v * GAUSS, 0, bcs, now)
    assert np.allclose(np.linalg.solve(A.toarray(), b), fc.interpolate(exact, V, now).values, atol=1e-11)
    fc.solve((laplace(w) - w**3 + exact**3) * v * GAUSS == 0, bcs, now, unknown=w)
    assert fc.error_norm(w, exact, params=now) < 1e-11
    values, _ = fc.eigenpairs(-laplace(u) * v * GAUSS, u * v * GAUSS, bcs, k=1)
    assert values == pytest.approx([2 * np.pi**2])
    heat = ((u - exact).diff(t) - laplace(u)) * v * GAUSS
    *_, (_, w) = fc.evolve(heat, exact, bcs, dt=0.05, t_end=0.5, scheme="radau5")
    assert fc.error_norm(w, exact, params=now) < 1e-7


def test_conditions_remove_the_equations_of_the_space_that_they_are_on():
    V, _, v = tau_pair(mesh := fc.unit_interval(1), 5)
    (s, p), (r, q) = fc.TrialFunctions(V * V), fc.TestFunctions(fc.FunctionSpace(mesh, "DG", 3) * V)
    bcs = [fc.DirichletBC((V * V).sub(0), x**3), fc.DirichletBC((V * V).sub(1), 6, "right")]
    assert fc.error_norm(fc.solve(((s.diff(x, 2) - p) * r + (p - 6 * x) * q) * dx == 0, bcs), [x**3, 6 * x]) < 1e-12
    other = fc.FunctionSpace(mesh, "P", 5, variant="equispaced")
    F = (fc.TrialFunction(V).diff(x, 2) - 6 * x) * fc.TestFunction(other) * dx
    assert fc.error_norm(fc.solve(F == 0, [fc.DirichletBC(V, x), fc.DirichletBC(other, 0)]), x**3) < 1e-12
    for bcs, options, message in [
        ([fc.DirichletBC(V, x)], {}, "6 equations for 4 unknowns"),
        ([fc.DirichletBC(V, x), fc.DirichletBC(other, x)], {}, "only removes equations"),
        ([fc.DirichletBC(V, x), fc.DirichletBC(other, 0)], {"condense": True}, "same space"),
    ]:
        with pytest.raises(fc.FormError, match=message):
            fc.solve(F == 0, bcs, **options)


def test_tau_in_time_is_neither_lumped_nor_left_to_blow_up():
    V, u, v = tau_pair(fc.interval(-1, 1, 1), 10)
    heat, bcs, start = (u.diff(t) - u.diff(x, 2)) * v * GAUSS, [fc.DirichletBC(V, 0)], sp.cos(sp.pi * x / 2)
    *_, (_, last) = fc.evolve(heat, start, bcs, dt=2e-4, t_end=0.02, scheme="rk4")
    assert fc.error_norm(last, start * np.exp(-0.005 * np.pi**2)) < 1e-7
    with pytest.raises(fc.SolveError, match="The scheme is unstable"):
        list(fc.evolve(heat, start, bcs, dt=2e-3, t_end=0.1, scheme="rk4"))
    with pytest.raises(fc.FormError, match="drop the weight"):
        fc.evolve(heat, start, bcs, dt=1, t_end=1, lumped=True)


def test_the_weight_is_not_overlooked_in_a_strong_form():
    V = fc.FunctionSpace(fc.unit_interval(1), "P", 4)
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    assert fc.strong_form((u.diff(x, 2) - 1) * v * LOBATTO).pde[u] == u.diff(x, 2) - 1
    for F in (u.diff(x) * v.diff(x) * GAUSS, u * v * GAUSS - v * dx):
        with pytest.raises(fc.FormError, match="carries a weight"):
            fc.strong_form(F)
