"""Meshes of several cell types, and of prisms and pyramids."""

import doctest
import pickle
import types

import numpy as np
import pytest
import sympy as sp
from meshes import OTHERS, awkward, of_order, shuffled, tag_sides, unit_mesh
from oracle import evaluate_form
from sympy.abc import t, x, y, z

import formc as fc
from formc import avg, div, dK, dot, dS, ds, dx, grad, inner, jump, minus, plus


def affine(cell, n=2):
    return tag_sides(shuffled(unit_mesh(cell, n)))


def harmonic(mesh, degree):
    wave = x + sp.I * y if mesh.dim == 2 else 3 * x + 4 * z + 5 * sp.I * y
    parts = sp.expand((wave / (1 if mesh.dim == 2 else 5)) ** degree).coeff
    return 1 + x + parts(sp.I, 0) + parts(sp.I, 1)


def arguments(V):
    return fc.TrialFunction(V), fc.TestFunction(V)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("cell", OTHERS)
@pytest.mark.slow
def test_continuous_elements_reproduce_harmonic_polynomials(cell, degree):
    V = fc.FunctionSpace(mesh := affine(cell), "P", degree)
    (u, v), exact = arguments(V), harmonic(mesh, degree)
    uh = fc.solve(dot(grad(u), grad(v)) * dx == 0, [fc.DirichletBC(V, exact)])
    points = np.vstack([np.random.default_rng(0).random((40, mesh.dim)), mesh.points])
    assert np.allclose(fc.evaluate(uh, points), fc.evaluate(exact, points), rtol=0, atol=1e-10)
    assert np.allclose(fc.evaluate(grad(uh), points), fc.evaluate(grad(exact, mesh.dim), points), rtol=0, atol=1e-7)


@pytest.mark.parametrize("cell", OTHERS)
@pytest.mark.slow
def test_interior_penalties_reproduce_them_too(cell):
    V = fc.FunctionSpace(mesh := affine(cell), "DG", 2)
    (u, v), exact, n = arguments(V), harmonic(mesh, 2), fc.FacetNormal(mesh)
    F = dot(grad(u), grad(v)) * dx + (400 * (u - exact) * v - dot(grad(u), n) * v - dot(grad(v), n) * (u - exact)) * ds
    F += (400 * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n)) - dot(avg(grad(v)), jump(u, n))) * dS
    assert fc.error_norm(fc.solve(F == 0), exact) < 1e-10


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("cell", OTHERS)
@pytest.mark.slow
def test_kernels_agree_with_the_plain_evaluator(cell, curved):
    mesh = awkward(cell, 2 if "mixed" in cell else 1, curved)
    W = fc.FunctionSpace(mesh, "DG", 1) * fc.FunctionSpace(mesh, "P", 2)
    (u, p), (v, q), n, h = fc.TrialFunctions(W), fc.TestFunctions(W), fc.FacetNormal(mesh), fc.CellDiameter(mesh)
    w = fc.interpolate(1 + x * y, W.sub(1))
    a = (
        (w * u * v + h * p.diff(x, y) * v.diff(x)) * dx(degree=3)
        + n[0] * u * q * ds(degree=2)
        + y * p * v * dK(degree=2)
    )
    a += (minus(u.diff(y)) * plus(v) * minus(h) + plus(n)[1] * minus(w.diff(x)) * jump(u) * q) * dS(degree=2)
    assert np.allclose(fc.assemble(a).toarray(), evaluate_form(a), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("family", ["RT", "N1curl"])
def test_vector_elements_on_triangles_with_quadrilaterals(family, degree):
    V = fc.FunctionSpace(mesh := awkward("mixed square", 3), family, degree)
    w, n = fc.Field(V), plus(fc.FacetNormal(mesh))
    w.values[:] = np.random.default_rng(0).normal(size=V.num_dofs)
    direction = n if family == "RT" else sp.Matrix([n[1], -n[0]])
    assert fc.assemble(dot(jump(w), direction) ** 2 * dS) < 1e-20 < 1 < fc.assemble(dot(jump(w), jump(w)) * dS)
    exact = sp.Matrix([(1 + y) ** (degree - 1), (x - y) ** (degree - 1)])
    assert fc.error_norm(fc.interpolate(exact, V.on_mesh(affine("mixed square", 3))), exact) < 1e-12


@pytest.mark.parametrize(
    ("cell", "family"), [("prism", "RT"), ("pyramid", "N1curl"), ("mixed cube", "iso"), ("mixed square", "BDM")]
)
def test_a_family_that_a_cell_lacks_is_named(cell, family):
    with pytest.raises(fc.FormError, match=f"{family}.*(prism|pyramid|quadrilateral)"):
        fc.FunctionSpace(unit_mesh(cell, 2), family, 1)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("cell", OTHERS)
@pytest.mark.slow
def test_regions_and_refinement(cell, curved):
    mesh = affine(cell).tag_cells("half", x < 0.5).tag_facets("wall", sp.Eq(x, 0.5))
    if curved:
        mesh = tag_sides(of_order(mesh, 2)).tag_cells("half", lambda p: p[0] < 0.5).tag_facets("wall", sp.Eq(x, 0.5))
    fine, n = mesh.refine(), fc.FacetNormal(mesh)
    assert fc.assemble(plus(n)[0] * dS("wall", plus=x > 0.5)) == pytest.approx(-1)
    assert fc.assemble(1 / fc.CellVolume(mesh) * dx) == pytest.approx(mesh.num_cells)
    assert fc.assemble(1 / fc.FacetArea(mesh) * dS + 1 / fc.FacetArea(mesh) * ds) == pytest.approx(len(mesh.facets))
    for own in (fine, pickle.loads(pickle.dumps(fine))):
        sizes = [fc.assemble(y * measure(domain=own)) for measure in (dx("half"), dS("wall"), ds("top"), ds)]
        assert sizes == pytest.approx([0.25, 0.5, 1, mesh.dim])


@pytest.mark.parametrize("cell", OTHERS)
@pytest.mark.slow
def test_convergence_on_distorted_cells(cell):
    V = fc.FunctionSpace(awkward(cell, 2 if "mixed" in cell else 1), "P", 2)
    (u, v), f, g = arguments(V), sp.Function("f")(x, y, z), sp.Function("g")(x, y, z)
    f, g = (own.func(*own.args[: V.mesh.dim]) for own in (f, g))
    F = (dot(grad(u), grad(v)) - f * v) * dx - g * v * ds("top")
    exact = sp.sin(x + y / 2) * sp.exp((z if V.mesh.dim == 3 else y) / 2)
    report = fc.manufacture(F, {u: exact}).run(levels=3)
    assert report.passed, report


def test_mixed_problems_and_their_solvers():
    mesh = awkward("mixed square", 8)
    W = fc.FunctionSpace(mesh, "RT", 1) * fc.FunctionSpace(mesh, "DG", 0)
    (s, p), (r, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    darcy = (dot(s, r) - p * div(r) - q * div(s)) * dx == -(x + 2 * y) * dot(r, fc.FacetNormal(mesh)) * ds
    for options in ({}, {"solver": "gmres", "preconditioner": "block", "rtol": 1e-12}):
        assert fc.error_norm(fc.solve(darcy, **options).split()[0], [-1, -2]) < 1e-8
    e, w = arguments(fc.FunctionSpace(mesh, "N1curl", 2))
    maxwell = (fc.curl(e) * fc.curl(w) + dot(e, w)) * dx == (x * w[0] + y * w[1]) * dx
    found = fc.solve(maxwell, solver="cg", preconditioner="auxiliary", rtol=1e-11)
    assert fc.error_norm(found, [x, y]) < 1e-8 and found.info.iterations < 40


@pytest.mark.parametrize("options", [{"solver": "cg", "preconditioner": "amg", "rtol": 1e-12}, {"condense": True}])
def test_elasticity_on_every_kind_of_cell(options):
    V = fc.FunctionSpace(affine("mixed cube"), "P", 3, shape=3)
    (u, v), exact = arguments(V), sp.Matrix([x * y, y * z, x * z])
    F = (inner(fc.sym(grad(u)), grad(v)) + dot(div(fc.sym(grad(exact))), v)) * dx
    assert fc.error_norm(fc.solve(F == 0, [fc.DirichletBC(V, exact)], **options), exact) < 1e-9


def test_hybrid_unknowns_on_two_shapes_of_facet():
    mesh = affine("mixed cube")
    W = fc.FunctionSpace(mesh, "DG", 1) * fc.FunctionSpace(mesh, "Trace", 1)
    (u, m), (v, k), n, exact = fc.TrialFunctions(W), fc.TestFunctions(W), fc.FacetNormal(mesh), x - 2 * y + z
    F = dot(grad(u), grad(v)) * dx + ((300 * (u - m) - dot(grad(u), n)) * (v - k) - dot(grad(v), n) * (u - m)) * dK
    assert fc.error_norm(fc.solve(F == 0, [fc.DirichletBC(W.sub(1), exact)], condense=True).split()[0], exact) < 1e-10


@pytest.mark.parametrize(("cell", "pair"), [("mixed square", ("left", "right")), ("prism", ("back", "front"))])
def test_periodic_spaces(cell, pair):
    V = fc.FunctionSpace(affine(cell, 3), "P", 3, periodic=[pair])
    w, points = fc.Field(V), np.random.default_rng(0).random((20, V.mesh.dim))
    w.values[:] = np.random.default_rng(1).normal(size=V.num_dofs)
    across = np.eye(V.mesh.dim)[0 if cell == "mixed square" else 2]
    assert np.allclose(*(fc.evaluate(w, points * (1 - across) + end * across) for end in (0, 1)))
    assert fc.assemble(jump(w) ** 2 * dS) < 1e-22


@pytest.mark.parametrize("cell", OTHERS)
def test_interpolation_matrices(cell):
    mesh, exact = affine(cell), sp.Matrix([x * y, 1 + x**2])
    V = fc.FunctionSpace(mesh, "P", 2, shape=2)
    for W in (fc.FunctionSpace(mesh, "DG", 3, shape=2), V.on_mesh(mesh.refine())):
        moved = fc.interpolation_matrix(V, W) @ fc.interpolate(exact, V).values
        assert np.allclose(moved, fc.interpolate(exact, W).values)


@pytest.mark.parametrize("cell", OTHERS)
def test_lumped_time_steps(cell):
    u, v = arguments(V := fc.FunctionSpace(affine(cell), "P", 1))
    steps = fc.evolve((u.diff(t) - 2) * v * dx, fc.interpolate(x, V), dt=0.5, t_end=1, scheme="rk4", lumped=True)
    assert fc.error_norm(list(steps)[-1][1], x + 2) < 1e-12
    assert fc.assemble(y * dx(rule="vertex", domain=V.mesh)) == pytest.approx(0.5)


def test_one_module_has_a_kernel_for_each_shape():
    u, v = arguments(fc.FunctionSpace(unit_mesh("mixed square", 2), "DG", 1))
    compiled, module = fc.compile_form(u * v * dx + jump(u) * jump(v) * dS), types.ModuleType("kernels")
    exec(compiled.source, vars(module))
    assert {"cell_integral_triangle", "interior_facet_integral_triangle_quadrilateral"} <= set(vars(module))
    assert doctest.testmod(module).failed == 0 and "dx on quadrilateral" in compiled.explain()


def test_the_blocks_come_back_as_they_were_given():
    points, cells = [[0, 0], [1, 0], [1, 1], [0, 1], [2, 0]], {"triangle": [[1, 4, 2]], "quadrilateral": [[0, 1, 2, 3]]}
    mesh = fc.Mesh(points, cells)
    assert {name: rows.tolist() for name, rows in mesh.cells.items()} == cells and mesh.cell == "mixed"
    assert fc.assemble(1 * dx(np.array([0]), domain=fc.Mesh(mesh.points, mesh.cells, mesh.cell))) == 0.5
    for wrong, message in [
        ({"triangle": [[0, 1, 2]], "quad": [[0, 1, 2, 3]]}, "overlap"),
        ({"triangle": [[0, 1, 2]], "line": [[0, 1]]}, "one dimension"),
        ({"triangle": [[0, 1, 2]], "triangle6": [[0, 1, 2, 3, 4, 4]]}, "two blocks"),
        ({"triangle": [[0, 1, 7]], "quad": [[0, 1, 2, 3]]}, "Cell 0 of the triangle cells"),
        ({"triangel": [[0, 1, 2]]}, "triangle"),
        ({"triangle": []}, "empty"),
    ]:
        with pytest.raises(fc.MeshError, match=message):
            fc.Mesh(points, wrong)
