"""What "auto" picks for large systems, and that it falls back. Each solution lies in its space, so it is known."""

import numpy as np
import pytest
import sympy as sp
from common import pair, stokes
from meshes import awkward
from scipy.sparse.linalg import splu
from sympy.abc import t, x, y, z

import formc as fc
from formc import curl, div, dot, ds, dx, grad, inner, limits
from formc.algebra.matrix import Matrix
from formc.algebra.sharing import sharing_of
from formc.solvers import choice, superlu
from formc.solvers.costs import Cost
from formc.solvers.dissection import dissection_of
from formc.solvers.layout import Layout


@pytest.fixture
def all_are_large(monkeypatch):
    monkeypatch.setitem(choice.DIRECT_UP_TO, 2, 1000)
    monkeypatch.setitem(choice.DIRECT_UP_TO, 3, 1000)


def rough(mesh):
    k = fc.Field(fc.FunctionSpace(mesh, "DG", 0))
    k.values = 10 ** np.random.default_rng(0).uniform(-4, 4, mesh.num_cells)
    return k


def solved_for(a, exact, bcs, **options):
    """The solution of a(u, v) = a(exact, v), and its error in the dofs."""
    w = fc.interpolate(exact, a.arguments[1].space)
    uh = fc.solve(a == fc.action(a, w), bcs, **options)
    return uh.info, abs(uh.values - w.values).max() / abs(w.values).max()


@pytest.mark.parametrize("kind", ["stokes", "strain", "oseen", "time step", "rough"])
@pytest.mark.parametrize("enclosed", [False, True])
@pytest.mark.slow
def test_flows_take_a_block_method(kind, enclosed):
    mesh = awkward("tetrahedron", 9)
    W, a, v = stokes(mesh, viscosity=rough(mesh) if kind == "rough" else 1)
    u, _ = fc.TrialFunctions(W)
    extra = {"strain": inner(grad(u).T, grad(v)), "oseen": 30 * dot(grad(u)[:, 0], v), "time step": 1e4 * dot(u, v)}
    velocity = [y * z, x**2, x - y]
    bc = fc.DirichletBC(W.sub(0), velocity, None if enclosed else [sp.Eq(x, 0), sp.Eq(y, 0), sp.Eq(y, 1)])
    info, error = solved_for(a + extra.get(kind, 0) * dx, [velocity, 1 - 2 * x], bc, zero_mean=enclosed)
    assert info.solver == "gmres with block" and info.iterations < 130 and error < (1e-3 if kind == "rough" else 1e-5)


@pytest.mark.parametrize(("family", "degree", "n"), [("RT", 1, 12), ("BDM", 1, 8), ("RT", 3, 4)])
@pytest.mark.parametrize("is_rough", [False, True])
@pytest.mark.slow
def test_mixed_poisson_of_any_degree(family, degree, n, is_rough):
    mesh = awkward("tetrahedron", n)
    W = fc.FunctionSpace(mesh, family, degree) * fc.FunctionSpace(mesh, "DG", degree - 1)
    (s, p), (r, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    a = ((rough(mesh) if is_rough else 1) * dot(s, r) - p * div(r) - q * div(s)) * dx
    info, error = solved_for(a, [[x, y, z], x], [])
    assert error < 1e-6 and (is_rough or (info.solver == "gmres with block" and info.iterations < 100))


@pytest.mark.parametrize(("eps", "method"), [(1, "gmres with amg"), (1e-5, "gmres with downwind")])
def test_convection(eps, method):
    V, u, v = pair(awkward("tetrahedron", 12), "P", 2)
    b = sp.Matrix([-1 - y, 1, z / 2])
    a = (eps * dot(grad(u), grad(v)) + dot(b, grad(u)) * (v + fc.CellDiameter(V.mesh) / 8 * dot(b, grad(v)))) * dx
    info, error = solved_for(a, x * y + z, fc.DirichletBC(V, x * y + z))
    assert info.solver == method and info.iterations < 60 and error < 1e-8


def test_a_slow_iteration_makes_way_for_a_factorisation(all_are_large):
    """Multigrid fails on a nearly incompressible solid. It is dropped long before its limit of 500 iterations."""
    V, u, v = pair(fc.unit_square(24), "P", 2, 2)
    a = (inner(grad(u), grad(v)) + 1e6 * div(u) * div(v)) * dx
    info, error = solved_for(a, [y**2, x], fc.DirichletBC(V, [y**2, x]))
    assert info.solver == "direct" and info.factorisations == 1 and error < 1e-7


def test_many_right_sides_earn_a_factorisation(all_are_large):
    V, u, v = pair(fc.unit_square(24), "P", 2)
    F = (u.diff(t) * v + dot(grad(u), grad(v)) - (x * (1 - x) + 2 * t) * v) * dx
    steps = list(fc.evolve(F, 0, fc.DirichletBC(V, t * x * (1 - x)), dt=0.1, t_end=3, scheme="backward-euler"))
    assert [steps[k][1].info.solver for k in (1, -1)] == ["cg with amg", "direct"]
    assert fc.error_norm(steps[-1][1], 3 * x * (1 - x)) < 1e-9


def test_rough_maxwell_goes_straight_to_a_factorisation_that_keeps_its_order(monkeypatch):
    monkeypatch.delattr(superlu, "_with_pivoting")
    V, u, v = pair(mesh := awkward("tetrahedron", 12), "N1curl", 1)
    info, error = solved_for((rough(mesh) * dot(curl(u), curl(v)) + dot(u, v)) * dx, [1, 2, 3], [])
    assert info.solver == "direct" and error < 1e-5


def navier_stokes():
    W, a, v = stokes(fc.unit_square(26), viscosity=sp.Rational(1, 20))
    u, exact = fc.TrialFunctions(W)[0], sp.Matrix([y**2, x**2])
    F = a + dot(grad(u) * u - grad(exact) * exact + fc.laplace(exact) / 20, v) * dx
    return W, F, fc.DirichletBC(W.sub(0), exact), exact


@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_newton_reuses_its_factors_unless_told_to_factorise(solver):
    W, F, bc, exact = navier_stokes()
    w = fc.solve(F == 0, bc, unknown=fc.Field(W), zero_mean=True, solver=solver)
    steps = len(w.info.history) - 1
    assert fc.error_norm(w.split()[0], exact) < 1e-9 and steps <= 6
    assert w.info.factorisations == steps if solver == "direct" else w.info.factorisations <= 2


def test_nonlinear_time_steps_share_factors():
    V, u, v = pair(fc.unit_square(40), "P", 2)
    F = (u.diff(t) * v + (1 + u**2) * dot(grad(u), grad(v)) - (1 - 2 * (x + t)) * v) * dx
    *_, (_, uh) = fc.evolve(F, x, fc.DirichletBC(V, x + t), dt=0.01, t_end=0.1, scheme="backward-euler")
    assert fc.error_norm(uh, x + 0.1) < 1e-9 and uh.info.factorisations <= 3


def test_a_solution_of_newton_that_is_one_of_many_is_refused():
    """The first Jacobian holds the constant, and the later ones do not."""
    V, _, v = pair(fc.unit_square(40), "P", 2)
    w = fc.Field(V)
    F = dot(grad(w), grad(v)) * dx + sp.Piecewise((w - 2, w < 1), (0, True)) * v * dx + (x - 0.5) * v * ds / 100
    with pytest.raises(fc.SolveError, match="singular"):
        fc.solve(F == 0, unknown=w)


@pytest.mark.parametrize(("cell", "n"), [("triangle", 40), ("tetrahedron", 8)])
def test_the_estimate_of_the_fill(cell, n):
    V, u, v = pair(awkward(cell, n), "P", 2)
    A = fc.assemble((u * v + dot(grad(u), grad(v))) * dx)
    layout = Layout(V, np.arange(V.num_dofs), ("u",))
    order = dissection_of(A, layout).order
    entries = splu(A[order][:, order].tocsc(), "NATURAL", 0.0, relax=1, options={"SymmetricMode": True}).nnz
    assert Cost.of(Matrix(A, sharing_of(V)), layout).entries == pytest.approx(entries, rel=0.25)
    assert dissection_of(2 * A, layout).order is order


def test_a_factorisation_beyond_the_memory_is_refused_before_it_starts(monkeypatch):
    V, u, v = pair(fc.unit_cube(12), "P", 2)
    problem = dot(grad(u), grad(v)) * dx == -2 * v * dx, fc.DirichletBC(V, x**2)
    monkeypatch.setattr(limits, "physical_memory", lambda: 2e7)
    monkeypatch.delattr(superlu, "_Static")
    with pytest.raises(fc.SolveError, match=r"would take about .* GB, and the memory is 0.02 GB. Use an iterative"):
        fc.solve(*problem, solver="direct")
    assert fc.error_norm(fc.solve(*problem), x**2) < 1e-8
