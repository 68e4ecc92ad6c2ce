"""Sums of forms, and their derivatives by parameters."""

import pytest
import sympy as sp
from sympy.abc import a, k, x, y

import formc as fc
from formc import ds, dx, grad
from formc.language import forms

mesh = fc.unit_square(2)
V = fc.FunctionSpace(mesh, "P", 2)
u, v, w = fc.TrialFunction(V), fc.TestFunction(V), fc.interpolate(x, V)
f, K = sp.Function("f")(x, y), sp.Function("K")


def test_a_sum_looks_at_no_term_again(monkeypatch):
    terms, seen = [n * v * (dx, ds)[n % 2] for n in range(1, 3001)], []
    monkeypatch.setattr(forms, "nodes", lambda *roots: seen.extend(roots) or ())
    total = sum(terms)
    assert not seen
    monkeypatch.undo()
    assert str(total).startswith("v*ds + 2*v*dx + 3*v*ds")
    assert fc.assemble(total).sum() == pytest.approx(4 * 1500**2 + 1500 * 1501)


def test_derivatives_by_a_parameter():
    energy = (k**3 * w**2 + K(k * w) + x) * dx + sp.Symbol("k", real=True) * w * ds("top")
    values = {k: 2, K: sp.Lambda(a, a**2)}
    assert fc.assemble(fc.derivative(energy, k), values) == pytest.approx(12 / 3 + 4 / 3 + 1 / 2)
    assert fc.assemble(fc.derivative(fc.derivative(energy, k), k, 5), values) == pytest.approx(5 * (12 / 3 + 2 / 3))
    assert fc.assemble(fc.derivative(sp.sin(k) * u * v * dx, k), {k: 1}).sum() == pytest.approx(float(sp.cos(1)))
    assert fc.assemble(fc.derivative(u * v * dx, k)).shape == (V.num_dofs, V.num_dofs)
    with pytest.raises(fc.FormError, match="by a Field or a parameter"):
        fc.derivative(energy, x)


HIDDEN = {
    "a Field": lambda: fc.assemble(2 * fc.derivative((f + w) * v * dx, w) + u * v * dx, {f: w**2}),
    "a parameter": lambda: fc.assemble(fc.derivative(k * f * v * dx, k), {k: 1, f: k * x}),
    "the unknown of an energy": lambda: fc.solve(fc.derivative((w**2 - f) * dx, w) == 0, params={f: w}, unknown=w),
    "a coordinate": lambda: fc.assemble(grad(K(w))[0] * v * dx, {K: sp.Lambda(a, a * x)}),
    "another Field": lambda: fc.interpolate(K(w).diff(x), V, {K: sp.Lambda(a, a * w.copy())}),
}


@pytest.mark.parametrize("case", HIDDEN)
def test_a_dependence_that_a_derivative_has_missed_is_refused(case):
    with pytest.raises(fc.FormError, match="differentiated"):
        HIDDEN[case]()


def test_a_law_may_vary_in_space_where_nothing_has_missed_it():
    jacobian = fc.derivative(K(w) * w.diff(x) * v * dx, w)
    assert fc.assemble(jacobian, {K: sp.Lambda(a, a * y)}).sum() == pytest.approx(1 / 2)
