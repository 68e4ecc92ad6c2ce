"""Open functions are differentiated by the slots of their arguments."""

import pytest
import sympy as sp
from sympy.abc import a, c, x, y

import formc as fc
from formc import div, dx, grad, laplace

mesh = fc.unit_square(2)
V = fc.FunctionSpace(mesh, "P", 2)
K, v = sp.Function("K"), fc.TestFunction(V)
law = sp.Lambda((a, c), a**3 * c**2 + a**2 * c**3)
formulas = (x + y**2, x * y)
w, p = (fc.interpolate(formula, V) for formula in formulas)  # Both have the name "w".
ARGUMENTS = {
    "a field and a coordinate": lambda w, p: (w, x),
    "a shared field": lambda w, p: (w, 1 - w),
    "one field twice": lambda w, p: (w, w),
    "a field and its slope": lambda w, p: (w, w.diff(y)),
    "two fields of one name": lambda w, p: (w, p),
    "a sum and a difference": lambda w, p: (w - p, w + p),
    "a shared coordinate": lambda w, p: (x, x * p),
}


def integral(expression):
    return float(sp.Poly(expression, x, y).integrate(x, y).eval((1, 1)))


@pytest.mark.parametrize("case", ARGUMENTS)
def test_second_derivatives_in_space(case):
    call, exact = K(*ARGUMENTS[case](w, p)), law(*ARGUMENTS[case](*formulas))
    expected = integral(exact.diff(x, 2) + exact.diff(y, 2))
    ways = [laplace(call), div([call.diff(x), call.diff(y)])]
    if case != "a field and its slope":  # There SymPy's second derivative ends in a RecursionError.
        ways.append(call.diff(x, 2) + call.diff(y, 2))
    for written in ways:
        assert fc.assemble(written * dx(degree=16), {K: law}) == pytest.approx(expected)


@pytest.mark.parametrize("case", ARGUMENTS)
def test_gateaux_derivatives(case):
    direction, moved = fc.interpolate(y**2 - x, V), (formulas[0] + a * (y**2 - x), formulas[1])
    form = (K(*ARGUMENTS[case](w, p)) + w) * dx(degree=18)
    exact = law(*ARGUMENTS[case](*moved)) + moved[0]
    for order in (1, 2):
        form = fc.derivative(form, w, direction)
        assert fc.assemble(form, {K: law}) == pytest.approx(integral(exact.diff(a, order).subs(a, 0)))


def test_slots_survive_a_substitution():
    """K(u, x) becomes K(x, x), whose two slots hold the same thing."""
    u = fc.TrialFunction(V)
    form = fc.action(grad(K(u, x))[0] * v * dx, x)
    assert fc.assemble(form, {K: sp.Lambda((a, c), a * c**2)}).sum() == pytest.approx(1)


def test_laws_of_fields_with_one_name_stay_apart():
    difference = K(w**2).diff(x) - K(p**2).diff(x)
    expected = integral((formulas[0] ** 4 - formulas[1] ** 4).diff(x))
    assert fc.assemble(difference * dx(degree=8), {K: sp.Lambda(a, a**2)}) == pytest.approx(expected)


def test_newton_with_a_law_of_two_saturations():
    s = fc.interpolate(0.1, V)
    fc.solve((K(s, 1 - s) - 3) * v * dx == 0, unknown=s, params={K: sp.Lambda((a, c), a / c)})
    assert s.values == pytest.approx(0.75)
    residuals = [r for r in s.info.history if 1e-14 < r < 1e-1]  # Only the true Jacobian squares them.
    assert len(residuals) > 2 and all(new < 2 * old**2 for old, new in zip(residuals, residuals[1:]))


def test_a_law_of_a_law():
    G, f = sp.Function("G"), sp.Function("f")(x, y)
    laws = {K: sp.Lambda(a, a**2), G: sp.Lambda(a, a**3), f: x * y}
    assert fc.assemble(K(f).diff(x) * dx(mesh), laws) == pytest.approx(1 / 3)
    assert fc.assemble(K(G(p)).diff(x, 2) * dx(degree=12), laws) == pytest.approx(6 / 7)
