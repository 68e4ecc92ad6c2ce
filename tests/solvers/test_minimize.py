"""Minima of energies."""

import numpy as np
import pytest
import sympy as sp
from sympy.abc import x, y

import formc as fc
from formc import dot, ds, dx, grad, inner
from formc.solvers import choice

METHODS = pytest.mark.parametrize("method", ["newton", "cg"])


def descended(E, w, *args, **options):
    energies = []
    fc.minimize(E, w, *args, callback=lambda _: energies.append(fc.assemble(E)), **options)
    assert len(energies) == len(w.info.history) - 1
    assert (np.diff(energies) <= 1e-13 * max(map(abs, energies))).all()
    return energies[-1]


@METHODS
@pytest.mark.parametrize(("p", "middle"), [(3, 0.184025735827), (4, 0.253166952618)])
def test_the_p_laplacian_from_zero(p, middle, method):
    V = fc.FunctionSpace(fc.unit_square(8), "P", 1)
    w = fc.Field(V)
    descended((dot(grad(w), grad(w)) ** sp.Rational(p, 2) / p - w) * dx, w, fc.DirichletBC(V, 0), method=method)
    assert fc.evaluate(w, [0.5, 0.5]) == pytest.approx(middle, abs=1e-9)
    if method == "newton":
        a, b, c = [r for r in w.info.history if r > 1e-14][-3:]
        assert np.log(c / b) / np.log(b / a) > 1.7 and len(w.info.history) < 15


@METHODS
@pytest.mark.parametrize("start", [sp.sin(sp.pi * x) / 10, 0])
@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_the_double_well_even_from_its_maximum(start, method, unit):
    V = fc.FunctionSpace(fc.unit_interval(32), "P", 1)
    w = fc.interpolate(start, V)
    E = unit * (w.diff(x) ** 2 / 200 + (w**2 - 1) ** 2 / 4) * dx
    assert descended(E, w, fc.DirichletBC(V, 0), method=method) / unit == pytest.approx(0.0944330524, abs=1e-10)
    fc.minimize(E, w, fc.DirichletBC(V, 0), method=method)
    assert len(w.info.history) <= 3 or method == "cg"


@METHODS
def test_an_infinite_hessian(method):
    """-(|w'|^-1/2 w')' = 1 with w'(1) = 0 has w' = (1 - x)^2, which is exact at the midpoints."""
    V = fc.FunctionSpace(fc.unit_interval(8), "P", 1)
    w = fc.Field(V)
    descended((abs(w.diff(x)) ** 1.5 / 1.5 - w) * dx, w, fc.DirichletBC(V, 0, "left"), method=method)
    assert fc.evaluate(w, [1.0]) == pytest.approx(1 / 3 - 1 / 12 / 64)


@METHODS
def test_a_free_constant(method):
    V = fc.FunctionSpace(fc.unit_square(4), "P", 2)
    w = fc.Field(V)
    descended(dot(grad(w - x * y), grad(w - x * y)) * dx + 1 * dx(domain=V.mesh), w, method=method)
    assert np.ptp(w.values - fc.interpolate(x * y, V).values) < 1e-8


def test_a_column_buckles_beyond_eulers_load():
    """Its straight state is an equilibrium at any load. Euler's is E pi^2 / (48 L^2), as Poisson's ratio is 0."""
    V = fc.FunctionSpace(fc.rectangle((0, -0.5), (20, 0.5), (20, 2), "quadrilateral"), "Q", 2, shape=(2,))
    w, load = fc.Field(V), sp.Symbol("load")
    strain = (grad(w) + grad(w).T + grad(w).T * grad(w)) / 2
    E = inner(strain, strain) / 2 * dx + load * w[0] * ds("right")
    for share, buckles in ((0.97, False), (1.03, True)):
        w.values[:] = 0
        fc.minimize(E, w, fc.DirichletBC(V, 0, "left"), {load: share * np.pi**2 / 48 / 400})
        assert abs(fc.evaluate(w, [20, 0])[1]) > 3 if buckles else abs(fc.evaluate(w, [20, 0])[1]) < 1e-6


def test_boundary_values_that_would_crush_the_cells_beside_them():
    V = fc.FunctionSpace(fc.unit_interval(50), "P", 1)
    w = fc.Field(V)
    descended((w.diff(x) - sp.log(1 + w.diff(x))) * dx, w, fc.DirichletBC(V, -x / 2))
    assert fc.error_norm(w, -x / 2) < 1e-10


def test_with_multigrid(monkeypatch):
    monkeypatch.setitem(choice.DIRECT_UP_TO, 2, 100)
    V = fc.FunctionSpace(fc.unit_square(24), "P", 1)
    w = fc.Field(V)
    assert descended((dot(grad(w), grad(w)) / 20 + (w**2 - 1) ** 2) * dx, w) < 1e-18
    assert w.info.solver == "cg with amg" and abs(w.values) == pytest.approx(1)


@METHODS
def test_failures_leave_the_field_as_it_was(method):
    V = fc.FunctionSpace(fc.unit_interval(4), "P", 1)
    w = fc.interpolate(x, V)
    for E, options, message in [
        ((w.diff(x) ** 2 - w) * dx, {}, "without bound"),
        (-(w**2) * dx, {}, "without bound"),
        ((w - 9) ** 4 * dx, {"max_iterations": 2}, "not enough"),
        (sp.log(w - 5) * dx, {}, "cannot begin"),
    ]:
        with pytest.raises(fc.SolveError, match=message):
            fc.minimize(E, w, method=method, **options)
        assert (w.values == V.mesh.points[:, 0]).all()
    for args, message in [((w * fc.TestFunction(V) * dx, w), "functional"), ((w**2 * dx, fc.Field(V)), "not depend")]:
        with pytest.raises(fc.FormError, match=message):
            fc.minimize(*args, method=method)
