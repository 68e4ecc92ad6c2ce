"""Habits from other libraries, and slips of a first day, are refused with their remedy."""

import pickle

import numpy as np
import pytest
import sympy as sp
from sympy.abc import t, x, y

import formc as fc
from formc import dot, ds, dx, grad

mesh = fc.unit_square(4)
V = fc.FunctionSpace(mesh, "P", 1)
u, v, w, f = fc.TrialFunction(V), fc.TestFunction(V), fc.interpolate(x, V), sp.Function("f")(x, y)
a, bc = dot(grad(u), grad(v)) * dx, fc.DirichletBC(V, 0)
SLIPS = {
    "'t' would be given a coordinate": lambda: fc.assemble(f * v * dx, {f: lambda x, t: t}),
    "'on_boundary' would be given": lambda: fc.assemble(v * ds(lambda x, on_boundary: x[0] < 1e-9)),
    "axis=0": lambda: fc.interpolate(lambda p: np.linalg.norm(p), V),
    "booleans.*axis=0": lambda: fc.assemble(v * ds(lambda p: np.linalg.norm(p) > 0.5)),
    r"returned an array of shape \(2,\)": lambda: fc.interpolate(lambda p: p[:, 0], V),
    "NumPy's functions": lambda: fc.assemble(f * v * dx, {f: lambda x, y: sp.sin(x)}),
    "is its name": lambda: fc.Field(V, np.ones(25)),
    "`.values`": lambda: np.max(w),
    "numbers are in": lambda: setattr(w, "value", 0),
    "not the unknown": lambda: fc.evolve((u - w).diff(t) * v * dx, 0, dt=1, t_end=1),
    "t_start": lambda: fc.evolve(u.diff(t) * v * dx, 0, params={t: 3}, dt=1, t_end=1),
    "not those of points or dofs": lambda: fc.DirichletBC(V, 0, np.flatnonzero(mesh.points[:, 0] == 0)),
    "values of a Field": lambda: fc.DirichletBC(V, w.values),
    "value per material": lambda: fc.assemble(f * v * dx, {f: {"core": 1}}),
    "integrate by parts": lambda: fc.solve(-fc.laplace(u) * v * dx == v * dx, bc),
    "sp.pi": lambda: fc.assemble(sp.Symbol("pi") * v * dx),
    "value and then the region": lambda: fc.DirichletBC(V, "left"),
    "give no region": lambda: fc.DirichletBC(V, 0, "on_boundary"),
    "returns the solution": lambda: fc.solve(a == v * dx, w),
    "name comes first": lambda: mesh.tag_facets(x < 0.1, "a"),
    "call it again": lambda: mesh.refine(2),
    "path first": lambda: fc.write(w, "w.vtu"),
    "Matplotlib axes": lambda: fc.plot(w, mesh),
    "Measures do not add": lambda: dx + ds,
    "last branch": lambda: fc.assemble(sp.Piecewise((1, x > 0.5)) * v * dx),
    "cannot be pickled": lambda: pickle.dumps(a),
}


@pytest.mark.parametrize("message", SLIPS)
def test_refused_with_a_remedy(message):
    with pytest.raises(fc.FormcError, match=message):
        SLIPS[message]()
