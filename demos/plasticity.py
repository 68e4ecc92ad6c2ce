"""A thick von Mises cylinder in plane strain, under a pressure that rises towards its limit."""

import numpy as np
import sympy as sp
from common import SMALL, finish, panels, ring

import formc as fc
from formc import dot, ds, dx, grad, inner, sym, tr

shear, bulk, strength, outer = 400, 800, 1, 2
limit = 2 / np.sqrt(3) * strength * np.log(outer)

mesh = ring(1, outer, *((6, 9) if SMALL else (10, 15)), angle=np.pi / 2)
V, Q = fc.FunctionSpace(mesh, "P", 2, shape=2), fc.FunctionSpace(mesh, "Quadrature", 4, shape=(3, 3))
w, v, plastic = fc.Field(V, "w"), fc.TestFunction(V), fc.Field(Q, "plastic")
pressure, n = sp.Symbol("p"), fc.FacetNormal(mesh)

# The return mapping. What the trial stress has beyond the yield surface becomes plastic strain.
strain = fc.named("strain", sp.diag(sym(grad(w)), 0))
trial = fc.named("trial", 2 * shear * (strain - tr(strain) / 3 * sp.eye(3) - plastic))
equivalent = fc.named("equivalent", sp.sqrt(3 * inner(trial, trial) / 2))
excess = fc.named("excess", sp.Piecewise((1 - strength / equivalent, equivalent > strength), (0, True)))
stress = bulk * tr(strain) * sp.eye(3) + (1 - excess) * trial

F = inner(stress[:2, :2], grad(v)) * dx(degree=4) + pressure * dot(n, v) * ds("inner")
problem = fc.Problem(F == 0, [fc.DirichletBC(V, 0, "cuts", along=n)], unknown=w)
shares, openings = [0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.998], []
for share in shares:
    residuals = np.array(problem.solve({pressure: share * limit}).info.history)
    plastic.values = fc.interpolate(plastic + excess * trial / (2 * shear), Q).values
    openings.append(fc.evaluate(w[0], [1, 0]))
    print(f"{share:.1%} of the limit: opening {openings[-1]:.2e}, in {len(residuals) - 1} iterations")
    falls = np.diff(np.log(residuals[residuals > 1e-12]))
    assert len(falls) < 2 or falls[-1] / falls[-2] > 1.8  # Newton's method converges quadratically.

try:
    beyond = fc.evaluate(problem.solve({pressure: 1.01 * limit})[0], [1, 0])
except fc.SolveError:
    beyond = np.inf
print(f"101% of the limit: opening {beyond:.2e}. The cylinder collapses.")
assert beyond > 100 * openings[-1]

left, right = panels(1, 2, (11, 4))
left.plot([0, *openings], [0, *shares], "o-")
left.set(xlabel="radial displacement of the bore", ylabel="pressure / limit")
fc.plot(sp.sqrt(2 * inner(plastic, plastic) / 3), right, cmap="inferno", title="equivalent plastic strain")
finish()
