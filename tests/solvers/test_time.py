"""Time stepping."""

from collections import deque

import numpy as np
import pytest
import sympy as sp
from meshes import awkward
from sympy.abc import t, x, y

import formc as fc
from formc import div, dot, dS, ds, dx, grad, inner, jump, minus, plus
from formc.compiler import cache

ORDERS = {
    **{"forward-euler": 1, "backward-euler": 1, "crank-nicolson": 2, "bdf2": 2, "heun": 2, "rk4": 4, "sdirk2": 2},
    **{"gauss4": 4, "radau3": 3, "radau5": 5, "imex-euler": 1, "imex-bdf2": 2, fc.Theta(0.7): 1},
    fc.ButcherTableau([[0, 0, 0], [5 / 24, 1 / 3, -1 / 24], [1 / 6, 2 / 3, 1 / 6]], [1 / 6, 2 / 3, 1 / 6]): 4,
    fc.ButcherTableau([[0, 0, 0], [1, 0, 0], [1 / 4, 1 / 4, 0]], [1 / 6, 1 / 6, 2 / 3]): 3,
}


def pair(mesh, *element, **options):
    V = fc.FunctionSpace(mesh, *element, **options)
    return V, fc.TrialFunction(V), fc.TestFunction(V)


def last(steps):
    return deque(steps, 1)[0][1]


def rate(error, steps):
    return np.log2(error(1 / steps) / error(0.5 / steps))


@pytest.mark.parametrize("nonlinear", [0, 1])
@pytest.mark.parametrize("scheme", ORDERS, ids=lambda scheme: str(scheme).split(" at ")[0])
@pytest.mark.slow
def test_every_scheme_shows_its_order(scheme, nonlinear):
    """The solution lies in the space, with Dirichlet data and a coefficient that depend on time."""
    V, u, v = pair(fc.unit_interval(2), "P", 2)
    exact, k = (1 + x**2) * sp.sin(2 * t + 1), (1 + t) / 100
    source = exact.diff(t) - k * exact.diff(x, 2) + exact ** (1 + nonlinear)
    F = (u.diff(t) * v + k * u.diff(x) * v.diff(x) - source * v) * dx + fc.explicit(u ** (1 + nonlinear) * v * dx)

    def error(dt):
        uh = last(fc.evolve(F, exact, fc.DirichletBC(V, exact), dt=dt, t_end=1, scheme=scheme, rtol=1e-14))
        return fc.error_norm(uh, exact, params={t: 1})

    assert rate(error, 32 if ORDERS[scheme] > 2 else 96) == pytest.approx(ORDERS[scheme], abs=0.15)


@pytest.mark.parametrize("scheme", ["newmark", "leapfrog", fc.Newmark(1 / 6)])
def test_schemes_for_waves_are_of_second_order(scheme):
    V, u, v = pair(fc.unit_interval(2), "P", 2)
    exact = (1 + x**2) * sp.sin(2 * t + 1)
    source = exact.diff(t, 2) + exact.diff(t) - exact.diff(x, 2) / 10 + exact**3
    F = ((u.diff(t, 2) + u.diff(t) + u**3 - source) * v + u.diff(x) * v.diff(x) / 10) * dx

    def error(dt):
        steps = fc.evolve(
            F, exact, fc.DirichletBC(V, exact), velocity=exact.diff(t), dt=dt * 1.01, t_end=1, scheme=scheme
        )
        return fc.error_norm(last(steps), exact, params={t: 1})

    assert rate(error, 40) == pytest.approx(2, abs=0.15)


def test_average_acceleration_conserves_energy():
    V, u, v = pair(awkward("triangle", 4), "P", 2)
    F = (u.diff(t, 2) * v + dot(grad(u), grad(v))) * dx
    steps = fc.evolve(F, x * (1 - x) * y, fc.DirichletBC(V, 0, "left"), velocity=x * y, dt=0.13, t_end=5)
    energies = [fc.assemble((uh.info.velocity**2 + dot(grad(uh), grad(uh))) * dx) for _, uh in steps]
    assert energies == pytest.approx([1 / 9 + 1 / 9 + 1 / 30] * 40, rel=2e-3) and np.ptp(energies) < 1e-13


@pytest.mark.parametrize(
    ("scheme", "order"),
    [("backward-euler", 1), ("crank-nicolson", 2), ("bdf2", 2), ("sdirk2", 2), ("radau3", 3), ("gauss4", 2)],
)
def test_unsteady_stokes(scheme, order):
    mesh = fc.unit_square(2)
    W = fc.FunctionSpace(mesh, "P", 2, (2,)) * fc.FunctionSpace(mesh, "P", 1)
    (u, p), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    flow, pressure = sp.Matrix([y**2, x**2]) * sp.cos(2 * t + 1), (x - y) * sp.exp(t)
    source = flow.diff(t) - fc.laplace(flow) / 100 + grad(pressure)
    F = (dot(u.diff(t) - source, v) + inner(grad(u), grad(v)) / 100 - p * div(v) - q * div(u)) * dx
    settings = {"bcs": fc.DirichletBC(W.sub(0), flow), "t_end": 1, "zero_mean": p}
    coarse, fine = (last(fc.evolve(F, (flow, 0), dt=dt, scheme=scheme, **settings)).split() for dt in (1 / 16, 1 / 32))
    ratios = [
        fc.error_norm(a, exact, params={t: 1}) / fc.error_norm(b, exact, params={t: 1})
        for a, b, exact in zip(coarse, fine, (flow, pressure))
    ]
    assert np.log2(ratios[0]) > order - 0.2 and np.log2(ratios[1]) > 0.8
    with pytest.raises(fc.FormError, match="implicit scheme"):
        fc.evolve(F, (flow, 0), dt=0.1, scheme="rk4", **settings)


def test_a_travelling_front():
    beta, mu, rho = 1, sp.Rational(1, 10), 4
    a, c = sp.sqrt(rho / (4 * mu)), 2 * beta + sp.sqrt(rho * mu)
    exact = 1 / (1 + sp.exp(a * (x + y - c * t) + a * (c - 1)))
    V, _, v = pair(fc.unit_square(8), "P", 3)
    w = fc.Field(V)
    F = ((w.diff(t) + beta * (w.diff(x) + w.diff(y)) - rho * w**2 * (1 - w)) * v + mu * dot(grad(w), grad(v))) * dx
    uh = last(fc.evolve(F == 0, exact, fc.DirichletBC(V, exact), unknown=w, dt=0.05, t_end=1, scheme="radau5"))
    assert fc.error_norm(uh, exact, params={t: 1}) < 1e-5 and (w.values == uh.values).all()


def heat():
    V, u, v = pair(fc.unit_interval(100), "P", 1)
    return (u.diff(t) * v + 0.01 * u.diff(x) * v.diff(x)) * dx, fc.DirichletBC(V, 0)


def test_the_explicit_limit():
    F, bc = heat()
    assert fc.stable_time_step(F, bc, lumped=True) == pytest.approx(0.0050012, abs=5e-8)
    assert fc.stable_time_step(F, bc) == pytest.approx(0.0016679, abs=5e-8)
    assert fc.stable_time_step(F, bc, scheme="rk4") / fc.stable_time_step(F, bc) == pytest.approx(2.7852935634 / 2)
    assert fc.stable_time_step(F, bc, scheme="crank-nicolson") == np.inf
    assert abs(last(fc.evolve(F, x, bc, dt=0.005, t_end=5, scheme="forward-euler", lumped=True)).values).max() < 1
    with pytest.raises(fc.SolveError, match="blows up.*stable step is 0.0050012"):
        last(fc.evolve(F, x, bc, dt=0.0051, t_end=5, scheme="forward-euler", lumped=True))


def test_limits_for_waves_and_advection():
    V, u, v = pair(fc.unit_interval(500), "P", 1, periodic=[("left", "right")])
    wave = (u.diff(t, 2) * v + 4 * u.diff(x) * v.diff(x)) * dx
    assert fc.stable_time_step(wave, lumped=True) == pytest.approx(1 / 1000, rel=1e-4)
    advection = (u.diff(t) + u.diff(x)) * v * dx
    assert fc.stable_time_step(advection, lumped=True, scheme="rk4") == pytest.approx(8**0.5 / 500, rel=1e-2)
    with pytest.raises(fc.SolveError, match="No step"):
        fc.stable_time_step(advection)


def test_real_growth_is_no_blow_up():
    _, u, v = pair(fc.unit_interval(2), "P", 1)
    assert last(fc.evolve((u.diff(t) - u) * v * dx, 1, dt=0.02, t_end=20, scheme="rk4")).values == pytest.approx(
        np.exp(20)
    )
    with pytest.raises(fc.SolveError, match="blows up"):
        last(fc.evolve((u.diff(t) - u**2) * v * dx, 1, dt=0.01, t_end=2, scheme="heun"))


def test_finite_volumes_as_a_form():
    mesh = awkward("triangle", 10)
    V, u, v = pair(mesh, "DG", 0)
    b, n = fc.curl(x * (1 - x) * y * (1 - y)) * 16, fc.FacetNormal(mesh)
    flow = dot(fc.interpolate(b, fc.FunctionSpace(mesh, "RT", 1)), plus(n))
    F = u.diff(t) * v * dx + (sp.Max(flow, 0) * plus(u) + sp.Min(flow, 0) * minus(u)) * jump(v) * dS
    outflow = fc.assemble(sp.Max(dot(b, n), 0) * v / fc.CellVolume(mesh) * fc.dK(degree=10))
    states = [
        uh for _, uh in fc.evolve(F, sp.Heaviside(0.4 - x), dt=0.95 / outflow.max(), t_end=0.5, scheme="forward-euler")
    ]
    assert np.ptp([fc.assemble(uh * dx) for uh in states]) < 1e-14
    assert all(uh.values.min() >= -1e-14 and uh.values.max() <= 1 + 1e-14 for uh in states)
    assert abs(states[-1].values - states[0].values).max() > 0.5


def test_the_limit_of_upwinding_is_the_cfl_number():
    _, u, v = pair(fc.unit_interval(50), "DG", 0)
    F = u.diff(t) * v * dx + plus(u) * jump(v) * dS + u * v * ds("right")
    assert fc.stable_time_step(F) == pytest.approx(1 / 50, rel=1e-2)


@pytest.mark.parametrize(
    ("scheme", "matrices"),
    [("backward-euler", 1), ("crank-nicolson", 1), ("bdf2", 1), ("sdirk2", 1), ("radau5", 1), ("rk4", 1)],
)
def test_a_matrix_is_factorised_once_and_nothing_recompiles(scheme, matrices):
    F, bc = heat()
    steps = fc.evolve(F - sp.sin(t) * fc.TestFunction(bc.space) * dx, 0, bc, dt=1e-3, t_end=0.1, scheme=scheme)
    next(steps), next(steps), next(steps)
    compiled = list(cache._memory)
    assert last(steps).info.factorisations == matrices and sorted(cache._memory) == sorted(compiled)


def test_changes_between_steps_are_seen():
    V, u, v = pair(fc.unit_interval(1), "P", 1)
    rate, params = fc.interpolate(1, V), {"k": 1}
    F = (u.diff(t) + sp.Symbol("k") * rate * u) * v * dx
    steps = fc.evolve(F, 1, params=params, dt=1, t_end=3, scheme="backward-euler")
    next(steps), next(steps)
    rate.values = 2
    next(steps)
    params["k"] = 2
    assert last(steps).values == pytest.approx(1 / (2 * 3 * 5))


def test_the_last_step_lands_on_the_end():
    _, u, v = pair(fc.unit_interval(1), "P", 1)
    F = (u.diff(t) - 2 * t) * v * dx
    steps = list(fc.evolve(F, 1, dt=0.4, t_start=1, t_end=2, scheme="crank-nicolson"))
    assert [time for time, _ in steps] == [1, 1.4, 1.8, 2] and steps[-1][1].values == pytest.approx(4)
    assert len(list(fc.evolve(F, 1, dt=0.1, t_end=0.1 + 0.2))) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "euler"}, "backward-euler"),
        ({"scheme": "newmark"}, r"diff\(t, 2\)"),
        ({"scheme": "imex-bdf2"}, "explicit"),
        ({"dt": -1}, "forward"),
        ({"velocity": 1}, "first order"),
    ],
)
def test_bad_runs(options, message):
    with pytest.raises(fc.FormError, match=message):
        fc.evolve(heat()[0], 0, **{"dt": 0.1, "t_end": 1} | options)
