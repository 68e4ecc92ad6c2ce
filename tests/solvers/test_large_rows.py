"""Equations whose rows differ by many orders of magnitude."""

import pytest
from sympy.abc import x, y

import formc as fc
from formc import dot, ds, dx, grad

mesh = fc.unit_square(4)


@pytest.mark.parametrize("penalty", [1e10, 1e12])
def test_newton_is_not_fooled_by_large_rows(penalty):
    P2 = fc.FunctionSpace(mesh, "P", 2)
    w, q, exact = fc.Field(P2), fc.TestFunction(P2), 1 + x * y
    F = (dot(grad(w), grad(q)) + 10 * (w**3 - exact**3) * q) * dx + penalty * (w - exact) * q * ds
    fc.solve(F == 0, unknown=w)
    assert fc.error_norm(w, exact) < 1e-8
