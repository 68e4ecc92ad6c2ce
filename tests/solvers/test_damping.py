"""Newton's method where full steps are right, and where they are not."""

import numpy as np
import pytest
import sympy as sp
from common import pair
from sympy.abc import x

import formc as fc
from formc import ds, dx, grad, inner

LOAD = sp.Symbol("load")


def cantilever():
    V = fc.FunctionSpace(fc.rectangle((0, 0), (20, 1), (20, 2), "quadrilateral"), "Q", 2, shape=(2,))
    w = fc.Field(V)
    F = sp.eye(2) + grad(w)
    stored = 3846 * (inner(F, F) / 2 - sp.log(F.det())) + 2885 * sp.log(F.det()) ** 2
    return stored * dx + LOAD * w[1] * ds("right"), w, fc.DirichletBC(V, 0, "left")


@pytest.mark.parametrize("load", [0.1, 1.5, 5])
def test_no_more_than_twice_the_steps_of_plain_newton(load):
    energy, w, bc = cantilever()
    found = []
    for line_search in (False, True):
        w.values[:] = 0
        fc.solve(fc.derivative(energy, w) == 0, bc, {LOAD: load}, unknown=w, line_search=line_search)
        found.append((len(w.info.history) - 1, w.values.copy()))
    assert w.info.history[1] > 100 * w.info.history[0]
    assert found[1][0] <= 2 * found[0][0] and found[1][1] == pytest.approx(found[0][1], abs=1e-7)
    if load == 0.1:  # Euler and Bernoulli, in plane strain.
        assert fc.evaluate(w, [20, 0.5])[1] == pytest.approx(-load * 20**3 * 4 * (1 - 0.3**2) / 1e4, rel=0.01)


def test_a_load_that_full_steps_cannot_take():
    energy, w, bc = cantilever()
    problem = fc.derivative(energy, w) == 0, bc, {LOAD: 13.5}
    with pytest.raises(fc.SolveError, match="did not converge"):
        fc.solve(*problem, unknown=w, line_search=False)
    tip = fc.evaluate(fc.solve(*problem, unknown=w), [20, 0.5])
    assert len(w.info.history) < 30
    w.values[:] = 0  # Without any load, the residual is mere rounding.
    for load in np.linspace(0, 1, 11) ** 2 * 13.5:
        fc.solve(*problem[:2], {LOAD: load}, unknown=w)
    assert tip == pytest.approx(fc.evaluate(w, [20, 0.5]))


@pytest.mark.parametrize("hardening", [0.1, 0.001])
def test_unloading_from_a_plastic_state(hardening):
    """With the soft tangent, full steps jump from one branch to the other and back."""
    V, _, v = pair(fc.unit_interval(4), "P", 1)
    w = fc.interpolate(3 * x, V)
    stress = hardening * w.diff(x) + (1 - hardening) * sp.Max(-1, sp.Min(1, w.diff(x)))
    problem = stress * v.diff(x) * dx - 0.5 * v * ds("right") == 0, fc.DirichletBC(V, 0, "left")
    with pytest.raises(fc.SolveError, match="did not converge"):
        fc.solve(*problem, unknown=w, line_search=False)
    assert fc.error_norm(fc.solve(*problem, unknown=w), x / 2) < 1e-12 and len(w.info.history) < 12


def test_the_scale_of_an_equation_does_not_matter():
    V = fc.FunctionSpace(fc.unit_interval(1), "DG", 0)
    counts = set()
    for weight in (1e-6, 1, 1e6):
        w, (r, s) = fc.interpolate([6, 0], V * V), fc.TestFunctions(V * V)
        a, b = w.split()
        fc.solve((sp.atan(a) * r + LOAD * (b - a**2) * s) * dx == 0, params={LOAD: weight}, unknown=w)
        assert w.values == pytest.approx([0, 0], abs=1e-9)
        counts.add(len(w.info.history))
    assert max(counts) - min(counts) <= 3


def test_the_callback_sees_each_step():
    V, u, v = pair(fc.unit_interval(1), "DG", 0)
    w, seen = fc.interpolate(1, V), []
    fc.solve((w**2 - 2) * v * dx == 0, unknown=w, callback=lambda field: seen.append(field.values[0]))
    assert seen[:3] == pytest.approx([3 / 2, 17 / 12, 577 / 408]) and len(seen) == len(w.info.history) - 1
    with pytest.raises(ZeroDivisionError):
        fc.solve((w**2 - 9) * v * dx == 0, unknown=w, callback=lambda field: 1 / 0)
    assert w.values == pytest.approx([2**0.5])
    with pytest.raises(fc.FormError, match="unknown=w"):
        fc.solve((u - 1) * v * dx == 0, callback=print)
