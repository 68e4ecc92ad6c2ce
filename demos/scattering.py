"""A plane wave meets a sound-soft disc. A perfectly matched layer swallows what is scattered."""

import numpy as np
import sympy as sp
from common import SMALL, finish, panels, ring
from scipy.special import hankel1, jv
from sympy.abc import x, y

import formc as fc
from formc import dot, dx, grad

k, r = 5, sp.sqrt(x**2 + y**2)
incoming = sp.exp(sp.I * k * x)

# Beyond r = 2, the radius is stretched into the complex plane, where outgoing waves decay.
depth = sp.Max(r - 2, 0)
radial, angular = fc.named("s_r", 1 + 6 * sp.I * depth**2), fc.named("s_theta", 1 + 2 * sp.I * depth**3 / r)
outward, around = sp.Matrix([x, y]) / r, sp.Matrix([-y, x]) / r


def series(p):
    orders, distance, angle = np.arange(-25, 26)[:, None], np.hypot(*p), np.arctan2(p[1], p[0])
    weights = -(1j**orders) * jv(orders, k) / hankel1(orders, k)
    return (weights * hankel1(orders, k * distance) * np.exp(1j * orders * angle)).sum(axis=0)


def scattered(n):
    mesh = ring(1, 3, 2 * n, 12 * n).tag_cells("air", r < 2)
    V = fc.FunctionSpace(mesh, "P", 2)
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    a = angular / radial * dot(outward, grad(u)) * dot(outward, grad(v))
    a += radial / angular * dot(around, grad(u)) * dot(around, grad(v)) - k**2 * radial * angular * u * v
    uh = fc.solve(a * dx == 0, [fc.DirichletBC(V, -incoming, "inner"), fc.DirichletBC(V, 0, "outer")])
    return uh, fc.error_norm(fc.interpolate(uh, fc.FunctionSpace(mesh, "P", 2, on=dx("air"))), series)


(_, coarse), (uh, fine) = (scattered(n) for n in ((4, 8) if SMALL else (8, 16)))
print(f"The error from the Bessel series is {fine:.1e}, and falls at the rate {np.log2(coarse / fine):.2f}")
assert np.log2(coarse / fine) > 2.8

left, right = panels(1, 2, (11, 4.5))
fc.plot(sp.re(uh), left, cmap="RdBu", title="scattered wave")
fc.plot(sp.Abs(uh + incoming), right, cmap="magma", title="amplitude of the whole wave")
finish()
