"""A boundary layer, -eps u'' + u' = 0, by Galerkin, artificial diffusion, SUPG and GLS."""

import numpy as np
import sympy as sp
from common import finish, panels
from sympy.abc import x

import formc as fc
from formc import dot, dx, grad, laplace

mesh, eps, b = fc.unit_interval(10), 0.01, sp.Matrix([1])
exact = (sp.exp((x - 1) / eps) - sp.exp(-1 / eps)) / (1 - sp.exp(-1 / eps))
points = np.linspace(0, 1, 401)


def operator(w):
    return -eps * laplace(w) + dot(b, grad(w))


errors = {}
for degree, row in enumerate(panels(2, 4, (11, 5), sharex=True, sharey=True), start=1):
    V = fc.FunctionSpace(mesh, "P", degree)
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    tau, h = fc.supg_tau(b, eps, V), fc.CellDiameter(mesh) / degree
    galerkin = (eps * dot(grad(u), grad(v)) + dot(b, grad(u)) * v) * dx
    methods = {
        "Galerkin": galerkin,
        "Artificial diffusion": galerkin + h / 2 * dot(grad(u), grad(v)) * dx,
        "SUPG": galerkin + tau * operator(u) * dot(b, grad(v)) * dx,
        "GLS": galerkin + tau * operator(u) * operator(v) * dx,
    }
    for ax, (name, F) in zip(row, methods.items()):
        uh = fc.solve(F == 0, [fc.DirichletBC(V, exact)])
        errors[name, degree] = abs(uh.values - fc.interpolate(exact, V).values).max()
        print(f"P{degree} {name:21} largest error at a node: {errors[name, degree]:.1e}")
        ax.plot(points, fc.evaluate(exact, points), "k:", label="exact")
        ax.plot(points, fc.evaluate(uh, points), label="computed")
        ax.set_title(f"{name}, P{degree}")

assert errors["SUPG", 1] < 1e-12  # With this tau, P1 is exact at the nodes.
ax.legend()
finish()
