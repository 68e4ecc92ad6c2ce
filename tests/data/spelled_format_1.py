"""A manufactured-solution test, written by formc (test format 1).

DATA make EXACT the solution of the form F. They are fixed here, so the test
fails if F comes to state another problem, or stops converging at its rates.
"""

import numpy as np
import sympy as sp
from sympy.abc import x, y

# isort: split
import formc as fc

mesh = fc.rectangle((0.0, 0.0), (1.0, 1.0), (3, 3), "triangle")
mesh.tag_facets(
    "outlet", np.array([[3, 7], [7, 11], [11, 15], [12, 13], [13, 14], [14, 15]])
)
nu = sp.Symbol("nu")
n = fc.FacetNormal(mesh)
f0 = sp.Function("f0")(x, y)
f1 = sp.Function("f1")(x, y)
g0 = sp.Function("g0")(x, y)
g1 = sp.Function("g1")(x, y)

V = fc.FunctionSpace(mesh, "P", 2, shape=(2,)) * fc.FunctionSpace(mesh, "P", 1)
u, p = fc.TrialFunctions(V, ["u", "p"])
v, q = fc.TestFunctions(V, ["v", "q"])
F = (
    (nu*(u[0].diff(x)*v[0].diff(x) + u[0].diff(y)*v[0].diff(y) + u[1].diff(x)*
    v[1].diff(x) + u[1].diff(y)*v[1].diff(y)) - p*(v[0].diff(x) + v[1].diff(y)) - q*
    (u[0].diff(x) + u[1].diff(y)) - v[0]*f0 - v[1]*f1) * fc.dx
)
F += (-v[0]*g0 - v[1]*g1) * fc.ds("outlet")

EXACT = {
    "u": sp.Matrix([sp.sin(y), sp.cos(x)]),
    "p": sp.exp(x*y),
}
DATA = {
    "f0": nu*sp.sin(y) + y*sp.exp(x*y),
    "f1": nu*sp.cos(x) + x*sp.exp(x*y),
    "g0": nu*n[1]*sp.cos(y) - n[0]*sp.exp(x*y),
    "g1": -nu*n[0]*sp.sin(x) - n[1]*sp.exp(x*y),
}
PARAMS = {
    "nu": 0.5,
}


def test_spelled_format_1():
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
