"""Kernels for Piecewise integrands."""

import pytest
import sympy as sp
from sympy.abc import x, y

import formc as fc
from formc import dot, dx, grad

mesh = fc.unit_square(4)
V = fc.FunctionSpace(mesh, "P", 1)
u, v, f, g = fc.TrialFunction(V), fc.TestFunction(V), sp.Function("f")(x, y), sp.Function("g")(x, y)
area, stiffness = dx(domain=mesh), dot(grad(u), grad(v))


def test_whole_numbers_in_branches_do_not_overflow():
    left, right = (sp.Piecewise((10**9, c), (1, True)) for c in (x < 0.5, y < 0.5))
    third = sp.Piecewise((10**9, x < 0.25), (1, True))
    assert fc.assemble(left * right * third * area) == pytest.approx(1e27 / 8, rel=1e-8)


def test_a_polynomial_branch_beside_a_rough_one_is_exact():
    assert fc.assemble(sp.Piecewise((x**14, x > 0.5), (sp.exp(-1000 - x), True)) * area) == pytest.approx(
        (1 - 0.5**15) / 15, rel=1e-12
    )
