"""The assembler, Dirichlet conditions and the matrix-free operator."""

import numpy as np
import pytest
import sympy as sp
from meshes import SHAPES, awkward, shuffled, tag_sides
from problems import numbers, tag_the_rest
from scipy.sparse.linalg import LinearOperator, cg
from sympy.abc import k, t, x, y, z

import formc as fc
from formc import div, dot, dS, ds, dx, grad, inner, jump
from formc.assembly import scatter
from formc.mesh.locality import walking_order


def pair(mesh, *element, **options):
    V = fc.FunctionSpace(mesh, *element, **options)
    return V, fc.TrialFunction(V), fc.TestFunction(V)


@pytest.mark.parametrize("eps", [1, 0.04, 1e-3])
def test_the_boundary_layer_at_the_nodes(eps):
    M = 10
    V, u, v = pair(fc.unit_interval(M), "P", 1)
    a, bcs = (
        (eps * u.diff(x) * v.diff(x) + u.diff(x) * v) * dx,
        [fc.DirichletBC(V, 0, "left"), fc.DirichletBC(V, 1, "right")],
    )
    peclet, i = 1 / (2 * M * eps), np.arange(M + 1)
    rho = (1 + peclet) / (1 - peclet)
    np.testing.assert_allclose(fc.solve(a == 0, bcs).values, (rho**i - 1) / (rho**M - 1), atol=1e-13)
    a += fc.supg_tau(1, eps, V) * (u.diff(x) - eps * u.diff(x, 2)) * v.diff(x) * dx
    exact = (np.exp((i / M - 1) / eps) - np.exp(-1 / eps)) / (1 - np.exp(-1 / eps))
    np.testing.assert_allclose(fc.solve(a == 0, bcs).values, exact, atol=1e-13)


@pytest.mark.parametrize("problem", ["diffusion P4", "GLS P3", "Darcy BDM 2", "Stokes MINI", "SIPG DG2"])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_results_do_not_depend_on_numbering(cell, problem):
    mesh = awkward(cell, 2)
    first, second = (
        numbers(problem, tag_the_rest(m, ["left"]), ["left"]) for m in (mesh, tag_sides(shuffled(mesh, 1)))
    )
    assert first == pytest.approx(second, rel=1e-10)


@pytest.mark.parametrize(("scale", "shift", "tolerance"), [(1e-9, 0, 1e-12), (1e9, 0, 1e-12), (1, 2.0**20, 1e-12)])
@pytest.mark.parametrize("cell", SHAPES)
def test_results_do_not_depend_on_scale_or_origin(cell, scale, shift, tolerance):
    def solution(mesh, length):
        V, u, v = pair(mesh, "P", 3)
        a = (
            length**2 * (dot(grad(u), grad(v)) + fc.CellDiameter(mesh) ** 2 * fc.laplace(u) * fc.laplace(v)) * dx
            + length * u * v * ds
        )
        return fc.solve(a == v * dx, fc.DirichletBC(V, 1, "left")).values

    mesh = awkward(cell, 2)
    mesh = mesh.moved(np.round(mesh.points * 1024) / 1024)  # So that the shift itself loses no digits.
    np.testing.assert_allclose(
        solution(mesh.moved(scale * mesh.points + shift), scale), solution(mesh, 1), rtol=tolerance * 100
    )


def test_a_large_scattered_mesh():
    ordered = fc.unit_square(100)
    mesh = shuffled(ordered)
    assert walking_order(ordered) is None and walking_order(mesh) is not None
    V, u, v = pair(mesh, "P", 3)
    w = fc.interpolate(x**3 + y, V).values
    A = fc.assemble(dot(grad(u), grad(v)) * dx + u * v * dx(x < 0.5) + u * v * dS(sp.Eq(x, 0.5)))
    exact = (
        9 / 5 + 1 + sp.integrate((x**3 + y) ** 2, (x, 0, 0.5), (y, 0, 1)) + sp.integrate((0.125 + y) ** 2, (y, 0, 1))
    )
    assert w @ A @ w == pytest.approx(float(exact), rel=1e-10)


def test_matrices_are_canonical_and_hold_no_empty_blocks():
    mesh = awkward("tetrahedron", 2)
    (_, a, b), (P1, _, c) = pair(mesh, "P", 2), pair(mesh, "P", 1)
    W = fc.FunctionSpace(mesh, "P", 2, (3,)) * P1
    (u, p), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    A = fc.assemble((inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx)
    assert A.nnz == 3 * fc.assemble(a * b * dx).nnz + 6 * fc.assemble(a * c * dx).nnz
    A.check_format(full_check=True)
    assert all((np.diff(A.indices[start:stop]) > 0).all() for start, stop in zip(A.indptr, A.indptr[1:]))


def test_what_a_caller_does_to_a_matrix_stays_there():
    V, u, v = pair(fc.unit_square(3), "P", 1)
    w = fc.interpolate(1, V)
    form = w * dot(grad(u), grad(v)) * dx
    A = fc.assemble(form)
    expected = A.toarray()
    w.values *= 2
    assert fc.assemble(form, out=A) is A
    np.testing.assert_array_equal(A.toarray(), 2 * expected)
    A.eliminate_zeros()
    A.indices[:] = 0
    np.testing.assert_array_equal(fc.assemble(form).toarray(), 2 * expected)
    with pytest.raises(fc.FormError, match="pattern"):
        fc.assemble(form, out=A)
    assert fc.assemble(w * v * dx, out=w.values).sum() == pytest.approx(2)


def test_scatter_without_scipys_private_routine(monkeypatch):
    _, u, v = pair(fc.unit_square(3), "P", 2, shape=2)
    monkeypatch.setattr(scatter, "_add_rows", scatter._by_numpy)
    assert fc.assemble(dot(u, v) * dx).sum() == pytest.approx(2)


def test_elimination_is_symmetric():
    V, u, v = pair(awkward("triangle", 3), "P", 2)
    A, b = fc.assemble_system(dot(grad(u), grad(v)) * dx, -4 * v * dx, fc.DirichletBC(V, x**2 + y**2 + t), {t: 1})
    assert abs(A - A.T).max() < 1e-14
    np.testing.assert_allclose(np.linalg.solve(A.toarray(), b), fc.interpolate(x**2 + y**2 + 1, V).values)


def test_conditions_on_components_points_and_inner_lines():
    mesh = fc.unit_cube(2)
    V = fc.FunctionSpace(mesh, "P", 2, (3,))
    W = fc.FunctionSpace(mesh, "DG", 0) * V
    position = fc.interpolate((0, [x, y, z]), W).values
    assert (position[fc.DirichletBC(W.sub(1).sub(2), 0, "front").dofs] == 1).all()
    corner, edge = sp.Eq(x, 0) & sp.Eq(y, 0) & sp.Eq(z, 0), sp.Eq(x, 1) & sp.Eq(y, 1)
    for where, count in (
        (corner, 1),
        (edge, 5),
        (sp.Eq(x, 0.5), 25),
        (corner | sp.Eq(x, 1), 26),
        (lambda x: x.sum(axis=0) == 0, 1),
    ):
        assert len(fc.DirichletBC(V.sub(0), 0, where).dofs) == count


def test_boundary_values_see_the_boundary_exactly():
    mesh = awkward("triangle", 7)
    V, u, v = pair(mesh.moved(0.3 * mesh.points), "P", 3)
    height = fc.interpolate(y, V).values
    for lid in (
        sp.Piecewise((1, sp.Eq(y, 0.1 + 0.2)), (0, True)),
        sp.Piecewise((1, y >= 0.3), (0, True)),
        lambda x: x[1] == 0.3,
    ):
        bc = fc.DirichletBC(V, lid)
        values = fc.assemble_system(u * v * dx, 0, bc)[1][bc.dofs]
        np.testing.assert_array_equal(values, height[bc.dofs] > 0.2999)


@pytest.mark.parametrize("cell", SHAPES[1:])
def test_essential_data_of_vector_elements(cell):
    mesh = awkward(cell, 2)
    n, given = fc.FacetNormal(mesh), sp.Matrix([1 + y, 2 * x, 3][: mesh.dim])
    for family, value in (("RT", given), ("RT", dot(given, n)), ("N1curl", given)):
        V, u, v = pair(mesh, family, 3 if cell == "hexahedron" else 2)
        gap = fc.solve(dot(u, v) * dx == 0, fc.DirichletBC(V, value)) - given
        gap = dot(gap, n) if family == "RT" else gap - dot(gap, n) * n
        assert fc.assemble(inner(gap, gap) * ds(degree=6)) < 1e-22


def test_bad_conditions():
    mesh = fc.unit_square(2)
    (V, u, v), D = pair(mesh, "P", 1), fc.FunctionSpace(mesh, "DG", 1)
    with pytest.raises(fc.FormError, match="discontinuous space.*Nitsche"):
        fc.DirichletBC(D, 0)
    with pytest.raises(fc.FormError, match=r"W.sub\(0\)"):
        fc.DirichletBC(V * D, 0)
    with pytest.raises(fc.FormError, match=r"W.sub\(i\)"):
        fc.solve(dot(fc.TrialFunction(V * D), fc.TestFunction(V * D)) * dx == 0, fc.DirichletBC(V, 0))
    with pytest.raises(fc.FormError, match="another mesh"):
        fc.solve(u * v * dx == 0, fc.DirichletBC(pair(fc.unit_square(2), "P", 1)[0], 0))
    with pytest.raises(fc.MeshError, match="holds no facet"):
        fc.DirichletBC(V, 0, sp.Eq(x, 0.3))


def test_projection_and_norms():
    mesh = awkward("triangle", 3)
    assert fc.project(x, fc.FunctionSpace(mesh, "DG", 0)).values == pytest.approx(
        mesh.points[mesh.cells, 0].mean(axis=1)
    )
    W = fc.FunctionSpace(mesh, "RT", 2) * fc.FunctionSpace(mesh, "P", 2, (2, 2))
    vector, matrix = fc.project((lambda x: [x[1], 1], [[x * y, 0], [1, y]]), W).split()
    assert fc.error_norm(vector, [y, 1], "Hdiv") + fc.error_norm(matrix, [[x * y, 0], [1, y]], "H1") < 1e-11
    zero = fc.Field(W.sub(0))
    for norm, square in (("L2", 1 / 3), ("H1", 4 / 3), ("H1-semi", 1), ("Hdiv", 1 / 3), ("Hcurl", 4 / 3)):
        assert fc.error_norm(zero, [y, 0], norm) ** 2 == pytest.approx(square)


@pytest.mark.parametrize("cell", SHAPES)
def test_the_operator_is_the_matrix(cell):
    mesh = awkward(cell, 2)
    W = fc.FunctionSpace(mesh, "P", 3) * fc.FunctionSpace(mesh, "RT" if mesh.dim > 1 else "DG", 1)
    (u, s), (v, r), k = fc.TrialFunctions(W), fc.TestFunctions(W), sp.Symbol("k")
    a = (
        (k * dot(grad(u), grad(v)) + inner(s, r) + div(s) * v) * dx
        + jump(u.diff(x)) * jump(v.diff(x)) * dS
        + u * v * ds
    )
    vector = np.random.default_rng(0).random(W.num_dofs)
    for bcs in ([], [fc.DirichletBC(W.sub(0), 0, "left")]):
        A, operator = fc.assemble_system(a, 0, bcs, {k: 2})[0], fc.operator(a, {k: 2}, bcs=bcs)
        assert isinstance(operator, LinearOperator)
        for computed, expected in (
            (operator @ vector, A @ vector),
            (operator.T @ vector, A.T @ vector),
            (operator.diagonal(), A.diagonal()),
        ):
            np.testing.assert_allclose(computed, expected, atol=1e-11 * abs(expected).max())
    assert ("along_axes" in operator.source) == (cell in ("quadrilateral", "hexahedron"))


def test_the_operator_in_scipys_solver():
    V, u, v = pair(fc.unit_square(3, "quadrilateral"), "Q", 4)
    a, bc = dot(grad(u), grad(v)) * dx, fc.DirichletBC(V, x**2 - y**2)
    solution, status = cg(fc.operator(a, bcs=bc), fc.assemble_system(a, 0, bc)[1], rtol=1e-12)
    assert status == 0 and solution == pytest.approx(fc.interpolate(x**2 - y**2, V).values, abs=1e-9)
    with pytest.raises(fc.FormError, match="not linear"):
        fc.operator(u**2 * v * dx)


@pytest.mark.parametrize(("family", "degree", "shape"), [("P", 2, ()), ("P", 1, 2), ("DG", 2, ()), ("DG", 1, 2)])
@pytest.mark.parametrize("by_numpy", [False, True])
def test_out_is_wiped_whole_each_time(family, degree, shape, by_numpy, monkeypatch):
    if by_numpy:
        monkeypatch.setattr(scatter, "_add_rows", scatter._by_numpy)
    V, u, v = pair(fc.unit_square(80), family, degree, shape=shape)
    form = k * dot(u, v) * dx + dot(fc.avg(u), fc.avg(v)) * fc.dS(sp.Eq(x, 0.5))
    A, linear = fc.assemble(form, {k: 1}), fc.interpolate([y, 0] if shape else y, V).values
    for value in (2, 3):
        A.data[:] = np.nan
        assert linear @ fc.assemble(form, {k: value}, out=A) @ linear == pytest.approx((value + 1) / 3)


def test_what_is_done_to_one_matrix_reaches_no_other():
    V, u, v = pair(fc.unit_square(30), "P", 1)
    form, linear = dot(grad(u), grad(v)) * dx, fc.interpolate(x + 2 * y, V).values
    first, second = fc.assemble(form), fc.assemble(form)
    first.indices[[100, 101]] = first.indices[[101, 100]]
    with pytest.raises(fc.FormError, match="pattern"):
        fc.assemble(form, out=first)
    for _ in range(2):
        assert linear @ (later := fc.assemble(form)) @ linear == pytest.approx(5)
        later.eliminate_zeros()
    assert linear @ fc.assemble(form, out=second) @ linear == pytest.approx(5)


def test_rows_longer_than_a_byte_can_count():
    mesh = fc.unit_interval(70_000)
    (u, c), (v, d) = (
        make(fc.FunctionSpace(mesh, "P", 1) * fc.FunctionSpace(mesh, "R", 0))
        for make in (fc.TrialFunctions, fc.TestFunctions)
    )
    assert fc.assemble((u * d + c * v) * dx)[[-1], :-1].toarray()[0, 1:-1] == pytest.approx(1 / 70_000)
    V, u, v = pair(fc.unit_cube(2, "hexahedron"), "P", 3)
    values = fc.interpolate(x * y**2, V).values
    assert values @ fc.assemble(u * v * dx) @ values == pytest.approx(1 / 15)
