"""What may happen in the course of a run: data change, and solutions grow."""

import numpy as np
import pytest
import sympy as sp
from common import pair
from sympy.abc import t, x, y

import formc as fc
from formc import dx

mesh = fc.unit_square(4)
V = fc.FunctionSpace(mesh, "P", 1)
u, v, f, g = fc.TrialFunction(V), fc.TestFunction(V), sp.Function("f")(x, y), sp.Function("g")(x, y)


def test_a_callable_may_change_during_a_run():
    rate = [0.0]
    F, params = (u.diff(t) + f * u) * v * dx, {f: lambda x, y: rate[0] + 0 * x}
    for _, uh in fc.evolve(F, 1, params=params, dt=1, t_end=2, scheme="backward-euler"):
        rate[0] += 1
        last = uh
    assert np.allclose(last.values, 1 / 2 / 3)


def test_the_unknown_may_be_limited_between_steps():
    w, seen = fc.Field(V), []
    for _ in fc.evolve((w.diff(t) - 1) * v * dx, 0, unknown=w, dt=1, t_end=3, scheme="backward-euler"):
        seen.append(w.values.max())
        w.values[:] = np.minimum(w.values, 0.5)
    assert seen == pytest.approx([0, 1, 1.5, 1.5])


@pytest.mark.parametrize("scheme", ["crank-nicolson", "gauss4", "bdf2"])
def test_an_unknown_without_a_rate_forgets_its_start(scheme):
    """Both equations hold a time derivative, as with pressure stabilisation, and p = 1 has none."""
    (s, p), (r, q) = fc.TrialFunctions(V * V), fc.TestFunctions(V * V)
    F = ((s.diff(t) - p) * r + (p - 1 + (s.diff(t) - p) / 10) * q) * dx
    for _, state in list(fc.evolve(F, [0, 7], dt=0.25, t_end=1, scheme=scheme))[1:]:
        assert np.allclose(state.split()[1].values, 1)


def test_a_large_source_is_no_blow_up():
    *_, (_, uh) = fc.evolve(
        (u.diff(t) - sp.Piecewise((1e20, t > 5.5), (0, True))) * v * dx, 0, dt=1, t_end=9, scheme="backward-euler"
    )
    assert np.allclose(uh.values, 4e20)


def test_an_unstable_semi_implicit_run_stops():
    with pytest.raises(fc.SolveError, match="blows up"):
        list(fc.evolve(u.diff(t) * v * dx + fc.explicit(2.5 * u * v * dx), 1, dt=1, t_end=50, scheme="imex-euler"))


@pytest.mark.parametrize(
    "heating", [sp.Piecewise((1, u < 0.99), (0, True)), sp.Heaviside(0.99 - u), -sp.floor(u - 0.99)]
)
def test_a_switch_sees_the_state(heating):
    """Its derivative is zero, and yet it is no constant."""
    *_, (_, uh) = fc.evolve((u.diff(t) - heating) * v * dx, 0, dt=0.125, t_end=2, scheme="backward-euler")
    assert uh.values == pytest.approx(1)


@pytest.mark.parametrize("scheme", ["forward-euler", "rk4", "imex-euler", "imex-bdf2", "bdf2"])
@pytest.mark.parametrize(
    "source", [t**4, t**20, sp.exp(40 * t), sp.Piecewise((1e9 * (t - 0.9) ** 3, t > 0.9), (0, True))]
)
@pytest.mark.slow
def test_growth_that_the_data_cause_is_no_blow_up(scheme, source):
    """Advection has no stable step of forward Euler, but over this time it does no harm."""
    _, u, v = pair(fc.unit_interval(8), "P", 1, periodic=[("left", "right")])
    F = (u.diff(t) - source) * v * dx + fc.explicit(u.diff(x) / 10 * v * dx)
    *_, (_, uh) = fc.evolve(F, 0, dt=0.005, t_end=1.2, scheme=scheme)
    assert uh.values == pytest.approx(float(sp.integrate(source, (t, 0, 1.2))), rel=0.11)


def wave(n, speed=1, as_a_vector=False):
    V = fc.FunctionSpace(fc.unit_interval(n), "P", 1)
    W = V.reshaped((2,)) if as_a_vector else V * V
    (p, q), (r, s) = fc.TrialFunction(W), fc.TestFunction(W)
    F = ((p.diff(t) - q) * r + q.diff(t) * s + speed**2 * p.diff(x) * s.diff(x) - t**4 * s) * dx
    c = np.cos(np.pi * (n - 1) / n)
    return F, [fc.DirichletBC(W.sub(k), 0) for k in (0, 1)], 8**0.5 / (speed * n * (6 * (1 - c) / (2 + c)) ** 0.5)


@pytest.mark.parametrize(("n", "speed", "as_a_vector"), [(50, 1, False), (200, 5000, False), (20, 1e-4, True)])
@pytest.mark.slow
def test_a_wave_as_a_first_order_system(n, speed, as_a_vector):
    F, bc, limit = wave(n, speed, as_a_vector)
    assert limit / 1.5 < fc.stable_time_step(F, bc, scheme="rk4") <= limit
    assert len(list(fc.evolve(F, (0, 0), bc, dt=0.99 * limit, t_end=99 * limit, scheme="rk4"))) == 101
    with pytest.raises(fc.SolveError, match="blows up.*unstable"):
        list(fc.evolve(F, (0, 0), bc, dt=1.1 * limit, t_end=200 * limit, scheme="rk4"))


def test_upwinding_beyond_its_limit_stops_although_its_eigenvalues_are_stable():
    _, u, v = pair(fc.unit_interval(50), "DG", 0)
    F = u.diff(t) * v * dx + fc.plus(u) * fc.jump(v) * fc.dS + u * v * fc.ds("right")
    with pytest.raises(fc.SolveError, match="blows up.*unstable"):
        list(fc.evolve(F, sp.Heaviside(0.2 - x), dt=1.5 / 50, t_end=5, scheme="forward-euler"))


def test_a_blow_up_in_finite_time_stops_before_it_overflows():
    with pytest.raises(fc.SolveError, match="blows up"):
        list(fc.evolve((u.diff(t) - u**2) * v * dx, 1, dt=0.01, t_end=1.03, scheme="heun"))
