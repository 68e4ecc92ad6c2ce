"""Nitsche's method imposes u = g through the form alone. A manufactured solution verifies it."""

import sympy as sp
from common import SMALL, finish, panels
from sympy.abc import x, y

import formc as fc
from formc import dot, ds, dx, grad, laplace

mesh = fc.unit_square(4)
V = fc.FunctionSpace(mesh, "P", 2)
u, v, n, h = fc.TrialFunction(V), fc.TestFunction(V), fc.FacetNormal(mesh), fc.CellDiameter(mesh)
f, g = sp.Function("f")(x, y), sp.Function("g")(x, y)

F = (dot(grad(u), grad(v)) - f * v) * dx
F += (40 / h * (u - g) * v - dot(grad(u), n) * v - dot(grad(v), n) * (u - g)) * ds
print(fc.strong_form(F), end="\n\n")

study = fc.manufacture(F, {u: sp.sin(4 * x) * sp.exp(y)}, strong={u: -laplace(u) - f})
report = study.run(levels=3 if SMALL else 5)
print(report)
assert report.passed

left, right = panels(1, 2, (10, 4))
fc.plot(fc.solve(F == 0, params=study.data), left)
report.plot(right)
finish()
