"""Lid-driven Stokes flow by four stable methods, and the inf-sup constants that tell stable from unstable."""

import sympy as sp
from common import SMALL, finish, panels
from sympy.abc import x, y

import formc as fc
from formc import div, dot, dx, grad, inner, laplace

PAIRS = {
    "Taylor-Hood": (("P", 2), ("P", 1)),
    "MINI": (("P+B", 1), ("P", 1)),
    "P1-iso-P2/P1": (("iso", 1), ("P", 1)),
    "P1/P1": (("P", 1), ("P", 1)),
    "P1/P0": (("P", 1), ("DG", 0)),
}


def spaces(name, n):
    mesh, (velocity, pressure) = fc.unit_square(n), PAIRS[name]
    return fc.FunctionSpace(mesh, *velocity, shape=(2,)), fc.FunctionSpace(mesh, *pressure)


sizes = (4, 8) if SMALL else (4, 8, 16, 24)
print("The inf-sup constant, and (spurious pressure modes), for n =", *sizes)
for name in PAIRS:
    row = []
    for V, Q in (spaces(name, n) for n in sizes):
        u, v, p, q = fc.TrialFunction(V), fc.TestFunction(V), fc.TrialFunction(Q), fc.TestFunction(Q)
        row.append(
            fc.inf_sup_constant(q * div(u) * dx, inner(grad(u), grad(v)) * dx, p * q * dx, [fc.DirichletBC(V, 0)])
        )
    print(f"{name:13}", *(f"{constant:7.3f} ({modes:2})" for constant, modes in row))
    assert (row[-1].spurious_modes > 0) == (name in ("P1/P1", "P1/P0"))

speeds, lid = [], sp.Matrix([16 * x**2 * (1 - x) ** 2 * y, 0])
for name, (top, bottom) in zip(PAIRS, panels(2, 4, (13, 5.6)).T):
    V, Q = spaces(name, 16 if SMALL else 32)
    W = V * Q
    (u, p), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    F = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    if name == "P1/P1":
        name = "P1/P1 with GLS"
        F -= fc.CellDiameter(W.mesh) ** 2 / 24 * dot(grad(p) - laplace(u), grad(q) - laplace(v)) * dx
    uh, ph = fc.solve(F == 0, [fc.DirichletBC(W.sub(0), lid)], zero_mean=p).split()
    speeds.append(fc.evaluate(uh, [0.5, 0.5])[0])
    print(f"{name:15} velocity at the centre: {speeds[-1]:.4f}")
    fc.plot(uh, top).set_title(name)
    fc.plot(ph, bottom, cmap="coolwarm", vmin=-10, vmax=10).set_title("pressure")

assert max(abs(speed / speeds[0] - 1) for speed in speeds) < 0.05
finish()
