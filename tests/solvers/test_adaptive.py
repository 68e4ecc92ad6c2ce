"""Steps that adapt to a tolerance."""

import numpy as np
import pytest
import sympy as sp
from common import pair, stokes
from sympy.abc import t, x

import formc as fc
from formc import dot, dx

V, u, v = pair(fc.unit_interval(1), "DG", 0)
SIZE = sp.Symbol("size")


@pytest.mark.parametrize("size", [1e-9, 1e9])
@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson", "bdf2", "imex-bdf2", "rk4", "sdirk2", "radau5"])
@pytest.mark.slow
def test_each_step_meets_the_tolerance(scheme, size):
    """The logistic equation, whose exact step from any state is known."""
    F, tolerance = (u.diff(t) - u) * v * dx + fc.explicit(u**2 / SIZE * v * dx), 1e-4
    run = fc.evolve(F, size / 20, params={SIZE: size}, dt=5, t_end=30, scheme=scheme, tolerance=tolerance)
    times, values = np.array([(time, uh.values[0] / size) for time, uh in run]).T
    exact = 1 / (1 + (1 / values[:-1] - 1) * np.exp(-np.diff(times)))
    assert tolerance / 1000 < abs(values[1:] / exact - 1).max() < 1.5 * tolerance
    assert times[-1] == 30 and np.diff(times).max() > 2 * np.diff(times)[:-1].min() and len(times) < 400


def test_the_steps_follow_the_order():
    F = (u.diff(t, 2) + u) * v * dx
    runs = [list(fc.evolve(F, 1, dt=1, t_end=3, tolerance=tolerance)) for tolerance in (1e-3, 1e-6)]
    assert 7 < len(runs[1]) / len(runs[0]) < 13
    end = runs[1][-1][1]
    assert [end.values[0], end.info.velocity.values[0]] == pytest.approx([np.cos(3), -np.sin(3)], abs=1e-4)
    assert end.info.factorisations < len(runs[1]) / 2


@pytest.mark.parametrize(("source", "total"), [(5 * t**4, 32), (sp.Max(t - 1, 0) ** 2 * 3, 1)])
def test_a_start_from_zero(source, total):
    steps = list(fc.evolve((u.diff(t) - source) * v * dx, 0, dt=0.3, t_end=2, tolerance=1e-5))
    assert steps[-1][1].values[0] == pytest.approx(total, rel=2e-3) and len(steps) < 400


def test_a_step_on_which_newton_fails_is_tried_again():
    """u - dt u^2 = 1 has no root beyond dt = 1/4."""
    F, settings = (u.diff(t) - u**2) * v * dx, {"dt": 0.9, "t_end": 0.9}
    with pytest.raises(fc.SolveError, match="did not converge"):
        list(fc.evolve(F, 1, **settings))
    *_, (_, uh) = fc.evolve(F, 1, **settings, scheme="radau3", tolerance=1e-6)
    assert uh.values == pytest.approx(10, rel=1e-4)


@pytest.mark.slow
def test_a_true_blow_up_ends_the_run():
    with pytest.raises(fc.SolveError, match=r"At t = 1(\.0*\d)? .*blow up"):
        list(fc.evolve((u.diff(t) - u**2) * v * dx, 1, dt=0.1, t_end=2, scheme="rk4", tolerance=1e-4))


def test_a_flow_that_stays_at_rest():
    W, a, r = stokes(fc.unit_square(2))
    F = a + dot(fc.TrialFunctions(W)[0].diff(t) - sp.Matrix([sp.cos(t), 0]), r) * dx
    steps = list(fc.evolve(F, (0, 0), fc.DirichletBC(W.sub(0), 0), dt=0.1, t_end=1, zero_mean=True, tolerance=1e-6))
    assert len(steps) < 10 and fc.error_norm(steps[-1][1].split()[1], (x - 0.5) * np.cos(1)) < 1e-10


@pytest.mark.parametrize("tolerance", [0, -1, 2, "tight", np.nan])
def test_bad_tolerances(tolerance):
    with pytest.raises(fc.FormError, match="`tolerance` must"):
        fc.evolve(u.diff(t) * v * dx, 1, dt=1, t_end=1, tolerance=tolerance)
