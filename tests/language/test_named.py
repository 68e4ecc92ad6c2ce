"""A name shows wherever people read, and changes no number."""

import copy
import runpy

import numpy as np
import pytest
import sympy as sp
from sympy.abc import a, c, k, x, y

import formc as fc
from formc import avg, div, dot, dS, ds, dx, grad, inner, jump, named, plus

mesh = fc.unit_square(2)
V, U, D = fc.FunctionSpace(mesh, "P", 2), fc.FunctionSpace(mesh, "P", 2, 2), fc.FunctionSpace(mesh, "DG", 1)
u, v, n, K = fc.TrialFunction(V), fc.TestFunction(V), fc.FacetNormal(mesh), sp.Function("K")
w, d = fc.interpolate(1 + x * y, V), fc.interpolate(sp.Piecewise((1 + x, x > y), (3, True)), D)
displacement = fc.interpolate([x * y / 5, x**2 / 7], U, name="d")


def plain(name, expression):
    return expression


def neo_hooke(name):
    F = name("F", sp.diag(sp.eye(2) + grad(displacement), 1, cls=sp.ImmutableMatrix))  # Plane strain.
    C, J = name("C", F.T * F), name("J", F.det())
    return F, (C.trace() - 3) / 2 - sp.log(J) + k * sp.log(J) ** 2


FORMS = {
    "a coefficient": lambda N: N("kappa", 1 + x**5) * dot(grad(u), grad(v)) * dx,
    "a number": lambda N: u * v / N("rho", 4) * dx + N("none", 0) * u * v * ds,
    "arguments": lambda N: dot(N("flux", -w * grad(u)), N("slope", grad(v))) * dx,
    "a derivative": lambda N: div(N("flux", sp.exp(w) * grad(w))) * v * dx + N("q", w**2).diff(y) * v * ds,
    "the left side": lambda N: fc.lhs(N("r", u.diff(x) - x) * v * dx),
    "the right side": lambda N: fc.rhs(N("r", u.diff(x) - x) * v * dx),
    "the adjoint": lambda N: fc.adjoint(N("r", x * u.diff(x)) * v * dx),
    "an action": lambda N: fc.action(N("r", x * u.diff(x)) * v * dx, w),
    "a substitution": lambda N: (N("r", k * w.diff(x)) * v * dx).subs({k: 5, w: x**2}),
    "sides": lambda N: avg(N("m", d**2)) * dot(jump(N("m", d**2), n), plus(n)) * v * dS,
    "a step": lambda N: jump(N("step", sp.Piecewise((2, N("r", x) > 0.5), (1, True)))) ** 2 * v * dS,
    "continuity": lambda N: dot(N("g", grad(w)), [plus(n)[1], -plus(n)[0]]) * v * dS,
    "a law": lambda N: fc.laplace(K(N("s", w), 1 - N("s", w))) * v * dx + K(N("s", w), w).diff(x, 2) * v * ds,
    "a sum of terms": lambda N: 2 * (N("e", x**9 + sp.sin(9 * w) + sp.sqrt(w) * y**4) * dx),
    "a scaled sum": lambda N: k * (N("e", x**9 + sp.sin(9 * w)) * dx(mesh)),
    "a parameter": lambda N: fc.derivative(N("m", k**2 * w) * v * dx, k),
    "a Hessian": lambda N: fc.derivative(fc.derivative(N("psi", neo_hooke(N)[1]) * dx, displacement), displacement),
}


def dense(form):
    result = fc.assemble(form, {k: 3, K: sp.Lambda((a, c), a**2 * c)})
    return result.toarray() if hasattr(result, "toarray") else result


@pytest.mark.parametrize("case", FORMS)
def test_a_name_changes_no_number(case):
    expected = dense(FORMS[case](plain))
    np.testing.assert_allclose(dense(FORMS[case](named)), expected, rtol=0, atol=1e-13 * np.abs(expected).max())


@pytest.mark.parametrize("rewritten", [lambda e: e, sp.expand, sp.simplify, lambda e: e.subs(k, 3)])
def test_the_stress_comes_from_the_energy(rewritten):
    F, psi = neo_hooke(named)
    A = fc.evaluate(F, [0.3, 0.6])
    expected = A + (6 * np.log(np.linalg.det(A)) - 1) * np.linalg.inv(A).T
    assert fc.evaluate(sp.diff(rewritten(psi), F), [0.3, 0.6], {k: 3}) == pytest.approx(expected)


def test_derivatives_by_a_named_scalar():
    s = named("s", w**2)
    assert sp.diff(s**3 + w, s) == 3 * s**2 and sp.diff(s**3, w) == 6 * s**2 * w
    assert fc.assemble(sp.Derivative(s**2, s) * dx) == pytest.approx(2 * (1 + 1 / 2 + 1 / 9))


def test_each_name_is_shown_and_defined_once():
    F, psi = neo_hooke(named)
    form = inner(named("P", sp.diff(psi, F))[:2, :2], grad(fc.TestFunction(U))) * dx + psi * fc.TestFunction(U)[0] * ds
    compiled = fc.compile_form(form)
    for written in (str(form), str(form == 0), compiled.explain(), compiled.source.split("def ")[0]):
        assert "P[0,1]*v[0]_y" in written and written.count("F = Matrix(") == written.count(" J = F") == 1
        assert written.count("d[0]_x") == 1
    assert sp.latex(form).count("{d}_{0,x}") == 1 and "{P}_{01}" in sp.latex(form)
    assert "    F_0_0 = " in compiled.source and "    J = " in compiled.source and "    P_1_0 = " in compiled.source


def test_errors_speak_in_names():
    with pytest.raises(fc.FormError, match=r"r\*\*2 \(where r = u \+ 1\) is not linear"):
        fc.assemble(named("r", u + 1) ** 2 * v * dx)
    with pytest.raises(fc.FormError, match=r"log\(gap\).*where gap = x - 2"):
        fc.assemble(sp.log(named("gap", x - 2)) * v * dx)
    with pytest.raises(fc.FormError, match="a name and then an expression"):
        named(x, "k")


def test_different_things_of_one_name_are_told_apart():
    form = (named("k", x) + 10 * named("k", y**2) + k) * v * dx
    assert fc.assemble(form, {k: 1}).sum() == pytest.approx(1 / 2 + 10 / 3 + 1)
    assert sorted(line.split()[-3] for line in str(form).splitlines()[1:]) == ["k_2", "k_3"]


@pytest.mark.parametrize("name", ["np", "nodes", "det_J", "lambda", "σ", "{0}", "'''\"\"\"\n1/0 #\\"])
def test_any_name_is_only_a_name(name):
    assert fc.assemble(named(name, 2 * x) * named(name, 3) * v * dx).sum() == pytest.approx(3)


def test_names_elsewhere():
    r = named("r", sp.sqrt(x**2 + y**2))
    assert fc.assemble(1 * ds(sp.Eq(named("height", y), 1), domain=mesh)) == pytest.approx(1)
    assert fc.evaluate(r, [3, 4]) == sp.lambdify([x, y], r)(3, 4) == float(r.subs({x: 3, y: 4})) == 5
    assert fc.assemble(copy.deepcopy(named("s", w)) * dx) == pytest.approx(1.25)
    line = fc.FunctionSpace(fc.unit_interval(1), "P", 1)
    assert fc.element_matrix(named("m", 2 * x) * fc.TestFunction(line) * dx, [0, a]) == sp.Matrix([1, 2]) * a**2 / 3


def test_supg_tau_is_short():
    form = fc.supg_tau([1 + y, -x], sp.Symbol("epsilon"), V) * u.diff(x) * v.diff(x) * dx
    assert str(form).startswith("tau*u_x*v_x*dx\n  where tau = ") and len(str(form)) < 160
    assert "    tau = np.where(" in fc.compile_form(form).source


def test_verification_sees_through_names(tmp_path):
    f, kappa, b = sp.Function("f")(x, y), named("kappa", 1 + x), named("b", [1, y])
    residual = named("residual", dot(b, grad(u)) - div(kappa * grad(u)) - f)
    galerkin = dot(named("flux", kappa * grad(u)), grad(v)) + (dot(b, grad(u)) - f) * v
    F = (galerkin + fc.supg_tau(b, kappa, V) * residual * dot(b, grad(v))) * dx
    study = fc.manufacture(F, {u: named("exact", x**3 * y)}, strong={u: residual})
    assert sp.expand(study.data[f] - (x**3 * y - 6 * x * y - 6 * x**2 * y)) == 0
    assert str(fc.strong_form(F)).count("tau = ") == 1
    runpy.run_path(str(study.write_test(tmp_path / "test_it.py", levels=3)))["test_it"]()


def test_sympys_algorithms_see_through_a_name_or_refuse_it():
    m = named("m", k**2)
    assert sp.limit(m / k**2, k, 0) == 1 and sp.solve(m - 4, k) == [-2, 2]
    assert fc.assemble(sp.Integral(m, (k, 0, 3)) * v * dx).sum() == pytest.approx(9)
    with pytest.raises(fc.FormError, match="cannot look into m"):
        sp.integrate(m, (k, 0, 1))
