"""The form that live_format_2.py guards. It has no source of its own, and one datum on two unlike sides."""

import sympy as sp
from sympy.abc import x, y

import formc as fc
from formc import dot, ds, dx, grad, laplace

V = fc.FunctionSpace(fc.unit_square(3), "P", 2)
u, v, g = fc.TrialFunction(V), fc.TestFunction(V), sp.Function("g")(x, y)
eps, b = sp.Symbol("epsilon"), sp.Matrix([1 + y, 2 - x])
F = (eps * dot(grad(u), grad(v)) + (dot(b, grad(u)) - 1) * v) * dx - g * v * ds("right") + (u - g) * v * ds("top")
F += fc.supg_tau(b, eps, V) * (dot(b, grad(u)) - eps * laplace(u) - 1) * dot(b, grad(v)) * dx
