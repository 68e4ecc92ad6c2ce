"""Linear multistep schemes, and Runge-Kutta schemes for second order in time."""

import numpy as np
import pytest
import sympy as sp
from sympy.abc import t, x, y

import formc as fc
from formc import div, dot, dx, grad, inner

R = fc.FunctionSpace(fc.unit_interval(1), "R", 0)
r, one = fc.TrialFunction(R), fc.TestFunction(R)
V = fc.FunctionSpace(fc.unit_interval(2), "P", 2)
u, v = fc.TrialFunction(V), fc.TestFunction(V)
stiffness = u.diff(x) * v.diff(x) * dx
DECAY, SPRING = (r.diff(t) + r) * one * dx, (r.diff(t, 2) + r) * one * dx
ORDERS = {"ab2": 2, "ab3": 3, "ab4": 4, "am2": 2, "am3": 3, "am4": 4, "bdf3": 3, "bdf4": 4}
MILNE = fc.Multistep([-3, 0, 3], [1, 4, 1])
BDF6 = fc.Multistep([10, -72, 225, -400, 450, -360, 147], [0] * 6 + [60])
NYSTROM = fc.Nystrom([[0, 0, 0], [1 / 8, 0, 0], [0, 1 / 2, 0]], [1 / 6, 1 / 3, 0], [1 / 6, 2 / 3, 1 / 6], [0, 0.5, 1])
VERLET = fc.Nystrom([[0, 0], [0.5, 0]], [0.5, 0], [0.5, 0.5], [0, 1])


def last(*arguments, **options):
    return list(fc.evolve(*arguments, **options))[-1][1]


def rate(error_of, dt):
    return np.log2(error_of(dt) / error_of(dt / 2))


@pytest.mark.parametrize(
    ("a", "b"), [([0, 0, 0, -24, 24], [-9, 37, -59, 55, 0]), ([0, 0, -24, 24], [1, -5, 19, 9]), ([-1, 0, 1], [0, 2, 0])]
)
def test_the_recurrence_from_exact_starting_values(a, b):
    weights, values = np.array(a) + 0.1 * np.array(b), list(np.exp(-0.1 * np.arange(len(a) - 1)))
    while len(values) < 11:
        values.append(-(weights[:-1] @ values[1 - len(a) :]) / weights[-1])
    found = [own.values[0] for _, own in fc.evolve(DECAY, 1, dt=0.1, t_end=1, scheme=fc.Multistep(a, b))]
    assert found == pytest.approx(values, abs=2e-9)


@pytest.mark.parametrize(("scheme", "order"), [*ORDERS.items(), (MILNE, 4), (BDF6, 6)])
@pytest.mark.slow
def test_orders_with_a_nonlinear_form_moving_conditions_and_a_short_last_step(scheme, order):
    exact = (1 + x**2) * sp.cos(3 * t)
    F = (u.diff(t) + u**2 - exact.diff(t) - exact**2 + exact.diff(x, 2) / 50) * v * dx + stiffness / 50

    def error(dt):
        end = last(F, exact, [fc.DirichletBC(V, exact)], dt=dt, t_end=1.013, scheme=scheme, rtol=1e-14)
        return fc.error_norm(end, exact, params={t: 1.013})

    assert rate(error, 0.02) > order - 0.3


@pytest.mark.parametrize(("scheme", "by_state"), [("ab4", True), ("am4", False), ("rk4", False)])
@pytest.mark.slow
def test_fourth_order_with_a_varying_mass_and_moving_conditions(scheme, by_state):
    exact = (1 + x**2) * sp.cos(3 * t)

    def residual(w):
        capacity = 1 + w**2 if by_state else 2 + sp.sin(4 * t * x)
        return (capacity * w.diff(t) * v + w.diff(x) * v.diff(x) / 50) * dx(degree=8)

    def error(dt):
        options = {"dt": dt, "t_end": 0.4, "scheme": scheme, "rtol": 1e-14}
        end = last(residual(u) - residual(exact), exact, [fc.DirichletBC(V, exact)], **options)
        return fc.error_norm(end, exact, params={t: 0.4})

    assert rate(error, 0.01) > 3.7


def test_a_jump_of_the_conditions_hardly_moves_the_inside():
    F, jump = (1 + u**2) * u.diff(t) * v * dx, [fc.DirichletBC(V, sp.Piecewise((0, t < 0.33), (1, True)), "left")]
    assert abs(np.delete(last(F, 0, jump, dt=0.1, t_end=0.8, scheme="ab3").values, jump[0].dofs)).max() < 0.5


@pytest.mark.parametrize(("scheme", "order"), [("bdf3", 3), ("bdf4", 4)])
def test_the_start_has_full_order_on_a_stiff_flow(scheme, order):
    mesh = fc.unit_square(3)
    W = fc.FunctionSpace(mesh, "P", 2, shape=2) * fc.FunctionSpace(mesh, "P", 1)
    (s, p), (w, q), exact = fc.TrialFunctions(W), fc.TestFunctions(W), sp.Matrix([y**2, x**2]) * sp.exp(2 * t)
    F = (dot((s - exact).diff(t), w) + inner(grad(s - exact), grad(w)) - p * div(w) - q * div(s)) * dx

    def error(dt):
        run = fc.evolve(F, (exact, 0), [fc.DirichletBC(W.sub(0), exact)], dt=dt, t_end=0.5, scheme=scheme, zero_mean=p)
        return max(fc.error_norm(own.split()[0], exact, params={t: time}) for time, own in run)

    assert rate(error, 0.025) > order - 0.2
    with pytest.raises(fc.FormError, match="without a time derivative"):
        fc.evolve(F, 0, dt=1, t_end=1, scheme="am3")


@pytest.mark.parametrize("scheme", ["ab3", "am4", "bdf4"])
@pytest.mark.slow
def test_adaptive_steps(scheme):
    F = (r.diff(t) - r * (1 - r)) * one * dx
    run = list(fc.evolve(F, 0.01, dt=0.01, t_end=20, scheme=scheme, tolerance=1e-7))
    assert max(abs(own.values[0] - 1 / (1 + 99 * np.exp(-time))) for time, own in run) < 2e-5
    assert len(run) < 400


def test_a_symmetric_solver_serves_from_the_start():
    end = last(u.diff(t) * v * dx + stiffness, x, dt=0.5, t_end=20, scheme="bdf4", solver="cg")
    assert fc.error_norm(end, 0.5) < 1e-8 and end.info.solver == "cg with amg"


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ([-1, 2], [0, 1], "not consistent: a must add up to 0"),
        ([-1, 1], [1, 1], "not consistent: b adds up to 2"),
        ([-5, 4, 1], [2, 4, 0], "root condition.* root -5 outside"),
        ([1, -2, 1], [0, -1, 1], "root condition.* multiple root 1 on"),
        ([-1, -1, 1, 1], [0, 2, 2, 0], "root condition.* multiple root -1 on"),
        ([-60, 490, -1764, 3675, -4900, 4410, -2940, 1089], [0] * 7 + [420], "root condition.* outside"),
        ([-1, 1], [1], "one length"),
        ([-1, 1, 0], [0, 1, 0], "one length"),
        ([-1, 1], [np.nan, 1], "coefficients"),
    ],
)
def test_bad_coefficients(a, b, message):
    with pytest.raises(fc.FormError, match=message):
        fc.Multistep(a, b)


@pytest.mark.parametrize(
    ("F", "scheme", "limit"),
    [
        *((DECAY, *pair) for pair in {"ab2": 1, "ab3": 6 / 11, "ab4": 0.3, "am3": 6, "am4": 3, "bdf4": np.inf}.items()),
        *((SPRING, *pair) for pair in {"rk4": 8**0.5, "gauss4": np.inf, "radau3": np.inf, VERLET: 2}.items()),
    ],
)
def test_stable_steps(F, scheme, limit):
    assert fc.stable_time_step(F, scheme=scheme) == pytest.approx(limit)


@pytest.mark.parametrize(
    ("F", "scheme"),
    [
        (u.diff(t) * v * dx + stiffness, "ab4"),
        (u.diff(t) * v * dx + stiffness, "am4"),
        (u.diff(t, 2) * v * dx + stiffness, NYSTROM),
        (u.diff(t, 2) * v * dx + stiffness + u.diff(t).diff(x) * v.diff(x) * dx, "rk4"),
    ],
)
@pytest.mark.slow
def test_runs_are_stable_up_to_the_limit_and_are_stopped_beyond(F, scheme):
    limit = fc.stable_time_step(F, scheme=scheme)
    assert abs(last(F, x**3, dt=0.99 * limit, t_end=300 * limit, scheme=scheme).values).max() < 1.1
    with pytest.raises(fc.SolveError, match="The scheme is unstable"):
        last(F, x**3, dt=1.2 * limit, t_end=3000 * limit, scheme=scheme)


@pytest.mark.parametrize("beta", [0, 1 / 6, 0.249, 1 / 4, 1 / 2, 1])
def test_newmarks_limit_holds_for_his_method_as_a_nystrom_scheme(beta):
    weights = [1 / 2 - beta, beta]
    scheme = fc.Nystrom([[0, 0], weights], weights, [1 / 2, 1 / 2], [0, 1])
    limit = (1 / 4 - beta) ** -0.5 if beta < 1 / 4 else np.inf
    assert fc.stable_time_step(SPRING, scheme=scheme) == pytest.approx(limit)


def test_advection_that_adams_and_bashforth_amplify():
    ring = fc.FunctionSpace(fc.unit_interval(10), "P", 1, periodic=[("left", "right")])
    F = (fc.TrialFunction(ring).diff(t) + fc.TrialFunction(ring).diff(x)) * fc.TestFunction(ring) * dx
    with pytest.raises(fc.SolveError, match="The scheme is unstable"):
        last(F, x * (1 - x), dt=0.05, t_end=100, scheme="ab2")
    limit = fc.stable_time_step(F, scheme="ab3")
    assert abs(last(F, x * (1 - x), dt=limit, t_end=10, scheme="ab3").values).max() < 0.3


def test_nystrom_by_hand():
    position, velocity, h = 1, 0, 0.1
    for _ in range(10):
        k1 = -position
        k2 = -(position + h / 2 * velocity + h**2 / 8 * k1)
        k3 = -(position + h * velocity + h**2 / 2 * k2)
        position, velocity = position + h * velocity + h**2 * (k1 + 2 * k2) / 6, velocity + h * (k1 + 4 * k2 + k3) / 6
    end = last(SPRING, 1, dt=h, t_end=1, scheme=NYSTROM)
    assert [*end.values, *end.info.velocity.values] == pytest.approx([position, velocity], abs=1e-14)


SECOND = {"forward-euler": 1, "backward-euler": 1, "crank-nicolson": 2, "heun": 2, "sdirk2": 2, "radau3": 3}
SECOND |= {"rk4": 4, "gauss4": 4, "radau5": 5, NYSTROM: 4, VERLET: 2}


@pytest.mark.parametrize(("scheme", "order"), SECOND.items())
@pytest.mark.slow
def test_orders_for_a_nonlinear_wave_with_moving_conditions(scheme, order):
    exact, damping = (1 + x**2) * sp.cos(3 * t + 1), not isinstance(scheme, fc.Nystrom)

    def residual(w):
        return (w.diff(t, 2) + int(damping) * w.diff(t) + w**2) * v * dx + w.diff(x) * v.diff(x) / 10 * dx

    def error(dt):
        options = {"dt": dt, "t_end": 1, "scheme": scheme, "velocity": exact.diff(t), "rtol": 1e-13}
        end = last(residual(u) - residual(exact), exact, [fc.DirichletBC(V, exact)], **options)
        return fc.error_norm(end, exact, params={t: 1})

    assert rate(error, 0.04) > order - 0.2


@pytest.mark.parametrize("scheme", ["rk4", "gauss4", "radau5", "sdirk2"])
def test_a_tableau_steps_as_on_the_first_order_system(scheme):
    (p, q), (a, b) = fc.TrialFunctions(V * V), fc.TestFunctions(V * V)
    system = ((p.diff(t) - q) * a + (q.diff(t) + q - sp.sin(t)) * b + p.diff(x) * b.diff(x)) * dx
    F = (u.diff(t, 2) + u.diff(t) - sp.sin(t)) * v * dx + stiffness
    expected = last(system, (x**3, x), dt=0.1, t_end=1, scheme=scheme).values
    end = last(F, x**3, velocity=x, dt=0.1, t_end=1, scheme=scheme)
    assert np.concatenate([end.values, end.info.velocity.values]) == pytest.approx(expected, abs=1e-12)


def test_a_jerk_of_the_boundary_leaves_no_spurious_momentum():
    F, pull = u.diff(t, 2) * v * dx, [fc.DirichletBC(V, sp.Piecewise((0, t < 0.33), (1, True)), "left")]
    assert abs(last(F, 0, pull, dt=0.1, t_end=1, scheme="rk4").info.velocity.values).max() < 1e-10


def test_schemes_that_do_not_suit_the_form():
    for F, scheme, message in [
        (DECAY, NYSTROM, "need a form with"),
        (SPRING, "ab2", "first-order system"),
        (SPRING + r.diff(t) * one * dx, NYSTROM, "no velocities"),
    ]:
        with pytest.raises(fc.FormError, match=message):
            fc.evolve(F, 1, dt=0.1, t_end=1, scheme=scheme)
    with pytest.raises(fc.FormError, match="come after b_bar"):
        fc.Nystrom([[0]], [1], [0.5], [0.5])


@pytest.mark.parametrize(
    ("time_order", "scheme", "order"), [(1, "bdf3", 3), (1, "ab3", 3), (2, "sdirk2", 2), (2, VERLET, 2)]
)
@pytest.mark.slow
def test_a_study_expects_their_orders(time_order, scheme, order):
    F = (u.diff(t, time_order) - sp.Function("f")(x, t)) * v * dx + stiffness / 30
    report = fc.manufacture(F, {u: sp.sin(2 * x + 1) * sp.cos(3 * t)}).run(levels=3, scheme=scheme)
    assert report.passed and report.expected[u]["time"] == order
