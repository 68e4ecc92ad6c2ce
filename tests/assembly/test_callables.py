"""Callables as data."""

import pytest
import sympy as sp
from sympy.abc import t, x, y

import formc as fc
from formc import dot, dx, grad

mesh = fc.unit_square(4)
V = fc.FunctionSpace(mesh, "P", 1)
u, v, w, f = fc.TrialFunction(V), fc.TestFunction(V), fc.interpolate(x, V), sp.Function("f")(x, y)
a, bc = dot(grad(u), grad(v)) * dx, fc.DirichletBC(V, 0)


@pytest.mark.parametrize("value", [lambda p, t: p[1] + t, lambda x, y, t: y + t, lambda p, time: p[1] + time])
def test_a_callable_may_take_the_time(value):
    g = sp.Function("g")(x, y, t)
    assert fc.assemble(g * v * dx, {g: value, t: 2}).sum() == pytest.approx(2.5)
    assert fc.error_norm(fc.solve(a == 0, fc.DirichletBC(V, value), {t: 2}), y + 2) < 1e-13
    assert fc.interpolate(lambda t: [t, 0], fc.FunctionSpace(mesh, "P", 1, 2), {t: 2}).values[:2].tolist() == [2, 0]


def test_a_region_may_move_to_another_facet_of_the_same_cell():
    square, axis = fc.unit_square(1, "quadrilateral"), [0]
    form = x * fc.ds(lambda p: p[axis[0]] < 1e-9, domain=square)
    assert fc.assemble(form) == 0
    axis[0] = 1
    assert fc.assemble(form) == pytest.approx(0.5)
