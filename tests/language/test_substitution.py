"""SymPy's own tools see that a function depends on the coordinates, and a derivative on its function."""

import copy

import pytest
import sympy as sp
from sympy.abc import a, x, y

import formc as fc
from formc import dS, ds, dx, plus

mesh = fc.unit_square(4)
V = fc.FunctionSpace(mesh, "P", 2)
u, v, w, p = fc.TrialFunction(V), fc.TestFunction(V), fc.interpolate(x * y, V), fc.interpolate(x**2, V)
ELSEWHERE = {
    "subs": lambda: w.subs(x, 1),
    "subs by a real x": lambda: (w + 1).subs(sp.Symbol("x", real=True), 1),
    "subs of a derivative": lambda: w.diff(x).subs(y, 0),
    "a swap": lambda: w.subs({x: y, y: x}, simultaneous=True),
    "a difference": lambda: w.subs(x, 1) - w.subs(x, 0),
    "a quotient": lambda: w.subs(x, 1) / p.subs(x, 1),
    "a test function": lambda: v.subs(x, 1),
    "xreplace": lambda: (x * w).xreplace({x: 1}),
    "replace": lambda: (x * w).replace(x, 1),
    "integrate": lambda: sp.integrate(w, (x, 0, 1)),
    "an antiderivative": lambda: sp.integrate(x * w, x),
    "an antiderivative of a power": lambda: sp.integrate(w**2, x),
    "limit": lambda: sp.limit(2 * w, x, 0),
    "series": lambda: sp.series(w * sp.exp(x), x, 0, 2).removeO(),
}


@pytest.mark.parametrize("case", ELSEWHERE)
def test_a_function_is_never_taken_for_a_constant(case):
    with pytest.raises(fc.FormError, match="away from the point|no Integral"):
        fc.assemble(ELSEWHERE[case]() * dx)


def test_a_coordinate_may_be_given_the_value_that_it_has():
    assert fc.assemble((x * w * v).subs(x, 1) * ds("right")).sum() == pytest.approx(0.5)
    assert fc.assemble(w.subs(x, a).subs(a, x) * dx) == pytest.approx(0.25)
    with pytest.raises(fc.FormError):
        fc.assemble(w.subs(x, 1) * ds("top"))
    with pytest.raises(fc.FormError, match="away from the point"):
        fc.grad(w.subs(x, 1))


def test_calculus_in_a_parameter_leaves_functions_alone():
    assert sp.integrate(a * w, (a, 0, 1)) == w / 2 and sp.limit(w * sp.sin(a) / a, a, 0) == w


def test_every_replacement_reaches_derivatives_and_sides():
    written, expected = u * u.diff(x) + plus(u), p * p.diff(x) + plus(p)
    assert written.xreplace({u: p}) == written.replace(u, p) == expected
    assert written.subs({u: p, p: u}, simultaneous=True) == expected
    assert written.diff(u) == u.diff(x)  # For a derivative by u, the others are held fixed.


def test_a_dummy_may_be_a_parameter():
    dummy = sp.Dummy()
    assert fc.assemble(plus(u.diff(x)).subs(u, dummy * p) * dS(sp.Eq(x, 0.5)), {dummy: 3}) == pytest.approx(3)


def test_a_deep_copy_holds_one_copy_of_each_field():
    field = fc.interpolate([x, y], fc.FunctionSpace(mesh, "P", 1, 2))
    twin, expression = copy.deepcopy((field, field[0] + fc.div(field)))
    field.values[:] = 0
    assert fc.assemble(expression * dx) == pytest.approx(2.5)
    twin.values *= 2
    assert fc.assemble(expression * dx) == pytest.approx(5)


def test_solving_for_a_function_or_its_derivative():
    assert sp.solve(a * w.diff(x) + 2 * w - 1, w.diff(x)) == [(1 - 2 * w) / a]
    assert sp.solve(a * w - p, w) == [p / a]
