"""Adaptive refinement on the L-shaped domain, driven by a residual estimator that is itself a form."""

import numpy as np
import sympy as sp
from common import SMALL, finish, panels
from sympy.abc import x, y

import formc as fc
from formc import avg, dot, dS, dx, grad, jump, laplace

points = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]
mesh = fc.Mesh(points, [(0, k, k + 1) for k in range(1, 7)]).refine()
angle = sp.atan2(-x - y, y - x) + 3 * sp.pi / 4  # From 0 on the x axis to 3 pi / 2, with the cut in the notch.
exact = (x**2 + y**2) ** sp.Rational(1, 3) * sp.sin(2 * angle / 3)

dofs, errors = [], []
while not dofs or dofs[-1] < (1500 if SMALL else 20_000):
    V = fc.FunctionSpace(mesh, "P", 1)
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    uh = fc.solve(dot(grad(u), grad(v)) * dx == 0, [fc.DirichletBC(V, exact)])
    dofs.append(V.num_dofs)
    errors.append(fc.error_norm(uh, exact, "H1-semi"))

    c, n, h = fc.TestFunction(fc.FunctionSpace(mesh, "DG", 0)), fc.FacetNormal(mesh), fc.CellDiameter(mesh)
    indicators = fc.assemble(h**2 * laplace(uh) ** 2 * c * dx + avg(h) * jump(grad(uh), n) ** 2 * avg(c) * dS)
    worst = np.argsort(-indicators)
    if dofs[-1] < 1000:
        shown = mesh
    mesh = mesh.refine(worst[: np.searchsorted(indicators[worst].cumsum(), 0.4 * indicators.sum()) + 1])

slope = np.polyfit(np.log(dofs[-5:]), np.log(errors[-5:]), 1)[0]
print(f"The error falls like dofs^{slope:.2f}. The best rate is -0.5, and uniform refinement gives -0.33.")
assert slope < -0.46

left, right = panels(1, 2, (10, 4.2))
fc.plot(shown, left)
right.loglog(dofs, errors, "o-", label="adaptive P1")
right.loglog(dofs, 0.6 * np.array(dofs) ** -0.5, ":", label="slope -1/2")
right.set(xlabel="dofs", ylabel="H1 error")
right.legend()
finish()
