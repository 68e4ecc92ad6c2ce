"""Which facets and dofs a boundary holds."""

import pytest
import sympy as sp
from sympy.abc import x, y

import formc as fc
from formc import dS, ds

mesh = fc.unit_square(4)
V = fc.FunctionSpace(mesh, "P", 1)
u, v, f, g = fc.TrialFunction(V), fc.TestFunction(V), sp.Function("f")(x, y), sp.Function("g")(x, y)


def test_a_periodic_coefficient_leaves_the_boundary_alone():
    one = fc.interpolate(1, fc.FunctionSpace(mesh, "P", 1, periodic=[("left", "right")]))
    assert fc.assemble(one * v * ds).sum() == pytest.approx(4)


def test_an_equation_of_the_boundary_cuts_no_corner():
    P2 = fc.FunctionSpace(mesh, "P", 2)
    assert len(fc.DirichletBC(P2, 0, sp.Eq(x * (1 - x) * y * (1 - y), 0)).dofs) == 32
    assert fc.assemble(1 * dS(sp.Eq(x, y) | sp.Eq(x, 1 - y), domain=fc.unit_square(1))) == pytest.approx(2**0.5)


def test_a_callable_may_name_a_side_and_a_corner():
    assert len(fc.DirichletBC(V, 0, lambda x, y: (x < 1e-9) | (x + y > 2 - 1e-9)).dofs) == 6
