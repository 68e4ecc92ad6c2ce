"""What a step must keep: stored quantities, and constraints."""

import numpy as np
import pytest
import sympy as sp
from common import pair
from sympy.abc import t, x, y

import formc as fc
from formc import div, dot, dx, grad, inner
from formc.solvers.schemes import SCHEMES, order_of

MIDPOINT = fc.ButcherTableau([[0.5]], [1], [0.5])
ESDIRK = fc.ButcherTableau([[0, 0], [1 / 3, 1 / 3]], [1 / 4, 3 / 4])
FIRST_ORDER_IN_TIME = [*(name for name in SCHEMES if name not in ("newmark", "leapfrog")), MIDPOINT, ESDIRK]
EVERY_SCHEME = pytest.mark.parametrize("scheme", FIRST_ORDER_IN_TIME, ids=lambda s: s if isinstance(s, str) else None)


def last(steps):
    return list(steps)[-1][1]


@EVERY_SCHEME
@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.slow
def test_mass_is_kept(scheme, lumped):
    V, _, v = pair(fc.unit_interval(6), "P", 1)
    h = fc.Field(V)
    F = (1 + x) * (sp.Derivative((1 + t) * sp.exp(h), t) + h.diff(t)) * v * dx
    F += fc.explicit(dot(grad(h), grad(v)) / 20 * dx)
    steps = fc.evolve(F, 2 * sp.cos(sp.pi * x), dt=0.03, t_end=0.2, unknown=h, scheme=scheme, lumped=lumped)
    measure = dx(rule="vertex") if lumped else dx
    masses = [fc.assemble((1 + x) * ((1 + time) * sp.exp(uh) + uh) * measure) for time, uh in steps]
    assert masses == pytest.approx([masses[0]] * 8, rel=1e-10) and h.values[0] < 1.9


@EVERY_SCHEME
@pytest.mark.slow
def test_conservation_form_keeps_the_order(scheme):
    V, u, v = pair(fc.unit_interval(1), "P", 2)
    exact = (1 + x**2) * sp.sin(2 * t + 1)
    source = (exact + exact**3 / 3).diff(t) - exact.diff(x, 2) / 100 + exact
    F = (sp.Derivative(u + u**3 / 3, t) * v + u.diff(x) * v.diff(x) / 100 - source * v) * dx + fc.explicit(u * v * dx)
    order = order_of(SCHEMES.get(scheme, scheme))

    def error(steps):
        run = fc.evolve(F, exact, fc.DirichletBC(V, exact), dt=0.5 / steps, t_end=0.5, scheme=scheme, rtol=1e-14)
        return fc.error_norm(last(run), exact, params={t: 0.5})

    has_a_start = isinstance(SCHEMES.get(scheme), fc.Multistep)  # Its better first steps must be a small share.
    steps = 24 if order <= 2 or has_a_start else 10
    assert np.log2(error(steps) / error(2 * steps)) > order - 0.25


def test_the_chain_rule_is_what_diff_means():
    """Backward Euler for exp(u) u' = 1, which differs from exp(u) - 1 = dt."""
    V, u, v = pair(fc.unit_interval(1), "DG", 0)
    rates = sp.exp(u).diff(t), sp.Derivative(sp.exp(u), t), sp.exp(u) * sp.Derivative(u, t)
    found = [last(fc.evolve((r - 1) * v * dx, 0, dt=1, t_end=1, scheme="backward-euler")).values[0] for r in rates]
    assert found == pytest.approx([float(sp.LambertW(1)), np.log(2), float(sp.LambertW(1))])


@pytest.mark.parametrize("kind", ["vector", "open", "named"])
def test_other_ways_to_write_what_is_stored(kind):
    V, u, v = pair(fc.unit_interval(1), "DG", 0, 2)
    theta, s = sp.Function("theta"), sp.Symbol("s")
    rates = {
        "vector": lambda: sp.Derivative(u.applyfunc(sp.exp), t),
        "open": lambda: u.applyfunc(lambda c: sp.Derivative(theta(c), t)),
        "named": lambda: u.applyfunc(lambda c: sp.Derivative(fc.named("mass", sp.exp(c)), t)),
    }[kind]()
    params = {theta: sp.Lambda(s, sp.exp(s))} if kind == "open" else None
    run = fc.evolve((dot(rates, v) - v[0] - 2 * v[1]) * dx, [0, 0], params=params, dt=1, t_end=1)
    assert last(run).values == pytest.approx(np.log([2, 3]))


def test_a_step_in_what_is_stored_is_not_lost():
    _, u, v = pair(fc.unit_interval(1), "DG", 0)
    F = (sp.Derivative(u + sp.Heaviside(u - 0.5), t) - 1) * v * dx
    assert last(fc.evolve(F, 0, dt=3, t_end=3, scheme="backward-euler")).values == pytest.approx(2)
    with pytest.raises(fc.SolveError, match="did not converge"):
        last(fc.evolve(F, 0, dt=1.2, t_end=1.2, scheme="backward-euler"))


@pytest.mark.parametrize(("scheme", "order"), [(MIDPOINT, 2), ("gauss4", 4), ("radau3", 3), ("crank-nicolson", 2)])
def test_a_constraint_holds_at_its_own_time(scheme, order):
    V = fc.FunctionSpace(fc.unit_interval(1), "DG", 0)
    (m, u), (p, q) = fc.TrialFunctions(V * V), fc.TestFunctions(V * V)
    F, errors = ((m.diff(t) + u) * p + (u - (1 + t) * m**2) * q) * dx, []
    for dt in (0.1, 0.05):
        for time, state in fc.evolve(F, (1, 1), dt=dt, t_end=1, scheme=scheme, rtol=1e-13):
            assert state.values[1] == pytest.approx((1 + time) * state.values[0] ** 2, abs=1e-12)
        errors.append(abs(state.values - [1 / 2.5, 2 / 2.5**2]).max())
    assert np.log2(errors[0] / errors[1]) > order - 0.2


@pytest.mark.parametrize("mean", ["zero_mean", "multiplier"])
def test_the_midpoint_rule_keeps_a_flow_solenoidal_and_its_pressure_on_time(mean):
    mesh = fc.unit_square(2)
    W = fc.FunctionSpace(mesh, "P", 2, 2) * fc.FunctionSpace(mesh, "P", 1)
    W = W * fc.FunctionSpace(mesh, "R", 0) if mean == "multiplier" else W
    (u, p, *m), (v, q, *mu) = fc.TrialFunctions(W), fc.TestFunctions(W)
    flow, pressure = sp.Matrix([y**2, x**2]) * sp.cos(2 * t + 1), (x - y) * sp.exp(t)
    source = flow.diff(t) - fc.laplace(flow) / 100 + grad(pressure)
    F = dot(u.diff(t) - source, v) + inner(grad(u), grad(v)) / 100 - p * div(v) - q * div(u)
    F = (F + m[0] * q + mu[0] * p if m else F) * dx
    errors, settings = [], {"t_end": 1, "scheme": MIDPOINT, "zero_mean": None if m else p}
    for dt in (1 / 8, 1 / 16):
        state = last(fc.evolve(F, (flow, 0, 0)[: len(W.parts)], fc.DirichletBC(W.sub(0), flow), dt=dt, **settings))
        uh, ph, *_ = state.split()
        assert abs(fc.assemble(div(uh) * fc.TestFunction(ph.space) * dx)).max() < 1e-13
        errors.append([fc.error_norm(w, exact, params={t: 1}) for w, exact in ((uh, flow), (ph, pressure))])
    assert (np.log2(np.divide(*errors)) > 1.7).all() and errors[1][1] < 1e-3
