"""What has no real value is an error, even where nothing but a condition or an imaginary part holds it."""

import pytest
import sympy as sp
from sympy.abc import a, c, x, y

import formc as fc
from formc import dx

mesh = fc.unit_square(4)
V = fc.FunctionSpace(mesh, "P", 1)
area, w, f = dx(domain=mesh), fc.interpolate(x - 0.5, V), sp.Function("f")(x, y)


def indicator(condition):
    return sp.Piecewise((1, condition), (0, True))


@pytest.mark.parametrize(
    "expression",
    [
        sp.im(a**c),
        sp.im(sp.asin(x + 2)),
        sp.im(f),
        sp.conjugate(sp.sqrt(-2 - w)) * sp.sqrt(-2 - w),
        sp.im(w**c).diff(x),
        indicator(sp.sqrt(-x) > 1),
        indicator(sp.Ne(sp.log(a), x)),
        indicator((x < 2) & (w**c > 1)),
        indicator((x > 2) | (w**c > 1)),
        indicator(sp.Xor(x > 2, w**c > 1)),
    ],
    ids=str,
)
def test_undefined(expression):
    with pytest.raises(fc.FormError):
        fc.assemble(expression * area, {a: -4, c: 0.5, f: sp.acos(2 + y)})


@pytest.mark.parametrize(
    ("expression", "integral"),
    [
        (sp.im(a**c) + 1, 1),
        (sp.im(f) + sp.re(f), 0.5),
        (sp.im(sp.sqrt(-x)) ** 2, 0.5),
        (indicator((w > 0) & (w**c > 0.5)), 0.25),
        (indicator((w < 0) | (w**c > 0.5)), 0.75),
        (sp.Piecewise((0, w < 0), (1, sp.log(4 * w) > 0), (0, True)), 0.25),
    ],
    ids=str,
)
def test_defined(expression, integral):
    assert fc.assemble(expression * area, {a: 4, c: 0.5, f: y}) == pytest.approx(integral)
