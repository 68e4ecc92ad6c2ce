"""The form that live_format_1.py guards."""

import sympy as sp
from sympy.abc import x, y

import formc as fc
from formc import div, dot, ds, dx, grad, inner

mesh = fc.unit_square(3).tag_facets("outlet", sp.Eq(x, 1) | sp.Eq(y, 1))
W = fc.FunctionSpace(mesh, "P", 2, shape=(2,)) * fc.FunctionSpace(mesh, "P", 1)
(u, p), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
f, g = (sp.Matrix([sp.Function(f"{name}{k}")(x, y) for k in range(2)]) for name in "fg")
F = (sp.Symbol("nu") * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - dot(f, v)) * dx - dot(g, v) * ds("outlet")
