"""A side is remembered wherever it can matter."""

import numpy as np
import pytest
import sympy as sp
from sympy.abc import x, y

import formc as fc
from formc import dS, grad, minus, plus

mesh = fc.unit_square(4)
middle = dS(sp.Eq(x, 0.5), plus=x > 0.5, domain=mesh)
w = fc.interpolate(x, fc.FunctionSpace(mesh, "P", 1))


@pytest.mark.parametrize(
    ("kink", "value", "right", "left"),
    [
        (sp.Abs(x - 0.5), 0, 1, -1),
        (sp.Max(x, 0.5) ** 2, 0.25, 1, 0),
        (sp.Min(w, 1 - x) + y, 1, -1, 1),
        (sp.Abs(sp.Abs(x - 0.5) - 1), 1, -1, 1),
    ],
    ids=str,
)
def test_a_kink_along_a_facet(kink, value, right, left):
    assert fc.assemble(plus(kink) * middle) == pytest.approx(value, abs=1e-14)
    for side, slope in ((plus, right), (minus, left)):
        for written in (grad(side(kink), 2)[0], side(grad(kink, 2))[0]):
            assert fc.assemble(written * middle) == pytest.approx(slope)


def test_a_coefficient_on_a_periodic_seam():
    D = fc.FunctionSpace(mesh, "DG", 0, periodic=[("left", "right")])
    jumps, n, f = (
        fc.jump(fc.TrialFunction(D)) * fc.jump(fc.TestFunction(D)),
        fc.FacetNormal(mesh),
        sp.Function("f")(x, y),
    )
    for coefficient, expected in [
        (1 + y + sp.sin(2 * sp.pi * x), 1.5),
        (abs(fc.dot([y, x], plus(n))), 0.5),
        (fc.avg(fc.interpolate(1 + x, fc.FunctionSpace(mesh, "DG", 1))), 1.5),
        (fc.avg(sp.Piecewise((1, x < 0.5), (5, True))), 3),
        (fc.avg(f), 0.25),
    ]:
        matrix = fc.assemble(coefficient * jumps * dS("left"), {f: np.multiply})
        assert matrix.trace() == pytest.approx(2 * expected)
    for coefficient in (1 + x, fc.avg(1 + x), w, f):
        with pytest.raises(fc.FormError, match="periodic seam"):
            fc.assemble(coefficient * jumps * dS, {f: np.multiply})
