"""Problems on which a plausible shortcut gives a wrong number in silence."""

import numpy as np
import pytest
import sympy as sp
from sympy.abc import t, x, y

import formc as fc
from formc import div, dot, dS, ds, dx, grad, inner, laplace

mesh = fc.unit_square(4)
V = fc.FunctionSpace(mesh, "P", 1)
u, v, f, g = fc.TrialFunction(V), fc.TestFunction(V), sp.Function("f")(x, y), sp.Function("g")(x, y)
area, stiffness = dx(domain=mesh), dot(grad(u), grad(v))


def test_points_as_far_from_several_cells_are_found():
    points = np.stack(np.meshgrid(*[np.arange(17) / 16] * 3), axis=-1).reshape(-1, 3)
    w = fc.interpolate(x + 2 * y, fc.FunctionSpace(fc.unit_cube(2), "P", 1))
    assert np.allclose(fc.evaluate(w, points), points @ [1, 2, 0])


def test_patterns_tell_functions_apart():
    p, q = fc.interpolate(1, V), fc.interpolate(2, V)
    assert fc.assemble((p + q).replace(p, 5) * dx) == pytest.approx(7)


def test_whole_numbers_in_branches_do_not_overflow():
    left, right = (sp.Piecewise((10**9, c), (1, True)) for c in (x < 0.5, y < 0.5))
    third = sp.Piecewise((10**9, x < 0.25), (1, True))
    assert fc.assemble(left * right * third * area) == pytest.approx(1e27 / 8, rel=1e-8)


def test_a_polynomial_branch_beside_a_rough_one_is_exact():
    assert fc.assemble(sp.Piecewise((x**14, x > 0.5), (sp.exp(-1000 - x), True)) * area) == pytest.approx(
        (1 - 0.5**15) / 15, rel=1e-12
    )


def test_a_periodic_coefficient_leaves_the_boundary_alone():
    one = fc.interpolate(1, fc.FunctionSpace(mesh, "P", 1, periodic=[("left", "right")]))
    assert fc.assemble(one * v * ds).sum() == pytest.approx(4)


def test_an_equation_of_the_boundary_cuts_no_corner():
    P2 = fc.FunctionSpace(mesh, "P", 2)
    assert len(fc.DirichletBC(P2, 0, sp.Eq(x * (1 - x) * y * (1 - y), 0)).dofs) == 32
    assert fc.assemble(1 * dS(sp.Eq(x, y) | sp.Eq(x, 1 - y), domain=fc.unit_square(1))) == pytest.approx(2**0.5)


def test_a_callable_may_name_a_side_and_a_corner():
    assert len(fc.DirichletBC(V, 0, lambda x, y: (x < 1e-9) | (x + y > 2 - 1e-9)).dofs) == 6


def test_a_vector_is_substituted_whole_or_not_at_all():
    p, q = (fc.interpolate(value, fc.FunctionSpace(mesh, "P", 1, (2,))) for value in ([1, 2], [3, 4]))
    assert (p[1] + div(p)).subs(p, 0) == 0
    assert (p[1] - q[0]).subs(dict(zip([*p, *q], [*q, *p])), simultaneous=True) == q[1] - p[0]
    with pytest.raises(fc.FormError, match="each of the 2 components"):
        p[1].subs({p: q, q: p}, simultaneous=True)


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


ABAQUS = """*Node
1, 0, 0
2, 1, 0
3, 1, 1
*Node, nset=far
4, 0, 1
5, 3, 0
*Element, type=CPS3
11, 1, 2, 3
*Element, type=CPS3, elset=Wide
** a comment
13, 2, 5, 3
*Element, type=CPS3
12, 1, 3, 4
*Elset, elset=square, generate
11, 11
*Elset, elset=SQUARE
12,
*Elset, elset=all
square, wide
*Nset, nset=far
1
"""


def test_abaqus_sets_land_on_their_cells(tmp_path):
    (path := tmp_path / "sets.inp").write_text(ABAQUS + "*Elset, elset=first\n11\n")
    read = fc.read_mesh(path)
    assert {name: members.tolist() for name, members in read.cell_tags.items()} == {
        "Wide": [1],
        "square": [0, 2],
        "all": [0, 1, 2],
        "first": [0],
    }
    assert fc.assemble(y * ds("far", domain=read)) == pytest.approx(0.5)
    for extra, message in [
        ("*Node\n1, 5, 5\n", "one number"),
        ("*Instance, name=a\n1, 0, 0\n", "moved parts"),
        ("*Include, input=more.inp\n", "includes other files"),
        ("*Elset, elset=a, generate\n11, 99999999999\n", "does not hold"),
        ("*Elset, elset=a, generate\n11\n", "damaged"),
    ]:
        path.write_text(ABAQUS + extra)
        with pytest.raises(fc.MeshError, match=message):
            fc.read_mesh(path)


@pytest.mark.parametrize("penalty", [1e10, 1e12])
def test_newton_is_not_fooled_by_large_rows(penalty):
    P2 = fc.FunctionSpace(mesh, "P", 2)
    w, q, exact = fc.Field(P2), fc.TestFunction(P2), 1 + x * y
    F = (dot(grad(w), grad(q)) + 10 * (w**3 - exact**3) * q) * dx + penalty * (w - exact) * q * ds
    fc.solve(F == 0, unknown=w)
    assert fc.error_norm(w, exact) < 1e-8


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


def test_eigenvalues_with_an_indefinite_mass():
    W = fc.FunctionSpace(fc.unit_interval(150), "P", 1, shape=(2,))
    s, r = fc.TrialFunction(W), fc.TestFunction(W)
    m = dot(sp.Matrix([[1, 3], [3, 1]]) * s, r) * dx  # Its weights are 4 and -2.
    values, _ = fc.eigenpairs(inner(grad(s), grad(r)) * dx, m, [fc.DirichletBC(W, 0)], k=2)
    assert values == pytest.approx([-(np.pi**2) / 2, np.pi**2 / 4], rel=1e-3)


@pytest.mark.parametrize("tau", [fc.CellDiameter(mesh) ** 2 / 10, sp.Symbol("tau")])
def test_a_factored_test_function_is_understood(tau):
    weight = v + tau * v.diff(x)
    F = (stiffness + (u.diff(x) - f) * weight - tau * laplace(u) * v.diff(x)) * dx
    study = fc.manufacture(F, {u: x**3 * y}, params={"tau": 1e-4})
    assert sp.expand(study.data[f] - (3 * x**2 * y - 6 * x * y)) == 0
    assert study.run(levels=3).passed


def test_strong_is_compared_for_any_parameter_and_on_the_boundary(tmp_path):
    k = sp.Symbol("k")
    study = fc.manufacture(steady, {u: x**3 * y}, strong={u: -div(k * grad(u)) - f}, params={k: 1})
    assert not study.run(levels=2).passed
    with pytest.raises(fc.FormError, match="differs from `strong`"):
        study.write_test(tmp_path / "test_wrong.py")

    exact = {u: (1 - x) * sp.exp(x + y)}  # Zero on the right, where it cannot tell a Robin term's sign.
    for sign in (1, -1):
        F = steady + (sign * u - g) * v * ds("right")
        assert fc.manufacture(F, exact, strong={"right": u.diff(x) + u - g}).run(levels=3).passed == (sign == 1)
    forgotten = fc.manufacture(steady, exact, strong={"right": u.diff(x) + sp.exp(1 + y)})
    assert not forgotten.run(levels=2).passed
