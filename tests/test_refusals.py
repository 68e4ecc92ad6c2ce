"""Bad input to the public functions that a shortcut would accept in silence."""

import pytest
import sympy as sp
from sympy.abc import t, x, y

import formc as fc
from formc import dot, dx, grad

mesh = fc.unit_square(4)
V = fc.FunctionSpace(mesh, "P", 1)
u, v, f, g = fc.TrialFunction(V), fc.TestFunction(V), sp.Function("f")(x, y), sp.Function("g")(x, y)
area, stiffness = dx(domain=mesh), dot(grad(u), grad(v))


class gamma(sp.Function):
    def fdiff(self, argindex=1):
        return 1


def replaced_during_the_run():
    params = {f: x}
    for _ in fc.evolve((u.diff(t) - f) * v * dx, 0, params=params, dt=0.5, t_end=1):
        params[f] = y


steady = (stiffness - f * v) * dx
REFUSED = {
    "away from the point": lambda: fc.assemble(sp.Subs(fc.interpolate(x, V), x, 0) * v * dx),
    "Say what the arguments": lambda: fc.assemble((f - f.func(y, x)) * v * dx, {"f": x}),
    "have no gamma": lambda: fc.assemble(gamma(x + 1) * v * dx),
    "against the sign": lambda: fc.assemble(sp.Symbol("k", positive=True) * v * dx, {"k": 0}),
    "holds no": lambda: fc.DirichletBC(V, 0, sp.Eq(x, 0) | (sp.Eq(x, 1) & sp.Eq(y, 0.3))),
    "replaced during the run": replaced_during_the_run,
    "rtol": lambda: fc.solve(u * v * dx == v * dx, rtol="a"),
    "must return": lambda: fc.solve(u * v * dx == v * dx, solver="cg", preconditioner=lambda A: None),
    "theta": lambda: fc.Theta("a"),
    "shift": lambda: fc.eigenpairs(stiffness * dx, u * v * dx, shift="a"),
    "no option 'level'": lambda: fc.manufacture(steady, {u: x**3}).run(level=3),
    "`expected` maps": lambda: fc.manufacture(steady, {u: x**3}).run(expected=[2]),
    "`scheme` is for": lambda: fc.manufacture(steady, {u: x**3}).run(scheme="rk4"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(fc.FormcError, match=message):
        REFUSED[message]()
