"""A rubber beam in 3D that sags under its own weight. Its stress is the derivative of its energy."""

import numpy as np
import sympy as sp
from common import SMALL, finish, panels
from scipy.integrate import solve_bvp
from sympy.abc import x

import formc as fc
from formc import dx, grad, inner

length, young, poisson, weight = 12, 1000, 0.3, sp.Symbol("weight")
mu, lam = young / (2 + 2 * poisson), young * poisson / (1 + poisson) / (1 - 2 * poisson)
mesh = fc.box((0, -0.5, -0.5), (length, 0.5, 0.5), (12, 1, 1) if SMALL else (24, 2, 2), "hexahedron")
V = fc.FunctionSpace(mesh, "Q", 2, shape=(3,))
u, v, clamp = fc.Field(V, "u"), fc.TestFunction(V), fc.DirichletBC(V, 0, sp.Eq(x, 0))

F = fc.named("F", sp.eye(3) + grad(u))
J = fc.named("J", F.det())
energy = mu / 2 * (inner(F, F) - 3) - mu * sp.log(J) + lam / 2 * sp.log(J) ** 2
stress = sp.diff(energy, F)  # The first Piola-Kirchhoff stress.
balance = (inner(stress, grad(v)) + weight * v[2]) * dx(degree=5)


def elastica(load):
    """The centre line of a thin beam, from the equation of its angle."""
    s = np.linspace(0, length, 200)

    def slopes(s, state):
        angle, curvature, _, _ = state
        return curvature, 12 * load / young * (length - s) * np.cos(angle), np.cos(angle), np.sin(angle)

    return solve_bvp(slopes, lambda a, b: (a[0], b[1], a[2], a[3]), s, np.zeros((4, len(s)))).sol(s)[2:]


shape, lines = panels(1, 2, (10, 4.2))
shape.remove()
axis = np.linspace([0, 0, 0], [length, 0, 0], 13)
for load in (0.15,) if SMALL else (0.05, 0.15, 0.3):
    u.values[:] = 0
    fc.solve(balance == 0, clamp, {weight: load}, unknown=u)
    centre, thin = (axis + fc.evaluate(u, axis))[:, [0, 2]].T, elastica(load)
    print(f"Weight {load}: the tip sinks {-centre[1, -1]:.3f}, and a thin beam's {-thin[1, -1]:.3f}", end=" ")
    print(f"({len(u.info.history) - 1} steps of Newton's method, from rest)")
    assert abs(centre[1, -1] / thin[1, -1] - 1) < 0.02
    lines.plot(*thin, "k", lw=0.8)
    lines.plot(*centre, "o", label=f"weight {load}")

# Going downhill in the energy leads to the same state.
found = u.values.copy()
u.values *= 0.5
fc.minimize((energy + weight * u[2]) * dx(degree=5), u, clamp, {weight: load})
assert np.allclose(u.values, found, atol=1e-6)

lines.set(title="The centre line, on Euler's elastica", aspect="equal")
lines.legend()
bent = fc.plot(
    mesh.moved(mesh.points + fc.evaluate(u, mesh.points)), lines.figure.add_subplot(1, 2, 1, projection="3d")
)
bent.set_title("The bent beam")
finish()
