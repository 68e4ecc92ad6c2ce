"""Darcy flow around two pillars of permeability 1e-12, by P1 and by hybridised RT0-P0."""

import numpy as np
import sympy as sp
from common import SMALL, finish, panels
from sympy.abc import x, y

import formc as fc
from formc import div, dK, dot, dx, grad

mesh = fc.rectangle((0, 0), (2, 1), (20, 10) if SMALL else (60, 30))
pillars = ((abs(x - 0.6) < 0.1) & (y < 0.7)) | ((abs(x - 1.4) < 0.1) & (y > 0.3))
k, head, n = sp.Piecewise((1e-12, pillars), (1, True)), 1 - x / 2, fc.FacetNormal(mesh)

V = fc.FunctionSpace(mesh, "P", 1)
p, q = fc.TrialFunction(V), fc.TestFunction(V)
ph = fc.solve(k * dot(grad(p), grad(q)) * dx == 0, [fc.DirichletBC(V, head, ["left", "right"])])
primal = -k * grad(ph)

cells = fc.FunctionSpace(mesh, "DG", 0)
W = fc.FunctionSpace(mesh, "RT", 1, broken=True) * cells * fc.FunctionSpace(mesh, "Trace", 0)
(s, p, trace), (t, q, mu) = fc.TrialFunctions(W), fc.TestFunctions(W)
a = (dot(s, t) / k - p * div(t) - q * div(s)) * dx + (trace * dot(t, n) + mu * dot(s, n)) * dK
hybrid, _, _ = fc.solve(a == 0, [fc.DirichletBC(W.sub(2), head, ["left", "right"])], condense=True).split()

grid = np.stack(np.meshgrid(np.linspace(0, 2, 401), np.linspace(0, 1, 201)), axis=-1)
c, losses = fc.TestFunction(cells), {}
for (name, flux), (left, right) in zip({"P1": primal, "RT0-P0": hybrid}.items(), panels(2, 2, (11, 5.8))):
    # What each cell loses, when neighbours must agree on the flux between them.
    loss = fc.Field(cells, f"{name}: mass lost by each cell")
    loss.values = fc.assemble(
        fc.jump(c) * dot(fc.avg(flux), fc.plus(n)) * fc.dS + c * dot(flux, n) * fc.ds(["left", "right"])
    )
    losses[name] = abs(loss.values).max()
    print(f"{name:6} the worst cell loses {losses[name]:.1e}")
    fc.plot(fc.interpolate(k, cells), left, cmap="gray", vmin=-1, vmax=1).set_title(f"{name}: streamlines")
    left.collections[0].colorbar.remove()
    seeds = np.column_stack([np.full(14, 0.01), np.linspace(0.15, 0.95, 14)])
    arrows = np.where(fc.evaluate(k, grid) == 1, fc.evaluate(flux, grid).transpose(2, 0, 1), np.nan)
    left.streamplot(*grid.transpose(2, 0, 1), *arrows, start_points=seeds, density=14, linewidth=0.8)
    fc.plot(loss, right, cmap="RdBu", vmin=-losses[name], vmax=losses[name])

assert losses["RT0-P0"] < 1e-12 < 1e-4 < losses["P1"]
finish()
