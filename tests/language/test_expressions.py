"""What formc takes for a scalar, a vector or a matrix, and what it refuses."""

import pytest
import sympy as sp
from sympy.abc import k, x, y
from sympy.physics.units import Dimension, meter, speed_of_light

import formc as fc
from formc import dot, dx, grad

mesh = fc.unit_square(4)
V, U = fc.FunctionSpace(mesh, "P", 1), fc.FunctionSpace(mesh, "DG", 0, shape=(2,))
area, w, f = dx(domain=mesh), fc.interpolate(x + 2 * y, V), sp.Function("f")(x, y)
b = sp.Piecewise((sp.Matrix([1, 0]), x < 0.5), (sp.ImmutableMatrix([0, 3]), True))


def test_a_piecewise_of_vectors_or_matrices():
    assert fc.assemble(dot(b, grad(w)) * dx) == pytest.approx(3.5)
    assert fc.assemble(dot(2 * y * b - b / 2, b) * area) == pytest.approx(2.5)
    assert fc.assemble(fc.interpolate(b, U)[1] * dx) == pytest.approx(1.5)
    assert fc.assemble(fc.div(sp.Piecewise((x * grad(w), y < 0.5), (0, True))) * dx) == pytest.approx(0.5)
    nested = sp.Piecewise((b, y < 0.5), (sp.Matrix([2, 2]), True))
    assert fc.assemble(dot(nested, nested) * area) == pytest.approx(6.5)
    A = sp.Piecewise((sp.eye(2), x < 0.5), (sp.Matrix([[0, 1], [0, 0]]), True))
    assert fc.assemble(dot(dot(A, grad(w)), grad(w)) * dx) == pytest.approx(3.5)
    assert fc.assemble(dot(A * grad(w), grad(w)) * dx) == pytest.approx(3.5)
    assert fc.assemble((grad(w).T * (b - grad(w)) + grad(w).T * (grad(w) - 2 * b)) * dx) == pytest.approx(-3.5)


@pytest.mark.parametrize(
    ("message", "build"),
    [
        ("different shapes", lambda: dot(sp.Piecewise((grad(w), x < 0.5), (1, True)), b)),
        ("must be a scalar", lambda: b * area),
        ("for a scalar", lambda: dot(sp.eye(2) * b, b)),
        ("for a scalar", lambda: sp.sin(b) * area),
        ("for a scalar", lambda: (b + 1) * area),
    ],
)
def test_a_piecewise_of_vectors_is_no_scalar(message, build):
    with pytest.raises(fc.FormError, match=message):
        build()


NO_NUMBERS = [
    meter,
    speed_of_light,
    Dimension("length"),
    sp.AccumBounds(0, 1),
    sp.Order(x),
    sp.IndexedBase("A")[0],
    sp.MatrixSymbol("M", 2, 2)[0, 0],
    sp.Idx("i"),
]


@pytest.mark.parametrize("thing", NO_NUMBERS, ids=str)
def test_what_is_no_number_is_refused_everywhere(thing):
    for use in (
        lambda: fc.assemble(3 * thing * area),
        lambda: fc.assemble(k * area, {k: thing}),
        lambda: fc.assemble(f * area, {f: thing}),
        lambda: fc.interpolate(thing, V),
        lambda: fc.evaluate(thing + w, [0.5, 0.5]),
        lambda: fc.solve(fc.TrialFunction(V) * fc.TestFunction(V) * dx == 0, fc.DirichletBC(V, thing)),
    ):
        with pytest.raises(fc.FormError):
            use()
