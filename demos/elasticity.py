"""A cantilever in plane stress with a load at its tip, against Timoshenko and Goodier's solution."""

import sympy as sp
from common import SMALL, finish, panels
from sympy.abc import x, y

import formc as fc
from formc import ds, dx, grad, inner, sym, tr

length, E, nu, load = 8, 1000, 0.3, 0.3
inertia = 1 / 12
mesh = fc.rectangle((0, -0.5), (length, 0.5), (16, 2) if SMALL else (48, 6), "quadrilateral")
V = fc.FunctionSpace(mesh, "Q", 2, shape=(2,))
u, v = fc.TrialFunction(V), fc.TestFunction(V)


def stress(w):
    strain = sym(grad(w))
    return E / (1 + nu) * (strain + nu / (1 - nu) * tr(strain) * sp.eye(2))


along = y * ((6 * length - 3 * x) * x + (2 + nu) * (y**2 - 1 / 4))
across = 3 * nu * y**2 * (length - x) + (4 + 5 * nu) * x / 4 + (3 * length - x) * x**2
exact = load / (6 * E * inertia) * sp.Matrix([along, -across])
shear = load / (2 * inertia) * (1 / 4 - y**2)

uh = fc.solve(inner(stress(u), grad(v)) * dx == -shear * v[1] * ds("right"), [fc.DirichletBC(V, exact, "left")])
tip, expected = (fc.evaluate(w, [length, 0])[1] for w in (uh, exact))
print(f"Deflection of the tip: {tip:.6f}, exact: {expected:.6f}")
assert abs(tip / expected - 1) < 1e-3

top, bottom = panels(2, 1, (9, 4.4))
fc.plot(mesh.moved(mesh.points + fc.evaluate(uh, mesh.points)), top).set_title("The bent beam")
fc.plot(stress(uh)[0, 0], bottom, cmap="coolwarm").set_title("Bending stress")
finish()
