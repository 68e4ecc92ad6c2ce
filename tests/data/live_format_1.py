"""A manufactured-solution test, written by formc (test format 1).

DATA make EXACT the solution of the form F. They are fixed here, so the test
fails if F comes to state another problem, or stops converging at its rates.
"""

from pathlib import Path

import sympy as sp
from sympy.abc import x, y

# isort: split
import formc as fc

HERE = Path(__file__).resolve().parent
F = fc.load_form(
    str(HERE / "model.py:F"),
    cwd=HERE / "../..",
)
mesh = F.mesh
nu = sp.Symbol("nu")
n = fc.FacetNormal(mesh)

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


def test_live_format_1():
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
