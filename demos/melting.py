"""Melting with latent heat, in conservation form and with adaptive steps, against Neumann's similarity solution."""

import numpy as np
import sympy as sp
from common import SMALL, finish, panels
from scipy.optimize import brentq
from scipy.special import erf, erfc
from sympy.abc import t

import formc as fc
from formc import dot, dx, grad

hot, cold, latent, end = 1.0, -0.5, 2.0, 0.04  # The melting point is 0, and the diffusivity 1.
cells = 60 if SMALL else 200
width = 1 / cells  # The range of temperatures over which the latent heat is spread.
V = fc.FunctionSpace(fc.unit_interval(cells), "P", 1)
T, v = fc.Field(V, "T"), fc.TestFunction(V)
enthalpy = T + latent * sp.Min(1, sp.Max(0, T / width + 0.5))
F = (sp.Derivative(enthalpy, t) * v + dot(grad(T), grad(v))) * dx


def stefan_condition(k):
    return latent * k * np.pi**0.5 * np.exp(k**2) - hot / erf(k) - cold / erfc(k)


k, places = brentq(stefan_condition, 0.01, 2), V.mesh.points[:, 0]


def neumann(time):
    similarity = places / (2 * time**0.5)
    return np.where(similarity < k, hot * (1 - erf(similarity) / erf(k)), cold * (1 - erfc(similarity) / erfc(k)))


settings = {"dt": 1e-4, "t_end": end, "scheme": "sdirk2", "lumped": True, "tolerance": 1e-2}
steps = fc.evolve(F, cold, fc.DirichletBC(V, hot, "left"), unknown=T, **settings)
times, melted = np.array([(time, fc.assemble((enthalpy - T) / latent * dx(rule="vertex"))) for time, _ in steps]).T
front, error = 2 * k * end**0.5, abs(T.values - neumann(end)).max()
print(f"After {len(times) - 1} steps the front is at {melted[-1]:.4f}, and Neumann's at {front:.4f}.")
print(f"The temperature is within {error:.4f} of his.")
assert abs(melted[-1] / front - 1) < 0.01 and error < 3 / cells

left, right = panels(1, 2, (9, 3.4))
left.plot(places, neumann(end), "k", places[:: cells // 30], T.values[:: cells // 30], "o")
left.set(xlabel="x", title=f"Temperature at t = {end}")
right.plot(times, 2 * k * times**0.5, "k", times, melted, ".")
right.set(xlabel="t", title="The front")
right.legend(["Neumann", "formc"])
finish()
