"""Recognising stabilisation, and comparing with a given strong form."""

import pytest
import sympy as sp
from sympy.abc import x, y

import formc as fc
from formc import div, dot, ds, dx, grad, laplace

mesh = fc.unit_square(4)
V = fc.FunctionSpace(mesh, "P", 1)
u, v, f, g = fc.TrialFunction(V), fc.TestFunction(V), sp.Function("f")(x, y), sp.Function("g")(x, y)
area, stiffness = dx(domain=mesh), dot(grad(u), grad(v))
steady = (stiffness - f * v) * dx


@pytest.mark.parametrize("tau", [fc.CellDiameter(mesh) ** 2 / 10, sp.Symbol("tau")])
def test_a_factored_test_function_is_understood(tau):
    weight = v + tau * v.diff(x)
    F = (stiffness + (u.diff(x) - f) * weight - tau * laplace(u) * v.diff(x)) * dx
    study = fc.manufacture(F, {u: x**3 * y}, params={"tau": 1e-4})
    assert sp.expand(study.data[f] - (3 * x**2 * y - 6 * x * y)) == 0
    assert study.run(levels=3).passed


def test_strong_is_compared_for_any_parameter_and_on_the_boundary(tmp_path):
    k = sp.Symbol("k")
    study = fc.manufacture(steady, {u: x**3 * y}, strong={u: -div(k * grad(u)) - f}, params={k: 1})
    assert not study.run(levels=2).passed
    with pytest.raises(fc.FormError, match="differs from `strong`"):
        study.write_test(tmp_path / "test_wrong.py")

    exact = {u: (1 - x) * sp.exp(x + y)}  # Zero on the right, where it cannot tell a Robin term's sign.
    for sign in (1, -1):
        F = steady + (sign * u - g) * v * ds("right")
        assert fc.manufacture(F, exact, strong={"right": u.diff(x) + u - g}).run(levels=3).passed == (sign == 1)
    forgotten = fc.manufacture(steady, exact, strong={"right": u.diff(x) + sp.exp(1 + y)})
    assert not forgotten.run(levels=2).passed
