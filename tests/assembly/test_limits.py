"""A derivative whose value or limit is finite has that value. One that is infinite, or has no limit, is an error."""

import numpy as np
import pytest
import sympy as sp
from sympy.abc import k, p, x, y

import formc as fc
from formc import dot, dx, grad, inner, sym

mesh = fc.unit_square(2)
V, U = fc.FunctionSpace(mesh, "P", 1), fc.FunctionSpace(mesh, "P", 1, 2)
v, r = fc.TestFunction(V), fc.TestFunction(U)


def norm(a):
    return sp.sqrt(inner(a, a))


# A law, where it is taken, how often it is differentiated, and the result. p is 1/2, and k is 0.
SCALAR = [
    (lambda h: sp.sqrt(sp.Max(h, 0)), -1, 2, 0),
    (lambda h: sp.Max(h, 0) ** p, -1, 1, 0),
    (lambda h: sp.cbrt(sp.Min(1, sp.Max(2 * h, 0))) + h, -1, 1, 1),
    (lambda h: sp.sqrt((h + abs(h)) / 2), -1, 1, 0),
    (lambda h: sp.sqrt(h * sp.Heaviside(h)), -1, 1, 0),
    (lambda h: sp.Max(sp.sqrt(h), 1), 0, 1, 0),
    (lambda h: sp.sqrt(k * h), 1, 1, 0),
    (lambda h: 1 / (1 + sp.exp(-1000 * h)), -0.5, 1, 1000 * np.exp(-500)),
    (lambda h: 1 / (1 + sp.exp(-1000 * h)), -1e4, 2, 0),
    (lambda h: sp.log(1 + sp.exp(1000 * h)), 2, 1, 1000),
    (lambda h: abs(h) ** p * h, 0, 1, 0),
    (lambda h: abs(h - 3) ** 0.5 * (h - 3) + abs(h - 3), 3, 1, 0),
    (lambda h: h ** (2 * p), 0, 2, 0),
    (lambda h: h**2 * sp.log(h), 0, 1, 0),
    (lambda h: sp.exp(-1 / h**2), 0, 2, 0),
    (lambda h: abs(h) ** (4 * p), 0, 2, 2),
    (lambda h: sp.sign(h) * (1 - sp.exp(-abs(h))), 0, 1, 1),
    (lambda h: sp.sign(h) * (abs(h) + abs(h) ** 3), 0, 1, 1),
    (lambda h: sp.Max(h, 0) + sp.Min(h, 0), 0, 1, 1),
    (lambda h: h / (sp.exp(h) - 1), 1e-17, 0, 1),
    (lambda h: sp.log(1 + sp.exp(1000 * h)), -0.05, 0, np.exp(-50)),
    (sp.sinc, 0, 2, -1 / 3),
    (lambda h: h / (sp.exp(h) - 1), 0, 1, -1 / 2),
    (lambda h: h / (sp.exp(h) - 1), 0, 2, 1 / 6),
    (lambda h: h * sp.coth(h), 0, 2, 2 / 3),
    (sp.sqrt, 0, 1, None),
    (lambda h: sp.sqrt(sp.Max(h, 0)), 0, 1, None),
    (lambda h: sp.sqrt(abs(h)), 0, 1, None),
    (lambda h: abs(h) ** 1.999, 0, 2, None),
    (lambda h: h * sp.log(h), 0, 1, None),
    (lambda h: sp.log(sp.Max(h, 0)), -1, 1, None),
    (lambda h: sp.exp(-1 / h), 0, 1, None),
    (lambda h: h**1.5 / (1 - sp.cos(h)), 0, 0, None),
    (lambda h: sp.Max(h, 0) / sp.sqrt(sp.Max(h + 0.5, 0)), -1, 0, None),
    (lambda h: h / k, 1, 1, None),
]


@pytest.mark.parametrize(("law", "at", "order", "expected"), SCALAR)
def test_scalar_laws(law, at, order, expected):
    h = fc.interpolate(at, fc.FunctionSpace(mesh, "DG", 0))
    form = law(h) * dx
    for _ in range(order):
        form = fc.derivative(form, h, 1)
    if expected is None:
        with pytest.raises(fc.FormError, match="not finite"):
            fc.assemble(form, {p: 0.5, k: 0})
    else:
        assert fc.assemble(form, {p: 0.5, k: 0}) == pytest.approx(expected, rel=1e-12, abs=0)


def test_sympys_own_derivatives_have_limits_too():
    h = fc.interpolate(x - 2, V)
    assert fc.evaluate((sp.Max(h, 0) ** p + h).diff(x), [0.3, 0.3], {p: 0.5}) == pytest.approx(1)


# A flux that is `slope` times its argument, to first order.
VECTOR = [
    (lambda a: norm(a) * a, 0),
    (lambda a: (2 + x * norm(a) ** 0.1) * a, 2),
    (lambda a: sp.sqrt(a[0] ** 2 + a[0] * a[1] + (1 + y) * a[1] ** 2) * a, 0),
    (lambda a: norm(a) ** (p - 2) * a, 0),
    (lambda a: sp.tanh(5 * norm(a)) / norm(a) * a, 5),
    (lambda a: (1 - sp.exp(-3 * norm(a))) / norm(a) * a, 3),
    (lambda a: (1 + norm(a) ** 1.5) ** -0.3 * a, 1),
]


@pytest.mark.parametrize(("flux", "slope"), VECTOR)
def test_jacobians_at_rest(flux, slope):
    w, old = fc.Field(U), fc.interpolate([x, 1 + y], U)
    s = fc.TrialFunction(U)
    for at, argument in ((0, lambda a, _: a), (old.values, lambda a, b: a - b), (0, lambda a, _: sym(grad(a)))):
        w.values = at
        form = inner(flux(argument(w, old)), argument(r, 0 * r)) * dx
        linear = fc.assemble(inner(argument(s, 0 * s), argument(r, 0 * r)) * dx)
        assert abs(fc.assemble(fc.derivative(form, w), {p: 2.5}) - slope * linear).max() < 1e-12


@pytest.mark.parametrize(("power", "factor"), [(3, 0), (2.2, 0), (2, 2), (1.9, None), (1, None)])
def test_the_hessian_of_a_power_of_the_gradient(power, factor):
    w = fc.interpolate(7, V)
    hessian = fc.derivative(fc.derivative(norm(grad(w)) ** p * dx, w), w)
    if factor is None:
        with pytest.raises(fc.FormError, match="not finite"):
            fc.assemble(hessian, {p: power})
    else:
        stiffness = fc.assemble(dot(grad(fc.TrialFunction(V)), grad(v)) * dx)
        assert abs(fc.assemble(hessian, {p: power}) - factor * stiffness).max() < 1e-12


def test_a_field_that_rests_in_a_part_of_the_mesh():
    w = fc.interpolate([sp.Max(x - 0.5, 0), 0], U)
    diagonal = fc.assemble(fc.derivative(norm(w) * dot(w, r) * dx, w)) @ fc.interpolate([1, 1], U).values
    assert diagonal.reshape(-1, 2).sum(axis=0) == pytest.approx([2 / 8, 1 / 8])


@pytest.mark.parametrize("quotient", [lambda w: w[0] / norm(w), lambda w: w[0] ** 2 / w[1], lambda w: k / p + w[0]])
def test_what_depends_on_the_direction_has_no_limit(quotient):
    with pytest.raises(fc.FormError, match="not finite"):
        fc.assemble(quotient(fc.Field(U)) * dx, {k: 0, p: 0})
