"""Strong forms, manufactured solutions, and the tests that formc writes."""

import json
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
from meshes import awkward
from studies import advection, darcy, diffusion, elasticity, sipg, stokes
from sympy.abc import t, x, y

import formc as fc
from formc import avg, div, dK, dot, dS, ds, dx, grad, inner, jump, laplace

f, g = sp.Function("f")(x, y), sp.Function("g")(x, y)
EXACT = sp.sin(x) * sp.exp(2 * y)


def scalar(degree=1, mesh=None, family="P"):
    V = fc.FunctionSpace(mesh or fc.unit_square(3), family, degree)
    return fc.TrialFunction(V), fc.TestFunction(V), fc.FacetNormal(V.mesh)


def same(a, b):
    return (sp.Matrix([a]) - sp.Matrix([b])).applyfunc(sp.simplify).is_zero_matrix


def test_strong_form_of_a_scalar_problem():
    u, v, n = scalar(2)
    k, h = 1 + x**2, fc.CellDiameter(u.mesh)
    stabilisation = h * (u.diff(x) - f) * v.diff(x) * dx
    strong = fc.strong_form((k * dot(grad(u), grad(v)) - f * v) * dx + (2 * u - g) * v * ds("top") + stabilisation)
    assert same(strong.pde[u], -div(k * grad(u)) - f)
    assert same(strong.natural["top"][u], k * dot(grad(u), n) + 2 * u - g)
    assert same(strong.natural[None]["u"], k * dot(grad(u), n))
    assert strong.stabilisation == stabilisation
    assert "Stabilisation:" in str(strong) and r"\begin{aligned}" in strong._repr_latex_()


def test_strong_form_of_mixed_problems():
    mesh = fc.unit_square(2)
    n = fc.FacetNormal(mesh)
    W = fc.FunctionSpace(mesh, "P", 2, (2,)) * fc.FunctionSpace(mesh, "P", 1)
    (u, p), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    strong = fc.strong_form((2 * inner(fc.sym(grad(u)), grad(v)) - p * div(v) - q * div(u)) * dx)
    assert same(strong.pde[u], -laplace(u) - grad(div(u)) + grad(p)) and same(strong.pde[p], -div(u))
    assert same(strong.natural[None][u], 2 * fc.sym(grad(u)) * n - p * n)

    W = fc.FunctionSpace(mesh, "RT", 1) * fc.FunctionSpace(mesh, "DG", 0)
    (s, p), (r, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    strong = fc.strong_form((dot(s, r) - p * div(r) - q * div(s)) * dx + g * dot(r, n) * ds)
    assert same(strong.pde[s], s + grad(p)) and same(strong.natural[None][s], g - p)


def test_strong_form_of_an_energy_with_subdomains():
    mesh = fc.unit_square(4).tag_cells("hot", x < 0.5)
    w = fc.Field(fc.FunctionSpace(mesh, "DG", 1))
    v = fc.TestFunction(w.space)
    F = fc.derivative(sp.sqrt(1 + dot(grad(w), grad(w))) * dx - w**3 * dx("hot"), w) + jump(w) * jump(v) * dS
    strong, curvature = fc.strong_form(F), -div(grad(w) / sp.sqrt(1 + dot(grad(w), grad(w))))
    assert same(strong.pde[w], curvature) and same(strong.subdomains["hot"][w], curvature - 3 * w**2)
    assert strong.interior_facets == jump(w) * jump(v) * dS


def test_derived_data_and_report(tmp_path):
    u, v, _ = scalar()
    F = (dot(grad(u), grad(v)) - f * v) * dx - g * v * ds("right")
    study = fc.manufacture(F, {u: EXACT}, dirichlet=["left", "top", "bottom"])
    assert study.data == {f: -3 * EXACT, g: sp.cos(x) * sp.exp(2 * y)}
    report = study.run(levels=4)
    assert report.passed and report.expected[u] == {"L2": 2, "H1": 1}
    assert report.rates[u]["L2"] == pytest.approx(2, abs=0.05) and len(report.errors[u]["H1"]) == 4
    assert "PASSED" in str(report) and "<table>" in report._repr_html_()
    report.to_json(tmp_path / "report.json")
    assert json.loads((tmp_path / "report.json").read_text())["unknowns"]["u"]["L2"]["errors"] == report.errors[u]["L2"]
    assert report.plot().get_xscale() == "log"
    assert not study.run(levels=3, expected={u: {"L2": 3}}).passed
    uh = fc.solve(F == 0, fc.DirichletBC(u.function.space, EXACT, ["left", "top", "bottom"]), study.data)
    assert fc.error_norm(uh, EXACT) == pytest.approx(report.errors[u]["L2"][0], rel=1e-9)


def test_a_solution_in_the_space_is_exact():
    u, v, _ = scalar(2)
    report = fc.manufacture((dot(grad(u), grad(v)) - f * v) * dx, {u: x**2 + x * y}).run(3)
    assert report.passed and report.exact[u] and report.rates[u]["L2"] == np.inf and "exact" in str(report)


def test_free_constants_and_multipliers():
    u, v, _ = scalar()
    assert fc.manufacture((dot(grad(u), grad(v)) - f * v) * dx - g * v * ds, {u: EXACT}).run(4).passed

    mesh = awkward("triangle", 2)
    W = (
        fc.FunctionSpace(mesh, "RT", 1, broken=True)
        * fc.FunctionSpace(mesh, "DG", 0)
        * fc.FunctionSpace(mesh, "Trace", 0)
    )
    (s, p, m), (r, q, mu), n = fc.TrialFunctions(W), fc.TestFunctions(W), fc.FacetNormal(mesh)
    F = (dot(s, r) - p * div(r) - q * div(s) + f * q) * dx + (m * dot(r, n) + mu * dot(s, n)) * dK - g * mu * ds
    report = fc.manufacture(F, {s: -grad(EXACT), p: EXACT, m: EXACT}).run(4, condense=True)
    assert report.passed and report.rates[m]["L2"] == pytest.approx(1, abs=0.1), report


def test_coefficients_must_be_given():
    u, v, _ = scalar()
    k, c = sp.Function("k")(x, y), fc.Field(u.function.space, "c")
    F = (k * dot(grad(u), grad(v)) + c * u * v - f * v) * dx
    with pytest.raises(fc.FormError, match="Field 'c'.*data="):
        fc.manufacture(F, {u: EXACT})
    with pytest.raises(fc.FormError, match="'k'.*data="):
        fc.manufacture(F, {u: EXACT}, data={c: y})
    study = fc.manufacture(F, {u: EXACT}, data={k: 1 + x, c: y})
    assert same(study.data[f], -div((1 + x) * grad(EXACT)) + y * EXACT) and study.run(3).passed


def test_a_solution_that_breaks_a_constraint_shows_the_residual():
    problem = stokes(fc.unit_square(2))
    u, p = problem["exact"]
    for strong in (None, problem["strong"]):
        with pytest.raises(fc.FormError, match=r"residual is -?2\*x"):
            fc.manufacture(problem["F"], {u: [x**2, 0], p: x}, strong=strong)
    u, v, _ = scalar()
    with pytest.raises(fc.FormError, match=r"natural boundary condition.*residual is .*cos\(x\)"):
        fc.manufacture((dot(grad(u), grad(v)) - f * v) * dx, {u: EXACT}, dirichlet="left")


def test_a_plain_tau_is_recognised():
    (u, v, _), tau = scalar(2), sp.Symbol("tau")
    a = (dot(grad(u), grad(v)) + u.diff(x) * v + sp.expand(tau * (u.diff(x) - laplace(u)) * v.diff(x))) * dx
    study = fc.manufacture(a == f * v * dx + tau * f * v.diff(x) * dx, {u: EXACT}, params={tau: 1e-4})
    assert same(study.data[f], EXACT.diff(x) - laplace(EXACT)) and study.run(3).passed


def test_subdomains_must_balance_their_fluxes():
    u, v, _ = scalar(1, fc.unit_square(4))
    F = dot(grad(u), grad(v)) * dx(x < 0.5) + 3 * dot(grad(u), grad(v)) * dx(x > 0.5)
    kinked = sp.Piecewise((3 * x, x < 0.5), (1 + x, True))
    assert fc.manufacture(F, {u: kinked}).run(2).exact[u]
    assert "fluxes across interior facets" in str(fc.manufacture(F, {u: x}).run(2))


def test_upwind_transport():
    u, v, n = scalar(1, awkward("triangle", 3), "DG")
    b = sp.Matrix([1, 2])
    flow = dot(b, fc.plus(n))
    F = (u * v - u * dot(b, grad(v)) - f * v) * dx + (flow * avg(u) + abs(flow) / 2 * jump(u)) * jump(v) * dS
    F += (sp.Max(dot(b, n), 0) * u + sp.Min(dot(b, n), 0) * g) * v * ds
    study = fc.manufacture(F, {u: EXACT})
    assert study.data[g] == EXACT and study.run(4).passed


@pytest.mark.parametrize("with_field", [True, False])
def test_nonlinear(with_field):
    u, v, _ = scalar(2)
    u = fc.Field(u.function.space) if with_field else u
    F = ((1 + u**2) * dot(grad(u), grad(v)) - f * v) * dx + (u**3 - g) * v * ds("top")
    report = fc.manufacture(F, {u: sp.sin(x + y)}, strong={u: -div((1 + u**2) * grad(u)) - f}).run(3)
    assert report.passed and report.rates[u]["L2"] == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize(
    ("order", "scheme", "rate"), [(1, "backward-euler", 1), (1, None, 2), (1, "heun", 2), (2, None, 2)]
)
@pytest.mark.slow
def test_rates_in_time_and_space(order, scheme, rate):
    u, v, _ = scalar(1)
    source = sp.Function("f")(x, y, t)
    F = (u.diff(t, order) * v + dot(grad(u), grad(v)) / 10 + (u**2 - source) * v) * dx
    report = fc.manufacture(F, {u: sp.sin(x + 2 * y + 3 * t)}).run(3, scheme=scheme)
    assert report.passed, report
    assert report.rates[u] == pytest.approx({"L2": 2, "H1": 1, "time": rate}, abs=0.2)


MISTAKES = [
    (advection, {}, "flipped sign", "difference"),
    (advection, {}, "dropped reaction", "difference: -u"),
    (advection, {"method": "SUPG"}, "no Laplacian", "stabilisation does not vanish"),
    (advection, {"method": "GLS"}, "no source", "stabilisation does not vanish"),
    (advection, {"method": "SUPG", "degree": 1}, "no source", "stabilisation does not vanish"),
    (diffusion, {}, "transposed tensor", "difference"),
    (diffusion, {}, "dropped boundary term", "natural boundary condition"),
    (diffusion, {}, "sign of the flux", "natural boundary condition"),
    (diffusion, {"degree": 2}, "quadrature", "singular|converges at rate"),
    (elasticity, {}, "missing factor", "difference"),
    (darcy, {}, "permeability for its inverse", "difference"),
    (stokes, {}, "transposed gradient", "difference"),
    (stokes, {"velocity": ("P", 1), "gls": True}, "no source", "stabilisation does not vanish"),
    (stokes, {"velocity": ("P", 1)}, "an unstable pair", "unstable pair|converges at rate"),
    (stokes, {"velocity": ("P", 1), "pressure": ("DG", 0)}, "locking", "unstable pair"),
    (sipg, {}, "no consistency term", "fluxes across interior facets"),
    (sipg, {}, "sign of the symmetry term", "converges at rate"),
]


@pytest.mark.parametrize(
    ("builder", "options", "mistake", "reason"), MISTAKES, ids=[f"{m[0].__name__}: {m[2]}" for m in MISTAKES]
)
@pytest.mark.slow
def test_planted_mistakes_are_caught(builder, options, mistake, reason):
    report = fc.manufacture(**builder(awkward("triangle", 2), mistake=mistake, **options)).run(
        5 if builder is sipg else 3
    )
    assert not report.passed
    with pytest.raises(AssertionError, match=reason):
        assert report, str(report)


GENERATED = {
    "tensor_diffusion": lambda: (diffusion(awkward("triangle", 2)), 4),
    "tensor_diffusion_3d": lambda: (diffusion(fc.unit_cube(2), 1), 3),
    "reaction_1d": lambda: (advection(fc.unit_interval(4)), 4),
    "supg": lambda: (advection(fc.unit_square(3), 2, "SUPG"), 3),
    "gls": lambda: (advection(fc.unit_square(3, "quadrilateral"), 2, "GLS"), 3),
    "elasticity": lambda: (elasticity(fc.unit_square(3)), 3),
    "darcy": lambda: (darcy(fc.unit_square(3)), 3),
    "taylor_hood": lambda: (stokes(fc.unit_square(3)), 3),
    "mini": lambda: (stokes(fc.unit_square(3), ("P+B", 1)), 3),
    "gls_stokes": lambda: (stokes(fc.unit_square(3), ("P", 1), gls=True), 3),
    "sipg": lambda: (sipg(fc.unit_square(3)), 3),
}


def run(*arguments, cwd):
    return subprocess.run([sys.executable, "-m", *arguments], cwd=cwd, capture_output=True, text=True)


@pytest.mark.slow
def test_generated_tests_pass_and_are_clean(tmp_path):
    for name, build in GENERATED.items():
        problem, levels = build()
        fc.manufacture(**problem).write_test(tmp_path / f"test_{name}.py", levels=levels)
    result = run("pytest", "-q", cwd=tmp_path)
    assert f"{len(GENERATED)} passed" in result.stdout, result.stdout
    for rules in ([], ["--select", "B,C4,E,F,I,SIM,UP,W", "--config", "lint.isort.known-first-party=['formc']"]):
        result = run("ruff", "check", "--isolated", "--no-cache", *rules, ".", cwd=tmp_path)
        assert result.returncode == 0, result.stdout + result.stderr


def test_names_stay_text_in_a_generated_test(tmp_path):
    evil = 'k")\nraise SystemExit  # é'
    mesh = fc.unit_square(3).tag_facets(evil, sp.Eq(x, 1))
    V = fc.FunctionSpace(mesh, "P", 1)
    u, v, k, source = fc.TrialFunction(V, "lambda"), fc.TestFunction(V, "sp"), sp.Symbol(evil), sp.Function("F")(x, y)
    F = (k * dot(grad(u), grad(v)) - source * v) * dx - g * v * ds(evil)
    study = fc.manufacture(F, {u: EXACT}, params={k: 0.1 + 0.2})
    path = study.write_test(tmp_path / "test_names.py", levels=3)
    assert "1 passed" in run("pytest", "-q", cwd=tmp_path).stdout
    with pytest.raises(fc.FormcError, match="exists already"):
        study.write_test(path)


def test_only_a_stated_rate_in_l2_loses_the_allowance_for_transport():
    """With a Péclet number far above 1, SUPG on P2 promises 2.5 in L2, and not 3."""
    statement = advection(fc.unit_square(2), 2, "SUPG")
    (u,) = statement["exact"]
    study = fc.manufacture(**statement | {"params": {"epsilon": 1e-4}})
    assert study.run(3, tolerance=0.005, expected={u: {"H1": 1}}).passed
    assert not study.run(3, tolerance=0.005, expected={u: {"L2": 3}}).passed
