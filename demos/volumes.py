"""Finite volumes and finite differences, each as a form with a rule of its own."""

import numpy as np
import sympy as sp
from common import finish, panels
from sympy.abc import x, y

import formc as fc
from formc import div, dK, dot, dS, ds, dx, grad, jump, minus, plus


def geometry(mesh):
    """The normal, the tangent, and the distance from the circumcentre to the facet."""
    n = fc.FacetNormal(mesh)
    return n, sp.Matrix([-n[1], n[0]]), dot(sp.Matrix([x, y]) - fc.CellCircumcentre(mesh), n)


def check(name, value, expected):
    print(f"{name}: {value:.12f}")
    assert abs(value - expected) < 1e-11


# Voronoi boxes around the vertices. Each cell holds a piece, of length d, of the wall across each of its edges.
triangles = fc.unit_square(8)
V, (n, tau, d) = fc.FunctionSpace(triangles, "P", 1), geometry(triangles)
u, v = fc.TrialFunction(V), fc.TestFunction(V)
boxes = d * dot(grad(u), tau) * dot(grad(v), tau) * dK(degree=1)
check("Boxes less P1", abs(fc.assemble(boxes - dot(grad(u), grad(v)) * dx)).max(), 0)

# Scharfetter and Gummel's flux is exact along each edge.
D, b = 0.01, sp.Matrix([1, 3])
peclet = dot(b, tau) * fc.FacetArea(triangles) / (2 * D)
flux = D * peclet * sp.coth(peclet) * dot(grad(u), tau) - dot(b, tau) * u
fitted = fc.solve(d * flux * dot(grad(v), tau) * dK(degree=1) == d / 2 * v * dK(rule="vertex"), [fc.DirichletBC(V, 0)])
check("Scharfetter-Gummel", fc.evaluate(fitted, [0.5, 0.5]), 0.161346403305)

# Two-point fluxes between cells: the resistances d/k of the two halves add up.
squares = fc.unit_square(8, "quadrilateral")
Q, (n, _, d) = fc.FunctionSpace(squares, "DG", 0), geometry(squares)
k = fc.interpolate(sp.Piecewise((100, (x > 0.5) & (y > 0.5)), (1, True)), Q)
p, q = fc.TrialFunction(Q), fc.TestFunction(Q)
cells = fc.solve(jump(p) * jump(q) / (plus(d / k) + minus(d / k)) * dS + k / d * p * q * ds == q * dx)
check("Two-point flux", cells.values.max(), 0.040484535499)

# That is the lowest Raviart-Thomas method, with its mass lumped on the facets.
W = fc.FunctionSpace(squares, "RT", 1) * Q
(s, p), (r, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
mixed = fc.solve(d / k * dot(s, n) * dot(r, n) * dK + (q * div(s) - p * div(r) - q) * dx == 0).split()[1]
check("Lumped RT less two-point flux", abs(mixed.values - cells.values).max(), 0)

# Q1 at the vertices is the five-point stencil. A one-sided difference comes from each facet where the flow leaves.
V, b = fc.FunctionSpace(squares, "P", 1), sp.Matrix([y - 0.5, 0.5 - x**2])
u, v, width = fc.TrialFunction(V), fc.TestFunction(V), fc.CellVolume(squares) / fc.FacetArea(squares)
F = (D * dot(grad(u), grad(v)) - v) * dx(rule="vertex")
F += sp.Max(dot(b, n), 0) * dot(grad(u), n) * v * width * dK(rule="vertex")
upwind = fc.solve(F == 0, [fc.DirichletBC(V, 0)])
check("Upwind differences", fc.evaluate(upwind, [0.5, 0.5]), 2.413649839881)
assert np.min([fitted.values, upwind.values]) >= 0  # Neither scheme oscillates.

titles = "Scharfetter-Gummel", "two-point flux", "upwind differences"
for axes, field, title in zip(panels(1, 3, (13, 3.6)), (fitted, cells, upwind), titles):
    fc.plot(field, axes, title=title)
finish()
