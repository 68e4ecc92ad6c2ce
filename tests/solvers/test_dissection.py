"""Factorisations of systems that are large enough to be ordered by nested dissection."""

import numpy as np
import pytest
import sympy as sp
from meshes import awkward
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve
from sympy.abc import x, y

import formc as fc
from formc import avg, div, dot, dS, ds, dx, grad, inner, jump
from formc.solvers.dissection import dissection_of
from formc.solvers.layout import Layout


def fill(A, order):
    factors = splu(sparse.csc_matrix(A[order][:, order]), "NATURAL", 0.0, options={"SymmetricMode": True})
    return factors.L.nnz


@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)])
def test_the_fill_is_that_of_georges_order(element):
    """On a grid of n unknowns that is 31/8 n log2(n), where a band has n^1.5. Cells are coupled across facets only."""
    V = fc.FunctionSpace(fc.unit_square(128, "quadrilateral"), *element)
    u, v, n = fc.TrialFunction(V), fc.TestFunction(V), V.num_dofs
    A = fc.assemble(u * v * dx + jump(u) * jump(v) * dS if V.family == "DG" else u * v * dx)
    order = dissection_of(A, Layout(V, np.arange(n), ("u",))).order
    assert sorted(order) == list(range(n)) and fill(A, order) < 31 / 8 * n * np.log2(n)


def stokes(pressure_degree, viscosity=1):
    mesh = awkward("triangle", 18)
    W = fc.FunctionSpace(mesh, "P", 2, 2) * fc.FunctionSpace(mesh, "P", pressure_degree)
    (u, p), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    F = (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    return F == 0, fc.DirichletBC(W.sub(0), [y * (1 - y), 0])


@pytest.mark.parametrize("viscosity", [1e-12, 1, 1e21])
def test_a_saddle_point_keeps_all_its_digits(viscosity):
    velocity, pressure = fc.solve(*stokes(1, viscosity), zero_mean=True, solver="direct").split()
    assert fc.error_norm(velocity, [y * (1 - y), 0]) < 1e-13 and fc.error_norm(pressure / viscosity, 1 - 2 * x) < 1e-11


@pytest.mark.parametrize(
    ("degree", "zero_mean", "message"), [(1, None, "up to a constant"), (2, True, "unstable pair")]
)
def test_the_shift_hides_no_singularity(degree, zero_mean, message):
    with pytest.raises(fc.SolveError, match=message):
        fc.solve(*stokes(degree), zero_mean=zero_mean, solver="direct")


@pytest.mark.parametrize("kind", ["transport", "waves", "swapped", "upwind"])
def test_weak_diagonals(kind):
    V = fc.FunctionSpace(
        awkward("triangle", 24), *(("DG", 1) if kind == "upwind" else ("P", 2)), (2,) * (kind == "swapped")
    )
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    if kind == "swapped":  # Its whole diagonal is zero.
        a, L = (u[0] * v[1] + 2 * u[1] * v[0]) * dx, x * v[0] * dx
    elif kind == "waves":
        a, L = (inner(grad(u), grad(v)) - 15000 * u * v) * dx, x * v * dx
    else:
        a, L = (u.diff(x) + u.diff(y) / 2) * v * dx + u * v * ds(["left", "bottom"]), sp.sin(x) * v * dx
        if kind == "upwind":
            flux = dot([1, 0.5], fc.plus(fc.FacetNormal(V.mesh)))
            a += (abs(flux) / 2 * jump(v) - flux * avg(v)) * jump(u) * dS
    expected = spsolve(sparse.csc_matrix(fc.assemble(a)), fc.assemble(L))
    assert fc.solve(a == L, solver="direct").values == pytest.approx(expected, abs=1e-9 * abs(expected).max())
