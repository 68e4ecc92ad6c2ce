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
