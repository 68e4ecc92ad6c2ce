"""Steady flow past a cylinder at Re = 20 on a curved mesh: Schäfer and Turek's benchmark 2D-1."""

from common import MESHES, finish, panels
from sympy.abc import y

import formc as fc
from formc import div, dot, dx, grad, inner

mesh = fc.read_mesh(MESHES / "cylinder.msh")
W = fc.FunctionSpace(mesh, "P", 3, shape=(2,)) * fc.FunctionSpace(mesh, "P", 2)
w, (v, q) = fc.Field(W), fc.TestFunctions(W)
u, p = w.split()

F = (1e-3 * inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) - q * div(u)) * dx
inflow = [4 * 0.3 * y * (0.41 - y) / 0.41**2, 0]
bcs = [fc.DirichletBC(W.sub(0), inflow, "inlet"), fc.DirichletBC(W.sub(0), 0, ["walls", "cylinder"])]
fc.solve(F == 0, bcs, unknown=w)
print("Newton's residuals:", *(f"{norm:.0e}" for norm in w.info.history))

# The residual at the cylinder's dofs is the force on it, and far more accurate than the stress there.
residual = fc.assemble(F)
drag, lift = (-500 * residual[fc.DirichletBC(W.sub(0).sub(k), 0, "cylinder").dofs].sum() for k in (0, 1))
front, back = fc.evaluate(p, [(0.15, 0.2), (0.25, 0.2)])
for name, value, known, tolerance in [
    ("drag", drag, 5.57953523384, 0.001),
    ("lift", lift, 0.010618948146, 0.02),
    ("pressure difference", front - back, 0.11752016697, 0.005),
]:
    print(f"{name:20} {value:.8f}, off by {abs(value / known - 1):.4%}")
    assert abs(value / known - 1) < tolerance

top, bottom = panels(2, 1, (10, 5.6))
fc.plot(u, top).set_title("velocity")
fc.plot(p, bottom, cmap="coolwarm").set_title("pressure")
finish()
