"""A manufactured-solution test, written by formc (test format 2).

DATA make EXACT the solution of the form F. They are fixed here, so the test
fails if F comes to state another problem, or stops converging at its rates.
It also fails if a degree drops below that of V, if the stabilisation changes,
or if a parameter falls out of use.
"""

from pathlib import Path

import sympy as sp
from sympy.abc import x, y

# isort: split
import formc as fc

HERE = Path(__file__).resolve().parent
F = fc.load_form(
    str(HERE / "stabilised_model.py:F"),
    cwd=HERE / "../..",
)
mesh = F.mesh
epsilon = sp.Symbol("epsilon")
n = fc.FacetNormal(mesh)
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
STABILISATION = (
    (tau*(v.diff(x)*(y + 1) + v.diff(y)*(2 - x))*(-epsilon*(u.diff(x, x) + u.diff(y,
    y)) + u.diff(x)*(y + 1) + u.diff(y)*(2 - x) - 1)) * fc.dx
)

# F has no open data to balance EXACT, so these sources do.
v = fc.TestFunction(F.arguments[0].space, "v")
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


def test_live_format_2():
    study = fc.manufacture(
        F,
        EXACT,
        data=DATA,
        params=PARAMS,
        dirichlet={"u": ["left", "bottom"]},
    )
    changes = study.changes_from(
        V,
        stabilisation=STABILISATION,
        parameters={"epsilon": 0.3071},
    )
    assert not changes, "\n".join(changes)
    report = study.run(
        levels=3,
    )
    assert report.passed, f"\n{report}"
