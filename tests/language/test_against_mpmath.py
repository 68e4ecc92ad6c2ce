"""Random laws, with large shifts and scales and with open functions: values and derivatives against mpmath.

A law is a plain Python function of a library and two arguments. With SymPy it makes an expression, which SymPy
splits as it likes. With mpmath it is computed as written, in 60 digits, and differentiated numerically.
"""

import random
from types import SimpleNamespace

import mpmath
import pytest
import sympy as sp
from sympy.abc import a, c, x

import formc as fc
from formc import dP, grad

NAMES = ("exp", "log", "sinh", "cosh", "sqrt", "sin", "erfc")


def open_law(m, a, c):
    return (1 + a**2) * m.exp(m.sin(c)) + a * c / (1 + c**2)


SYMBOLIC = SimpleNamespace(**{name: getattr(sp, name) for name in NAMES}, K=sp.Function("K"))
NUMERIC = SimpleNamespace(**{name: getattr(mpmath, name) for name in NAMES})
NUMERIC.K = lambda a, c: open_law(NUMERIC, a, c)


def random_law(rng, centres, scale, depth):
    """A positive function of (w, x) that is moderate at the centres, and changes over 1/scale of them."""
    k = rng.randrange(2)
    rate, centre = scale * rng.uniform(0.5, 2) / centres[k], centres[k] * (1 + rng.uniform(-3, 3) / scale)
    sign, power, far = rng.choice([-1, 1]), rng.choice([3, -2, 0.5, -1.5]), rng.choice([0, 0, 900])
    steep = [
        lambda m, *v: m.exp(sign * rate * (v[k] - centre)),
        lambda m, *v: m.exp(sign * rate * centre**2 * (1 / v[k] - 1 / centre)),
        lambda m, *v: m.sinh(rate * v[k]) / m.cosh(rate * centre),
        lambda m, *v: (v[k] / centre) ** (sign * int(scale)),
        lambda m, *v: 1 + 1 / (1 + m.exp(sign * (far + rate * (v[k] - centre)))),
        lambda m, *v: m.log(2 + m.exp(far + sign * rate * (v[k] - centre))),
        lambda m, *v: m.erfc(scale**0.5 * v[k] / centre) * m.exp(scale),
    ]
    if depth == 0:
        return rng.choice(steep)
    f, g = random_law(rng, centres, scale, depth - 1), random_law(rng, centres, scale, rng.randrange(depth))
    return rng.choice(
        [
            lambda m, *v: f(m, *v) + g(m, *v),
            lambda m, *v: f(m, *v) * g(m, *v),
            lambda m, *v: f(m, *v) / (1 + g(m, *v)),
            lambda m, *v: f(m, *v) ** power,
            lambda m, *v: m.K(f(m, *v) / (1 + f(m, *v)), 1 / (1 + g(m, *v))),
            lambda m, *v: m.K(v[0] / centres[0], 1 - v[0] / centres[0]) * f(m, *v),
            lambda m, *v: m.K(m.K(v[0] / centres[0], v[1] / centres[1]), v[1] / centres[1]) * g(m, *v),
        ]
    )


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.slow
def test_values_and_two_derivatives(seed):
    rng = random.Random(seed)
    centres, scale = [10 ** rng.uniform(-6, 9) for _ in range(2)], 10 ** rng.uniform(1.5, 4)
    law, (w0, x0) = random_law(rng, centres, scale, rng.randrange(3)), centres
    w = fc.interpolate(w0 * x / x0, fc.FunctionSpace(fc.interval(0, 2 * x0, 1), "P", 1))
    expression, params = law(SYMBOLIC, w, x), {"K": sp.Lambda((a, c), open_law(SYMBOLIC, a, c))}

    def by_w(form):
        return fc.derivative(form, w, w0)

    def by_x(e):
        return x0 * grad(e)[0]

    def exact(in_x, in_w):
        """In units of the centres. Along x, the Field moves too."""
        with mpmath.workdps(60):
            return float(mpmath.diff(lambda s, r: law(NUMERIC, w0 * (1 + s + r), x0 * (1 + s)), (0, 0), (in_x, in_w)))

    point = dP([x0], domain=w.space.mesh)
    for orders, form in [
        ((0, 0), expression * point),
        ((1, 0), by_x(expression) * point),
        ((0, 1), by_w(expression * point)),
        ((2, 0), by_x(by_x(expression)) * point),
        ((1, 1), by_w(by_x(expression) * point)),
        ((0, 2), by_w(by_w(expression * point))),
    ]:
        # The terms of a derivative may cancel, and each is as large as this.
        terms = abs(exact(0, 0)) * scale ** sum(orders)
        assert fc.assemble(form, params) == pytest.approx(exact(*orders), rel=1e-8, abs=1e-9 * terms), orders
