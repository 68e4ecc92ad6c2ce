"""Linear problems, and the ones that must be refused."""

import numpy as np
import pytest
import sympy as sp
from common import pair, stokes
from meshes import awkward
from scipy.sparse.linalg import spsolve
from sympy.abc import x, y, z

import formc as fc
from formc import div, dK, dot, ds, dx, grad, inner, sym

PILLAR = (abs(x - 0.5) < 0.25) & (abs(y - 0.5) < 0.25)


def darcy(mesh, k, hybrid):
    W = fc.FunctionSpace(mesh, "RT", 1, broken=hybrid) * fc.FunctionSpace(mesh, "DG", 0)
    W = W * fc.FunctionSpace(mesh, "Trace", 0) if hybrid else W
    (s, p, *m), (t, q, *mu), n = fc.TrialFunctions(W), fc.TestFunctions(W), fc.FacetNormal(mesh)
    a = (dot(s, t) / k - p * div(t) - q * div(s)) * dx
    return W, a + (m[0] * dot(t, n) + mu[0] * dot(s, n)) * dK if hybrid else a, t, q


@pytest.mark.parametrize("k", [1 + x, sp.Piecewise((1e-12, PILLAR), (1, True)), 1e-12])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron", "quadrilateral"])
@pytest.mark.slow
def test_hybridised_darcy_is_the_mixed_method(cell, k):
    mesh = awkward(cell, 4)
    source, head, n = k * (x - y), 1 - x + y**3, fc.FacetNormal(mesh)
    W, a, t, q = darcy(mesh, k, hybrid=False)
    closed = [side for side in mesh.facet_tags if side not in ("left", "right")]
    mixed = fc.solve(
        a == -source * q * dx - head * dot(t, n) * ds(["left", "right"]), fc.DirichletBC(W.sub(0), 0, closed)
    )
    W, a, t, q = darcy(mesh, k, hybrid=True)
    L, bc = -source * q * dx, fc.DirichletBC(W.sub(2), head, ["left", "right"])
    hybrid = fc.solve(a == L, bc, condense=True)
    for ours, theirs in zip(hybrid.split(), mixed.split()):
        assert fc.error_norm(ours, theirs) < 1e-12 * fc.error_norm(theirs, 0)

    flux, cells = hybrid.split()[0], fc.TestFunction(W.sub(1))
    assert abs(fc.assemble(dot(flux, n) * cells * dK - source * cells * dx)).max() < 1e-13 * abs(flux.values).max()
    S = fc.assemble_system(a, L, bc, condense=True)[0].toarray()
    S /= np.sqrt(np.outer(S.diagonal(), S.diagonal()))
    assert len(S) == W.sub(2).num_dofs - len(bc.dofs) and abs(S - S.T).max() < 1e-12 < np.linalg.eigvalsh(S)[0]


def test_condensing_bubbles_and_interior_dofs():
    mesh = awkward("triangle", 3)
    for W, a, v in (stokes(mesh, ("P+B", 1)), stokes(mesh, ("P", 4), ("DG", 2))):
        problem = a == y * v[0] * dx, fc.DirichletBC(W.sub(0), 0)
        np.testing.assert_allclose(
            *(fc.solve(*problem, zero_mean=True, condense=c).values for c in (True, False)), atol=1e-11
        )
    _, u, v = pair(mesh, "DG", 1)
    assert fc.error_norm(fc.solve(u * v * dx == x * v * dx, condense=True), x) < 1e-14
    _, u, v = pair(mesh, "P", 1)
    with pytest.raises(fc.SolveError, match="nothing to condense"):
        fc.solve(u * v * dx == v * dx, condense=True)


@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_a_pure_neumann_problem(solver):
    V, u, v = pair(awkward("triangle", 4), "P+B", 2)
    a, exact = dot(grad(u), grad(v)) * dx, x**2 - sp.Rational(1, 3)
    assert fc.error_norm(fc.solve(a == -2 * v * dx + 2 * v * ds("right"), zero_mean=True, solver=solver), exact) < 1e-9
    with pytest.raises(fc.SolveError, match="incompatible.*miss by 1"):
        fc.solve(a == -2 * v * dx + v * ds("right"), zero_mean=True, solver=solver)
    with pytest.warns(UserWarning, match="incompatible"):
        fc.solve(a == -2 * v * dx + 2.01 * v * ds("right"), zero_mean=True, solver=solver)
    with pytest.raises(fc.SolveError, match="up to a constant.*zero_mean"):
        fc.solve(a == -2 * v * dx + 2 * v * ds("right"), solver=solver)
    for extra, bcs in ((u * v * dx, ()), (0, fc.DirichletBC(V, 0, "left"))):
        with pytest.raises(fc.SolveError, match="already"):
            fc.solve(a + extra == v * dx, bcs, zero_mean=True, solver=solver)


def test_zero_mean_is_the_lagrange_multiplier_without_its_fill():
    mesh = awkward("triangle", 4)
    V, u, v = pair(mesh, "P", 2)
    (w, c), (r, d) = (
        fc.TrialFunctions(V * fc.FunctionSpace(mesh, "R", 0)),
        fc.TestFunctions(V * fc.FunctionSpace(mesh, "R", 0)),
    )
    # Conservative advection: the null vector is no constant.
    bordered = fc.solve((dot(grad(w), grad(r)) - w * r.diff(x) + c * r + d * w) * dx == (x - y) * r * dx)
    pinned = fc.solve((dot(grad(u), grad(v)) - u * v.diff(x)) * dx == (x - y) * v * dx, zero_mean=u)
    np.testing.assert_allclose(pinned.values, bordered.split()[0].values, atol=1e-12)


def test_zero_mean_with_a_trace():
    W, a, _, q = darcy(awkward("triangle", 4), 1, hybrid=True)
    M, b, _, r = darcy(W.mesh, 1, hybrid=False)
    hybrid = fc.solve(a == (x - y) * q * dx, zero_mean=W.sub(1), condense=True).split()[1]
    mixed = fc.solve(b == (x - y) * r * dx, fc.DirichletBC(M.sub(0), 0), zero_mean=1).split()[1]
    assert fc.error_norm(hybrid, mixed) < 1e-13 and abs(fc.assemble(hybrid * dx)) < 1e-15


@pytest.mark.parametrize("solver", ["direct", "minres"])
@pytest.mark.parametrize(
    "mesh", [fc.unit_square(2), fc.unit_square(12), awkward("triangle", 7), awkward("hexahedron", 2)], ids=str
)
def test_singular_saddle_points_are_refused(mesh, solver):
    for pairs in ((("P", 2), ("P", 1)), (("P+B", 1), ("P", 1)), (("P", 4), ("P", 3))):
        W, a, v = stokes(mesh, *pairs)
        with pytest.raises(fc.SolveError, match=r"'p' is determined only up to a constant.*W.sub\(1\)"):
            fc.solve(a == y * v[0] * dx, fc.DirichletBC(W.sub(0), 0), solver=solver)
    W, a, v = stokes(fc.unit_square(8), ("P", 1))
    with pytest.raises(fc.SolveError, match="unstable pair"):
        fc.solve(a == y * v[0] * dx, fc.DirichletBC(W.sub(0), 0), zero_mean=True, solver=solver)


@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_other_singular_systems_are_refused(solver):
    mesh = awkward("triangle", 4)
    V, u, v = pair(mesh, "P", 2, shape=2)
    with pytest.raises(fc.SolveError, match="rigid body"):
        fc.solve(inner(sym(grad(u)), grad(v)) * dx == 0, fc.DirichletBC(V, 0, sp.Eq(x, 0) & sp.Eq(y, 0)), solver=solver)
    _, u, v = pair(mesh, "N1curl", 1)
    with pytest.raises(fc.SolveError, match="singular"):
        fc.solve(fc.curl(u) * fc.curl(v) * dx == x * fc.curl(v) * dx, solver=solver)
    apart = fc.Mesh(np.vstack([mesh.points, mesh.points + 2]), np.vstack([mesh.cells, mesh.cells + len(mesh.points)]))
    V, u, v = pair(apart, "P", 1)
    with pytest.raises(fc.SolveError, match="piece of the mesh"):
        fc.solve(dot(grad(u), grad(v)) * dx == 0, fc.DirichletBC(V, 1, x < 1.5), solver=solver)


@pytest.mark.parametrize("contrast", [1e-12, 1e12])
def test_twelve_orders_of_magnitude(contrast):
    mesh, k = fc.unit_square(16), sp.Piecewise((contrast, x > 0.5), (1, True))
    flow = 2 / (1 + 1 / contrast)
    W, a, t, _ = darcy(mesh, k, hybrid=False)
    flux = fc.solve(a == t[0] * ds("left"), fc.DirichletBC(W.sub(0), 0, ["top", "bottom"])).split()[0]
    assert fc.assemble(flux[0] * ds("right")) == pytest.approx(flow, rel=1e-9)
    V, u, v = pair(mesh, "P", 1)
    uh = fc.solve(k * dot(grad(u), grad(v)) * dx == 0, fc.DirichletBC(V, 1 - x, ["left", "right"]))
    assert fc.evaluate(uh, [0.5, 0.5]) == pytest.approx(1 / (1 + contrast), rel=1e-9)
    W, a, v = stokes(mesh, viscosity=contrast)
    pressure = fc.solve(a == 0, fc.DirichletBC(W.sub(0), [y * (1 - y), 0]), zero_mean=True).split()[1]
    assert fc.error_norm(pressure, contrast * (1 - 2 * x)) < 1e-9 * contrast


@pytest.mark.parametrize(
    ("solver", "preconditioner"),
    [
        ("cg", "none"),
        ("cg", "jacobi"),
        ("cg", "amg"),
        ("minres", "auto"),
        ("gmres", "ilu"),
        ("gmres", "amg"),
        ("cg", lambda A: np.eye(A.shape[0])),
        (spsolve, "auto"),
    ],
)
def test_linear_solvers(solver, preconditioner):
    V, u, v = pair(awkward("triangle", 12), "P", 2)
    a = (dot(grad(u), grad(v)) + 5 * int(solver == "gmres") * u.diff(y) * v) * dx
    uh = fc.solve(a == -2 * v * dx, fc.DirichletBC(V, x**2), solver=solver, preconditioner=preconditioner)
    assert (
        fc.error_norm(uh, x**2) < 1e-8
        and uh.info.residual <= 1e-10
        and (uh.info.iterations > 0) == isinstance(solver, str)
    )


def test_solvers_answer_for_their_residual():
    V, u, v = pair(fc.unit_square(12), "P", 1)
    problem = (dot(grad(u), grad(v)) + 200 * u.diff(x) * v) * dx == v * dx, fc.DirichletBC(V, 0)
    with pytest.raises(fc.SolveError, match="not symmetric"):
        fc.solve(*problem, solver="cg", preconditioner="jacobi")
    with pytest.raises(fc.SolveError, match="after 3 iterations"):
        fc.solve(*problem, solver="gmres", preconditioner=None, max_iterations=3)
    with pytest.raises(fc.SolveError, match="answer is wrong"):
        fc.solve(*problem, solver=lambda A, b: b)


def test_multigrid_iterations_stay_level():
    def poisson(n):
        V, u, v = pair(fc.unit_square(n), "P", 1)
        return fc.solve(dot(grad(u), grad(v)) * dx == v * dx, fc.DirichletBC(V, 0), solver="cg")

    def cantilever(n):
        V, u, v = pair(fc.rectangle((0, 0), (8, 1), (2 * n, n // 4)), "P", 2, shape=2)
        return fc.solve(
            (inner(sym(grad(u)), grad(v)) + div(u) * div(v)) * dx == v[1] * dx,
            fc.DirichletBC(V, 0, "left"),
            solver="cg",
        )

    def flow(n):
        W, a, v = stokes(fc.unit_square(n // 2))
        return fc.solve(a == y**2 * v[0] * dx, fc.DirichletBC(W.sub(0), 0), zero_mean=True, solver="minres")

    for problem in (poisson, cantilever, flow):
        coarse, fine = (problem(n).info.iterations for n in (32, 96))
        assert fine < 1.5 * coarse, problem


def test_auto_chooses_by_size_and_structure():
    for n, drift, expected in ((4, 0, "direct"), (14, 0, "cg with amg"), (14, 3, "gmres with amg")):
        V, u, v = pair(fc.unit_cube(n), "P", 2)
        uh = fc.solve(
            (dot(grad(u), grad(v)) + drift * u.diff(y) * v) * dx == -2 * v * dx, fc.DirichletBC(V, x * z + x**2)
        )
        assert uh.info.solver == expected and fc.error_norm(uh, x * z + x**2) < 1e-8


@pytest.mark.parametrize("contrast", [1e-12, 1e12])
def test_krylov_methods_see_the_small_rows_too(contrast):
    mesh = fc.unit_square(40)
    V, u, v = pair(mesh, "P", 1)
    poisson = (
        sp.Piecewise((contrast, x > 0.5), (1, True)) * dot(grad(u), grad(v)) * dx == 0,
        fc.DirichletBC(V, sp.sin(3 * y + x)),
    )
    assert fc.solve(*poisson, solver="cg").values == pytest.approx(fc.solve(*poisson).values, abs=1e-8)
    W, a, v = stokes(fc.unit_square(8), viscosity=contrast)
    uh = fc.solve(a == 0, fc.DirichletBC(W.sub(0), [y * (1 - y), 0]), zero_mean=True, solver="minres")
    assert fc.error_norm(uh.split()[1], contrast * (1 - 2 * x)) < 1e-7 * contrast


def test_darcy_by_a_krylov_method():
    _, a, t, q = darcy(awkward("triangle", 16), 1 + x, hybrid=False)
    direct, krylov = (fc.solve(a == q * dx + x * t[0] * ds, solver=solver) for solver in ("direct", "minres"))
    assert krylov.values == pytest.approx(direct.values, abs=1e-8) and krylov.info.iterations < 150


@pytest.mark.parametrize("penalty", [1e12, 1e30, 1e100, 1e250])
@pytest.mark.parametrize(("solver", "preconditioner"), [("cg", "amg"), ("gmres", "ilu"), ("minres", "jacobi")])
def test_a_penalty_hides_no_rows_from_a_krylov_method(penalty, solver, preconditioner):
    V = fc.FunctionSpace(fc.unit_square(8), "P", 2)
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    F = (dot(grad(u), grad(v)) - v) * dx + penalty * (u - 1) * v * fc.ds("left")
    uh = fc.solve(F == 0, solver=solver, preconditioner=preconditioner, rtol=1e-12)
    assert fc.error_norm(uh, 1 + x - x**2 / 2) < 1e-8


@pytest.mark.parametrize("viscosity", [1e-9, 1e21])
def test_a_krylov_method_solves_stokes_in_any_units(viscosity):
    mesh = fc.unit_square(6)
    W = fc.FunctionSpace(mesh, "P", 2, (2,)) * fc.FunctionSpace(mesh, "P", 1)
    (u, p), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    F = (viscosity * fc.inner(grad(u), grad(v)) - p * fc.div(v) - q * fc.div(u)) * dx
    wh = fc.solve(F == 0, fc.DirichletBC(W.sub(0), [y * (1 - y), 0]), zero_mean=p, solver="minres")
    assert fc.error_norm(wh.split()[1] / viscosity, 1 - 2 * x) < 1e-6


def test_slip_holds_nothing_where_there_is_no_boundary():
    mesh = fc.unit_square(3)
    U = fc.FunctionSpace(mesh, "P", 1, shape=2, periodic=[("left", "right"), ("bottom", "top")])
    found = fc.project([1, 2], U, bcs=[fc.DirichletBC(U, 0, along=fc.FacetNormal(mesh))])
    assert fc.error_norm(found, [1, 2]) < 1e-12
