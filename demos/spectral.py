"""Galerkin with numerical integration on four distorted spectral elements: exponential convergence."""

import sympy as sp
from common import SMALL, finish, panels
from sympy.abc import x, y

import formc as fc
from formc import dot, dx, grad, laplace

mesh = fc.unit_square(2, "quadrilateral")
points = mesh.points.copy()
points[4] = 0.62, 0.43
mesh = mesh.moved(points)
exact = sp.sin(5 * x) * sp.cos(4 * y)

degrees, errors = (4, 14) if SMALL else range(2, 17, 2), []
for degree in degrees:
    V = fc.FunctionSpace(mesh, "Q", degree)
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    F = (dot(grad(u), grad(v)) + (u - exact + laplace(exact)) * v) * dx(rule="gll")
    uh = fc.solve(F == 0, [fc.DirichletBC(V, exact)])
    errors.append(fc.error_norm(uh, exact))
    print(f"Degree {degree:2}: error {errors[-1]:.1e}")
assert errors[-1] < 1e-11

left, right = panels(1, 2, (10, 4))
fc.plot(uh, left)
fc.plot(mesh, left).get_legend().remove()
right.semilogy(degrees, errors, "o-")
right.set(xlabel="degree", ylabel="L2 error")
finish()
