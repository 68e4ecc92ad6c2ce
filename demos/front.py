"""A travelling front of a nonlinear advection-diffusion-reaction equation, stepped semi-implicitly."""

import sympy as sp
from common import SMALL, finish, panels
from sympy.abc import t, x, y

import formc as fc
from formc import dot, dx, grad

beta, mu, rho = 0.2, 0.01, 10
a, c = sp.sqrt(rho / (4 * mu)), 2 * beta + sp.sqrt(rho * mu)
exact = 1 / (1 + sp.exp(a * (x + y - c * t) + a * (c - 1)))

V = fc.FunctionSpace(fc.unit_square(16 if SMALL else 40), "P", 2)
u, v = fc.TrialFunction(V), fc.TestFunction(V)
F = ((u.diff(t) + beta * (u.diff(x) + u.diff(y))) * v + mu * dot(grad(u), grad(v))) * dx
F -= fc.explicit(rho * u**2 * (1 - u) * v * dx)  # The matrix then never changes.

steps = list(fc.evolve(F, exact, [fc.DirichletBC(V, exact)], dt=0.005, t_end=1.5))
end, uh = steps[-1]
error = fc.error_norm(uh, exact, params={t: end})
print(f"After {len(steps) - 1} steps and {uh.info.factorisations} factorisations, the error is {error:.1e}")
assert error < 1e-3

for (time, uh), ax in zip(steps[::150], panels(1, 3, (12, 3.4))):
    fc.plot(uh, ax).set_title(f"t = {time:g}")
finish()
