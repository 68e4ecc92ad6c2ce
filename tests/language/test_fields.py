"""Fields as Python objects."""

import pickle

import pytest
import sympy as sp
from sympy.abc import x, y

import formc as fc
from formc import ds

mesh = fc.unit_square(4)
V = fc.FunctionSpace(mesh, "P", 1)
u, v, w, f = fc.TrialFunction(V), fc.TestFunction(V), fc.interpolate(x, V), sp.Function("f")(x, y)


def test_a_missing_method_points_to_ours():
    with pytest.raises(AttributeError, match="w.values = other.values"):
        w.assign(w)


def test_fields_can_be_pickled():
    mixed = fc.interpolate(([x, y], 3), fc.FunctionSpace(mesh, "RT", 1) * V, name="s p")
    scalar, mixed = pickle.loads(pickle.dumps((w, mixed)))
    flux, pressure = mixed.split()
    assert pressure.name == "p" and fc.assemble((scalar + flux[1]) * pressure * ds("top")) == pytest.approx(4.5)
