"""Newton's and Picard's iterations."""

import numpy as np
import pytest
import sympy as sp
from common import pair, stokes
from meshes import awkward
from sympy.abc import x, y, z

import formc as fc
from formc import div, dot, dx, grad, inner


def p_laplacian():
    V = fc.FunctionSpace(awkward("triangle", 8), "P", 2)
    w, exact = fc.interpolate(2 * x + y, V), sp.exp(x) + y
    source = -div(dot(grad(exact), grad(exact)) * grad(exact))
    return fc.derivative((dot(grad(w), grad(w)) ** 2 / 4 - source * w) * dx, w), fc.DirichletBC(V, exact), w, exact


def test_newton_converges_quadratically():
    F, bc, w, exact = p_laplacian()
    assert fc.solve(F == 0, bc, unknown=w, rtol=1e-13) is w and fc.error_norm(w, exact) < 1e-4
    a, b, c = [r for r in w.info.history if r > 1e-12][-3:]
    assert np.log(c / b) / np.log(b / a) > 1.8
    assert len(fc.solve(F == 0, bc, unknown=w).info.history) <= 2


def test_a_jacobian_takes_the_quadrature_of_its_residual():
    V, _, v = pair(fc.unit_square(2), "P", 1)
    w = fc.interpolate(9 * x * y, V)
    F = x**6 * sp.exp(w) * v * dx
    np.testing.assert_allclose(fc.assemble(fc.derivative(F, w)).sum(axis=1), fc.assemble(F), rtol=1e-13)


def test_the_line_search_saves_newton():
    V, _, v = pair(fc.unit_interval(4), "P", 1)
    for function, start, root in ((sp.atan, 10, 0), (sp.log, 50, 1)):
        w = fc.interpolate(start, V)
        assert fc.solve(function(w) * v * dx == 0, unknown=w).values == pytest.approx([root] * 5, abs=1e-9)


@pytest.mark.parametrize("split", [True, False])
def test_picard(split):
    V, u, v = pair(awkward("triangle", 4), "P", 2)
    w, exact = fc.Field(V), x * y
    u = u if split else w
    F = ((1 + w**2) * dot(grad(u), grad(v)) + (w * u.diff(x) + div((1 + exact**2) * grad(exact)) - exact * y) * v) * dx
    fc.solve(F == 0, fc.DirichletBC(V, exact), unknown=w, nonlinear="picard")
    assert fc.error_norm(w, exact) < 1e-9 and len(w.info.history) > 6


def test_a_failure_leaves_the_unknown_as_it_was():
    V, _, v = pair(fc.unit_interval(8), "P", 1)
    w = fc.interpolate(x * (1 - x), V)
    start = w.values.copy()
    with pytest.raises(fc.SolveError, match="Newton's method did not converge") as caught:  # Bratu's limit is 3.51.
        fc.solve((w.diff(x) * v.diff(x) - 10 * sp.exp(w) * v) * dx == 0, fc.DirichletBC(V, 0), unknown=w)
    assert len(caught.value.history) > 1 and (w.values == start).all()
    with pytest.raises(fc.FormError, match="unknown=w"):
        fc.solve(w**2 * v * dx == 0)


def test_navier_stokes_with_a_free_pressure():
    W = stokes(awkward("triangle", 3))[0]
    w, (v, q) = fc.interpolate((0, 5), W), fc.TestFunctions(W)
    (u, p), flow = w.split(), sp.Matrix([y**2, x**2])
    source = grad(flow) * flow - fc.laplace(flow) / 10 + grad(x - y)
    F = (inner(grad(u), grad(v)) / 10 + dot(grad(u) * u - source, v) - p * div(v) - q * div(u)) * dx
    fc.solve(F == 0, fc.DirichletBC(W.sub(0), flow), unknown=w, zero_mean=p)
    assert fc.error_norm(u, flow) + fc.error_norm(p, x - y) < 1e-9


def test_a_neo_hookean_block():
    V = fc.FunctionSpace(fc.unit_cube(1), "P", 2, (3,))
    w = fc.Field(V)
    F = sp.eye(3) + grad(w)
    residual = fc.derivative((inner(F, F) / 2 - sp.log(F.det()) + sp.log(F.det()) ** 2) * dx, w)
    bcs = [fc.DirichletBC(V.sub(k), 0, side) for k, side in enumerate(["left", "bottom", "back"])]
    fc.solve(residual == 0, [*bcs, fc.DirichletBC(V.sub(0), 1, "right")], unknown=w)
    s = sp.Symbol("s")
    thinning = sp.nsolve(s**2 - 1 + 2 * sp.log(2 * s**2), s, 0.8) - 1
    assert fc.error_norm(w, [x, thinning * y, thinning * z]) < 1e-9
    assert "degree 6" in fc.compile_form(fc.derivative(residual, w)).explain()
