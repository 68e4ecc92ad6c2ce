"""A value that fits a double comes out right, however SymPy has split the expression."""

import runpy

import numpy as np
import pytest
import sympy as sp
from scipy import special
from sympy.abc import k, s, x, y

import formc as fc
from formc import dot, dP, dS, ds, dx, grad
from formc.compiler.driver import CompiledKernel

line = fc.unit_interval(1)
V = fc.FunctionSpace(line, "P", 1)
X = 0.999
# The expression, and its value at x = X with k = 1e8.
SPLIT = [
    (sp.exp((x - 1) / 1e-3), np.exp(-1)),
    (sp.exp((X - x) / 1e-6 - 2.0), np.exp(-2)),
    (sp.exp(700.0 - 1000 * x), np.exp(-299)),
    ((sp.exp(x / 1e-3) - 1) / (sp.exp(1 / 1e-3) - 1), np.exp(-1)),
    (sp.exp(1000 * x) * sp.exp(-1000), np.exp(-1)),
    (sp.expand(sp.exp((x - 1) * k / 10**5)), np.exp(-1)),
    (sp.sinh(x / 1e-3) / sp.sinh(1 / 1e-3), np.exp(-1)),
    (sp.cosh(1000 * x) / sp.cosh(1000), np.exp(-1)),
    (sp.expand(2 ** (2000.0 * (x - 1))), 0.25),
    (sp.expand(sp.Integer(10) ** (1000 * (x - 1))), 0.1),
    ((k * x / 1e8) ** 50, X**50),
    ((10**8 * x / k) ** 51, X**51),
    (sp.log(1 + sp.exp(1000 * x)), 999),
    (sp.exp(-1000 * x) ** 0.001, np.exp(-X)),
    (sp.tanh(sp.exp((x - 1) / 1e-3)), np.tanh(np.exp(-1))),
    (sp.sin(sp.exp(-1000 * x)) * sp.exp(1000.0), np.e),
    (sp.exp(700 * x) * sp.erfc(28 * x), np.exp(700 * X - (28 * X) ** 2) * special.erfcx(28 * X)),
    (sp.besseli(0, 1000 * x) / sp.besseli(0, 1000.0), special.i0e(999) / special.i0e(1000) / np.e),
    (sp.gamma(200 * x) / sp.gamma(200 * x - 1), 200 * X - 1),
    (sp.airyai(200 * x) * sp.exp(1880.0), special.airye(200 * X)[0] * np.exp(1880 - (200 * X) ** 1.5 * 2 / 3)),
    (sp.Max(sp.exp(1000 * x), sp.exp(900 * x)) / sp.exp(1000.0), np.exp(-1)),
    (sp.Piecewise((1, sp.exp(-1000 * x) > sp.exp(-1000.0)), (2, True)), 1),
    (sp.Float("1e-400") * k**50, 1),
    ((1e-200 * x + 1e-200 * x**2) ** 2 * (1e200 * k + 1e200 * x) ** 2, (X + X**2) ** 2 * (1e8 + X) ** 2),
]


@pytest.mark.parametrize(("expression", "expected"), SPLIT, ids=lambda case: str(case)[:50])
def test_every_way_in(expression, expected):
    right, f, v = pytest.approx(expected, rel=1e-9, abs=0), sp.Function("f")(x), fc.TestFunction(V)
    assert fc.evaluate(expression, X, {k: 1e8}) == right
    assert fc.assemble(expression * v * dP([X]), {k: 1e8}).sum() == right
    assert fc.assemble(f * fc.TrialFunction(V) * v * dP([X]), {k: 1e8, f: expression}).sum() == right
    tip = fc.FunctionSpace(fc.interval(0.9985, X, 1), "P", 1)
    assert fc.interpolate(expression, tip, {k: 1e8}).values[1] == right


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_careful_twin_gives_the_same_matrices(cell):
    """A factor that is 1, but only in wide numbers, sends every block to the twin."""
    mesh, one = fc.unit_square(2, cell), sp.cosh(k) * sp.sech(s)
    W = fc.FunctionSpace(mesh, "RT", 2) * fc.FunctionSpace(mesh, "DG", 3, 2)
    (a, u), (b, v), w = fc.TrialFunctions(W), fc.TestFunctions(W), fc.interpolate([x, y, y, x * y], W)
    lumped = dx(rule="gll" if cell == "quadrilateral" else "vertex")
    f, wall = sp.Function("f"), sp.Piecewise((2, sp.Eq(x, 1)), (1, True))
    for form in (
        (fc.div(a) * fc.div(b) + sp.sin(w[3]) * fc.inner(grad(u), grad(v))) * dx + dot(fc.jump(u), fc.avg(b)) * dS,
        dot(u, v) * lumped,
        f(x + w[0] ** 2) * wall * dot(w[:2, :], v) * ds,
    ):
        values = {k: 1000, s: 1000, f: np.cos}
        plain, careful = (fc.assemble(factor * form, values) for factor in (1, one))
        assert abs(careful - plain).max() < 1e-12 * abs(plain).max()


def test_an_arrhenius_law_and_its_jacobian():
    T, u, v = fc.interpolate(301, V), fc.TrialFunction(V), fc.TestFunction(V)
    rate, value = sp.exp(-3e5 * (1 / T - 1 / 300.0)), np.exp(3e5 / 300 / 301)
    assert fc.assemble(rate * dx) == pytest.approx(value)
    assert fc.assemble(fc.derivative(rate * v * dx, T)).sum() == pytest.approx(value * 3e5 / 301**2)
    assert "e-4" not in fc.compile_form(rate * u * v * dx).source.split("def cell_integral")[1].split("return")[0]


def test_the_argument_of_a_callable():
    f, layer = sp.Function("f"), sp.sinh(x / 1e-3) / sp.sinh(1e3)
    assert fc.evaluate(f(layer), X, {f: np.log}) == pytest.approx(-1)


def test_constants_that_no_double_holds():
    f, tiny = sp.Function("f")(x), sp.Float("1e-400")
    assert fc.evaluate(f * k**2, X, {f: tiny, k: 1e200}) == pytest.approx(1)
    for refused in (lambda: fc.assemble(k * dx(line), {k: tiny}), lambda: fc.interpolate(1 / tiny, V)):
        with pytest.raises(fc.FormError):
            refused()
    with pytest.raises(fc.FormError, match="not finite"):
        fc.assemble(sp.exp((x + 1) / 1e-3) * dx(line))


def test_a_region():
    mesh = fc.unit_interval(1000)
    assert fc.assemble(1 * dx(sp.exp((x - 1) / 1e-3) > np.exp(-5), domain=mesh)) == pytest.approx(0.005)


def test_a_manufactured_boundary_layer(tmp_path):
    space = fc.FunctionSpace(fc.interval(0.99, 1, 20), "P", 1)
    u, v, f = fc.TrialFunction(space), fc.TestFunction(space), sp.Function("f")(x)
    F = (u.diff(x) * v.diff(x) - f * v) * dx
    study = fc.manufacture(F, {u: sp.exp((x - 1) / 1e-3)}, strong={u: -u.diff(x, 2) - f})
    assert study.run(levels=3).errors[u]["L2"][0] > 1e-5
    runpy.run_path(str(study.write_test(tmp_path / "test_layer.py", levels=3)))["test_layer"]()
    assert not fc.manufacture(F, {u: sp.exp((x - 1) / 1e-3)}, data={f: 0}).run(levels=2).passed


def test_the_tail_of_a_gaussian_needs_no_twin(monkeypatch):
    monkeypatch.delattr(CompiledKernel, "careful")
    source = k * sp.exp(-(x**2) / 1e-4) * dx(fc.interval(-1, 1, 1000))
    assert fc.assemble(source, {k: 100}) == pytest.approx(np.pi**0.5)


@pytest.mark.parametrize(
    ("integrand", "factor"), [(k * sp.exp(-800 * x), 1e300), (sp.exp(-800 * x) * sp.exp(k * x), 300 * np.log(10))]
)
def test_an_underflow_that_is_magnified(integrand, factor):
    midpoint = dx(fc.interval(0.5, 1.5, 1), rule=([0.5], [1]))
    assert fc.assemble(integrand * midpoint, {k: factor}) == pytest.approx(np.exp(300 * np.log(10) - 800), 1e-9, 0)
