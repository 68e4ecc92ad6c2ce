"""Preconditioners for H(curl) and H(div), and incomplete factorisations."""

import pytest
import sympy as sp
from meshes import awkward
from sympy.abc import x, y

import formc as fc
from formc import curl, div, dot, dx, grad, inner


def riesz(mesh, family, degree, essential=True, mass=1):
    """The inner product of the space itself. The solution is a constant vector."""
    V = fc.FunctionSpace(mesh, family, degree)
    u, v, d = fc.TrialFunction(V), fc.TestFunction(V), curl if family == "N1curl" else div
    exact = sp.Matrix([1, 2, 3][: mesh.dim])
    return (inner(d(u), d(v)) + mass * dot(u - exact, v)) * dx == 0, [fc.DirichletBC(V, exact)] * essential, exact


@pytest.mark.parametrize("essential", [True, False])
@pytest.mark.parametrize(
    ("cell", "n", "family", "degree"),
    [
        ("triangle", 8, "N1curl", 2),
        ("triangle", 8, "BDM", 1),
        ("quadrilateral", 8, "RT", 2),
        ("tetrahedron", 4, "N1curl", 1),
        ("tetrahedron", 4, "RT", 1),
        ("hexahedron", 12, "N1curl", 1),
    ],
)
@pytest.mark.slow
def test_auxiliary_spaces_keep_the_iterations_level(cell, n, family, degree, essential):
    counts = []
    for divisions in (n, 2 * n):
        equation, bcs, exact = riesz(
            getattr(fc, "unit_cube" if "hedron" in cell else "unit_square")(divisions, cell), family, degree, essential
        )
        uh = fc.solve(equation, bcs, solver="cg", preconditioner="auxiliary")
        assert fc.error_norm(uh, exact) < 1e-6
        counts.append(uh.info.iterations)
    assert counts[1] < 1.5 * counts[0] and counts[1] < 40  # Without a good preconditioner, they double.


def test_auto_takes_auxiliary_spaces_only_where_they_apply():
    mesh = awkward("tetrahedron", 12)
    for mass, method in ((1, "cg with auxiliary"), (-30, "direct")):
        equation, bcs, exact = riesz(mesh, "N1curl", 1, mass=mass)
        uh = fc.solve(equation, bcs)
        assert uh.info.solver == method and fc.error_norm(uh, exact) < 1e-7
    with pytest.raises(fc.SolveError, match="singular"):
        fc.solve(*riesz(mesh, "N1curl", 1, mass=0)[:2])
    V = fc.FunctionSpace(mesh, "P", 1)
    with pytest.raises(fc.SolveError, match="is for one N1curl"):
        fc.solve((fc.TrialFunction(V) - 1) * fc.TestFunction(V) * dx == 0, solver="cg", preconditioner="auxiliary")


@pytest.mark.parametrize(("n", "degree"), [(9, 1), (5, 2)])
def test_auto_iterates_on_mixed_poisson_in_3d(n, degree):
    mesh = awkward("tetrahedron", n)
    W = fc.FunctionSpace(mesh, "RT", degree) * fc.FunctionSpace(mesh, "DG", degree - 1)
    (s, p), (r, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    wh = fc.solve((dot(s, r) - p * div(r) - q * div(s)) * dx + x * dot(r, fc.FacetNormal(mesh)) * fc.ds == 0)
    assert wh.info.solver == "gmres with block" and fc.error_norm(wh.split()[0], [-1, 0, 0]) < 1e-8


@pytest.mark.parametrize("solver", ["cg", "minres"])
def test_symmetric_methods_with_an_incomplete_factorisation(solver):
    V = fc.FunctionSpace(fc.unit_cube(10), "P", 2)
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    problem = dot(grad(u), grad(v)) * dx == -2 * v * dx, fc.DirichletBC(V, x**2)
    uh, plain = (fc.solve(*problem, solver=solver, preconditioner=name) for name in ("ilu", "jacobi"))
    assert fc.error_norm(uh, x**2) < 1e-9 and uh.info.iterations < plain.info.iterations / 3


def test_minres_with_an_incomplete_factorisation_of_a_saddle_point():
    mesh = fc.unit_square(12)
    W = fc.FunctionSpace(mesh, "P", 2, 2) * fc.FunctionSpace(mesh, "P", 1)
    (u, p), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    F, bc = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx, fc.DirichletBC(W.sub(0), [y * (1 - y), 0])
    wh = fc.solve(F == 0, bc, zero_mean=p, solver="minres", preconditioner="ilu")
    assert fc.error_norm(wh.split()[1], 1 - 2 * x) < 1e-7
