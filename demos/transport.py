"""Discontinuous Galerkin: interior penalty diffusion, and upwind transport around a bend."""

import sympy as sp
from common import SMALL, finish, panels
from sympy.abc import x, y

import formc as fc
from formc import avg, dot, dS, ds, dx, grad, jump, plus

mesh = fc.unit_square(10 if SMALL else 32)
V = fc.FunctionSpace(mesh, "DG", 2)
u, v, n, h = fc.TrialFunction(V), fc.TestFunction(V), fc.FacetNormal(mesh), fc.CellDiameter(mesh)
eps, b, penalty = sp.Symbol("epsilon"), sp.Matrix([-y, x]), 40
inlet, entering = ["bottom", "right"], sp.Piecewise((1, abs(x - 0.5) < 0.2), (0, True))

ju, jv = jump(u, n), jump(v, n)
diffusion = (
    dot(grad(u), grad(v)) * dx + (penalty / avg(h) * dot(ju, jv) - dot(avg(grad(u)), jv) - dot(avg(grad(v)), ju)) * dS
)
flow = dot(b, plus(n))
transport = -u * dot(b, grad(v)) * dx + (flow * avg(u) + abs(flow) / 2 * jump(u)) * jump(v) * dS
transport += dot(b, n) * entering * v * ds(inlet, degree=6) + dot(b, n) * u * v * ds(["left", "top"])

for value, ax in zip((1e-5, 1e-2), panels(1, 2, (10, 4))):
    uh = fc.solve(eps * diffusion + transport == 0, params={eps: value})
    inflow = -fc.assemble(dot(b, n) * entering * ds(inlet, degree=6))
    outflow = fc.assemble(dot(b, n) * uh * ds(["left", "top"]))
    print(f"epsilon = {value:g}: in {inflow:.12f}, out {outflow:.12f}")
    assert abs(outflow / inflow - 1) < 1e-10
    fc.plot(uh, ax).set_title(f"epsilon = {value:g}")
finish()
