"""A manufactured-solution test, written by formc (test format 2).

DATA make EXACT the solution of the form F. They are fixed here, so the test
fails if F comes to state another problem, or stops converging at its rates.
"""

import sympy as sp
from sympy.abc import x, y

# isort: split
import formc as fc

mesh = fc.rectangle((0.0, 0.0), (1.0, 1.0), (3, 3), "triangle")
epsilon = sp.Symbol("epsilon")
n = fc.FacetNormal(mesh)
g = sp.Function("g")(x, y)
h = fc.CellDiameter(mesh)
speed = fc.named("speed", sp.sqrt((2 - x)**2 + (y + 1)**2))
tau_without_diffusion = (
    fc.named("tau_without_diffusion", sp.Piecewise((h/(4*speed),
    sp.StrictGreaterThan((2 - x)**2 + (y + 1)**2, 0)), (0, True)))
)
Pe_squared = fc.named("Pe_squared", ((2 - x)**2 + (y + 1)**2)*h**2/(16*epsilon**2))
tau_for_small_Pe = (
    fc.named("tau_for_small_Pe", h**2/(16*epsilon*
    (Pe_squared/(Pe_squared/(Pe_squared/(Pe_squared/(Pe_squared/13 + 11) + 9) + 7) + 5)
    + 3)))
)
Pe = fc.named("Pe", speed*h/(4*epsilon))
tau = (
    fc.named("tau", sp.Piecewise((tau_without_diffusion, sp.LessThan(epsilon, 0)),
    (tau_for_small_Pe, sp.StrictGreaterThan(epsilon, speed*h)), (h*(sp.tanh(Pe)**(-1) -
    1/Pe)/(4*speed), True)))
)

V = fc.FunctionSpace(mesh, "P", 2)
u = fc.TrialFunction(V, "u")
v = fc.TestFunction(V, "v")
F = (
    (epsilon*(u.diff(x)*v.diff(x) + u.diff(y)*v.diff(y)) + v*(u.diff(x)*(y + 1) +
    u.diff(y)*(2 - x) - 1)) * fc.dx
)
F += (-v*g) * fc.ds("right")
F += (v*(u - g)) * fc.ds("top")
F += (
    (tau*(v.diff(x)*(y + 1) + v.diff(y)*(2 - x))*(-epsilon*(u.diff(x, x) + u.diff(y,
    y)) + u.diff(x)*(y + 1) + u.diff(y)*(2 - x) - 1)) * fc.dx
)
F += (
    (v*(epsilon*(-3*sp.exp(x/2)*sp.sin(x + 3*y/2 + 1)/16 + sp.exp(x/2)*sp.cos(x + 3*y/2
    + 1)/4) - 9*epsilon*sp.exp(x/2)*sp.sin(x + 3*y/2 + 1)/16 - 3*(2 - x)*sp.exp(x/2)*
    sp.cos(x + 3*y/2 + 1)/8 - (y + 1)*(sp.exp(x/2)*sp.sin(x + 3*y/2 + 1)/8 + sp.exp(x/2)
    *sp.cos(x + 3*y/2 + 1)/4) + 1)) * fc.dx
)
F += (
    (-tau*(v.diff(x)*(y + 1) + v.diff(y)*(2 - x))*(-epsilon*(-3*sp.exp(x/2)*sp.sin(x + 3
    *y/2 + 1)/4 + sp.exp(x/2)*sp.cos(x + 3*y/2 + 1)/4) + 3*(2 - x)*sp.exp(x/2)*sp.cos(x
    + 3*y/2 + 1)/8 + (y + 1)*(sp.exp(x/2)*sp.sin(x + 3*y/2 + 1)/8 + sp.exp(x/2)*
    sp.cos(x + 3*y/2 + 1)/4) - 1)) * fc.dx
)

EXACT = {
    "u": sp.exp(x/2)*sp.sin(x + 3*y/2 + 1)/4 + sp.Rational(1, 2),
}
DATA = {
    "g": (
        [("ds", ["right"], epsilon*(n[0]*sp.sin(x + 3*y/2 + 1) + 2*n[0]*sp.cos(x + 3*
        y/2 + 1) + 3*n[1]*sp.cos(x + 3*y/2 + 1))*sp.exp(x/2)/8), ("ds", ["top"], epsilon
        *n[0]*(sp.exp(x/2)*sp.sin(x + 3*y/2 + 1)/8 + sp.exp(x/2)*sp.cos(x + 3*y/2 +
        1)/4) + 3*epsilon*n[1]*sp.exp(x/2)*sp.cos(x + 3*y/2 + 1)/8 + sp.exp(x/2)*
        sp.sin(x + 3*y/2 + 1)/4 + sp.Rational(1, 2))]
    ),
}
PARAMS = {
    "epsilon": 0.37,
}


def test_spelled_format_2():
    study = fc.manufacture(
        F,
        EXACT,
        data=DATA,
        params=PARAMS,
        dirichlet={"u": ["left", "bottom"]},
    )
    report = study.run(
        levels=3,
    )
    assert report.passed, f"\n{report}"
