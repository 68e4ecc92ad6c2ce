"""Complex values, from the language to the results."""

import subprocess
import sys

import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
import sympy as sp
from sympy import I
from sympy.abc import k, t, x, y

import formc as fc
from formc import dot, dS, ds, dx, grad, jump, laplace

mesh = fc.unit_square(4)
V = fc.FunctionSpace(mesh, "P", 2)
u, v = fc.TrialFunction(V), fc.TestFunction(V)
f = sp.Function("f")(x, y)
stiffness = dot(grad(u), grad(v)) * dx
w = fc.interpolate(x + 2 * I * y, V)


@pytest.mark.parametrize(
    ("coefficient", "params"),
    [
        (x + 2 * I * y, {}),
        (x + k * y, {k: 2j}),
        (x + k * y, {k: 2 * I}),
        (x + f * y, {f: 2j}),
        (f, {f: x + 2 * I * y}),
        (f, {f: lambda x, y: x + 2j * y}),
        (f, {f: w}),
        (w, {}),
        (fc.named("c", x + k * y), {k: np.complex64(2j)}),
        (sp.Function("g")(w / 2), {"g": lambda values: 2 * values}),
    ],
)
def test_every_source_of_complex_values(coefficient, params):
    c, measure = coefficient, dx(domain=mesh, degree=6)
    expected = fc.assemble(x * u * v * dx) + 2j * fc.assemble(y * u * v * dx)
    assert abs(fc.assemble(c * u * v * measure, params) - expected).max() < 1e-15
    assert abs(fc.assemble(sp.conjugate(c * v) * u * measure, params) - expected.conj()).max() < 1e-15
    assert np.allclose(fc.assemble(c * v * measure, params), expected.sum(axis=1))
    parts = [fc.assemble(e * measure, params) for e in (sp.re(c), sp.im(c), sp.Abs(c) ** 2, c**2)]
    assert parts == pytest.approx([0.5, 1, 5 / 3, -1 + 1j]) and list(map(type, parts)) == [float] * 3 + [complex]
    assert np.allclose(fc.interpolate(c, V, params).values, w.values)
    assert np.allclose(fc.project(c, V, params).values, w.values)
    assert fc.evaluate(c, [0.3, 0.4], params) == pytest.approx(0.3 + 0.8j)
    assert fc.error_norm(fc.Field(V), c, params=params) ** 2 == pytest.approx(5 / 3)


def test_one_form_is_real_or_complex_by_its_data():
    a = (k * u * v + f * u.diff(x) * v) * dx
    kinds = [
        fc.assemble(a, {k: c, f: lambda x, y, d=d: d * x}).dtype.kind for c, d in ((1, 1), (1j, 1), (1, 1j), (1, 1))
    ]
    assert kinds == list("fccf")
    with pytest.raises(fc.FormError, match="complex, and `out` is real"):
        fc.assemble(a, {k: 1j, f: 1}, out=fc.assemble(a, {k: 1, f: 1}))
    assert fc.inner([I, 1], [I, 1]) == 0  # Nothing is conjugated.


@pytest.mark.parametrize(("cell", "degree"), [("quadrilateral", 4), ("triangle", 3)])
def test_every_strategy_of_contraction(cell, degree):
    W = fc.FunctionSpace(fc.unit_square(2, cell), "DG", degree, shape=2)
    p, q, c = fc.TrialFunction(W), fc.TestFunction(W), fc.interpolate(1 + x * y, W.sub(0))

    def form(z):
        return (c * fc.inner(grad(p), grad(q)) + z * c**2 * dot(p, q)) * dx + z * dot(jump(p), jump(q)) * dS

    zero, one = (fc.assemble(form(k), {k: value}) for value in (0, 1))
    assert abs(fc.assemble(form(I)) - zero - 1j * (one - zero)).max() < 1e-12
    vector = np.arange(W.num_dofs) * (1 + 1j)
    assert np.allclose(fc.operator(form(I)) @ vector, fc.assemble(form(I)) @ vector)
    assert np.allclose(fc.operator(form(I)).H @ vector, fc.assemble(form(I)).conj().T @ vector)


def test_derivatives():
    at = [0.3, 0.4]
    assert np.allclose(fc.evaluate(grad(sp.Abs(w)), at), np.array([0.3, 1.6]) / abs(0.3 + 0.8j))
    assert np.allclose(fc.evaluate(sp.Abs(w).diff(y), at), 1.6 / abs(0.3 + 0.8j))
    assert np.allclose(fc.evaluate(grad(sp.conjugate(w)), at), [1, -2j])
    assert np.allclose(fc.assemble(fc.derivative(w**2 * dx, w)), fc.assemble(2 * w * v * dx))
    real = fc.interpolate(y, V)
    assert np.allclose(fc.assemble(fc.derivative(sp.Abs(real + I) ** 2 * dx, real)), fc.assemble(2 * y * v * dx))
    for term in (sp.Abs(w) ** 2, sp.conjugate(w) * w, sp.re(w), sp.im(fc.named("q", w.diff(x))), sp.arg(w)):
        with pytest.raises(fc.FormError, match="no derivative by w in the complex sense"):
            fc.derivative(term * dx, w)


@pytest.mark.parametrize(
    "integrand", [sp.Max(k * x, 0), sp.Piecewise((1, k * x > 1), (0, True)), sp.floor(k), grad(sp.Abs(k * x))]
)
def test_complex_numbers_have_no_order(integrand):
    with pytest.raises(fc.FormError, match="needs real numbers"):
        fc.assemble(sp.Matrix([integrand])[0] * v * dx, {k: 1j})


def test_real_things_refuse_complex_values():
    a = sp.Symbol("a", real=True)
    with pytest.raises(fc.FormError, match="stands for a real number"):
        fc.assemble(a * v * dx, {a: 1j})
    with pytest.raises(fc.FormError, match="dtype=complex"):
        fc.Field(V).values = w.values
    with pytest.raises(fc.FormError, match="dtype=complex"):
        fc.solve(((real := fc.Field(V)) - I) * v * dx == 0, unknown=real)
    with pytest.raises(fc.FormError, match="SymPy takes for real"):
        fc.evolve((I * u.diff(t) + sp.Abs(u) ** 2 * u) * v * dx, 1, dt=0.1, t_end=1)


def test_tails_that_underflow():
    packet = sp.exp(-2000 * (x - 0.01) ** 2 + 30 * I * x) * sp.exp((y - 1) / 1e-3)
    values = fc.evaluate(w * packet, [[0.02, 0.999], [0.9, 0.1]])
    assert values == pytest.approx([(0.02 + 1.998j) * np.exp(-1.2 + 0.6j), 0])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "gmres"},
        *({"solver": "gmres", "preconditioner": name} for name in ("amg", "jacobi")),
        {"solver": lambda A, b: np.linalg.solve(A.toarray(), b)},
    ],
)
@pytest.mark.parametrize("reaction", [3, 3 - 40j])
def test_linear_solves(options, reaction):
    exact = x * y + I * (1 - x**2)
    F = stiffness + (k * u - (k * exact - laplace(exact))) * v * dx
    uh = fc.solve(F == 0, [fc.DirichletBC(V, exact)], {k: reaction}, **options)
    assert fc.error_norm(uh, exact, "H1") < 1e-8


def test_large_and_singular_systems():
    U = fc.FunctionSpace(fc.unit_square(24), "P", 2, shape=2)
    W = U * fc.FunctionSpace(U.mesh, "P", 1)
    (s, p), (r, q), exact = fc.TrialFunctions(W), fc.TestFunctions(W), sp.Matrix([y**2, I * x])
    F = (fc.inner(grad(s), grad(r)) + 9 * I * dot(s - exact, r) - p * fc.div(r) - q * fc.div(s)) * dx
    velocity, pressure = fc.solve(F == 0, [fc.DirichletBC(W.sub(0), exact)], zero_mean=W.sub(1)).split()
    assert fc.error_norm(velocity, exact) < 1e-10 and fc.error_norm(pressure, 2 * x - 1) < 1e-8
    with pytest.raises(fc.SolveError, match="up to a constant"):
        fc.solve((1 + I) * stiffness == v * dx)
    cubic = fc.FunctionSpace(mesh, "P", 3)
    p, q = fc.TrialFunction(cubic), fc.TestFunction(cubic)
    assert fc.error_norm(fc.solve((I * p - x) * q * dx == 0, condense=True), -I * x) < 1e-12


def test_newton_and_picard():
    exact, z = x + I * y + 1, fc.Field(V, dtype=complex)
    fc.solve((dot(grad(z), grad(v)) + (z**2 - exact**2) * v) * dx == 0, [fc.DirichletBC(V, exact)], unknown=z)
    assert fc.error_norm(z, exact) < 1e-10 and len(z.info.history) < 7
    z.values = 0
    F = (dot(grad(z), grad(v)) + (sp.Abs(z) ** 2 * z - sp.Abs(exact) ** 2 * exact) * v) * dx(degree=6)
    assert fc.error_norm(fc.solve(F == 0, [fc.DirichletBC(V, exact)], unknown=z, nonlinear="picard"), exact) < 1e-8


@pytest.mark.parametrize("cells", [30, 300])
def test_eigenvalues(cells):
    ring = fc.FunctionSpace(fc.interval(0, 2 * np.pi, cells), "P", 3, periodic=[("left", "right")])
    p, q = fc.TrialFunction(ring), fc.TestFunction(ring)
    mass, slopes = p * q * dx, p.diff(x) * q.diff(x) * dx
    values, modes = fc.eigenpairs((p.diff(x) - 0.2 * I * p) * (q.diff(x) + 0.2 * I * q) * dx, mass, k=3)
    assert values.dtype == float and values == pytest.approx([0.04, 0.64, 1.44])  # (n - 0.2)**2
    assert fc.assemble(sp.Abs(modes[1]) ** 2 * dx) == pytest.approx(1)
    values, _ = fc.eigenpairs(slopes + p.diff(x) * q * dx, mass, k=1, shift=1 + 0.9j)
    assert values == pytest.approx([1 + 1j])
    assert fc.eigenpairs(slopes + 2 * I * mass, mass, k=3)[0] == pytest.approx([2j, 1 + 2j, 1 + 2j])


LINE = fc.FunctionSpace(fc.interval(-8, 8, 80), "P", 2)
psi, phi = fc.TrialFunction(LINE), fc.TestFunction(LINE)
SCHROEDINGER = (I * psi.diff(t) * phi - psi.diff(x) * phi.diff(x) / 2 - x**2 * psi * phi / 2) * dx


def test_crank_nicolson_keeps_the_norm():
    steps = fc.evolve(SCHROEDINGER, sp.exp(-((x - 1) ** 2) + 2 * I * x), dt=0.1, t_end=10, scheme="crank-nicolson")
    assert np.ptp([fc.assemble(sp.Abs(wave) ** 2 * dx) for _, wave in steps]) < 1e-12


@pytest.mark.parametrize(
    "options",
    [{"scheme": "gauss4"}, {"scheme": "bdf2", "tolerance": 1e-7}, {"scheme": "sdirk2"}, {"scheme": "rk4", "dt": None}],
)
def test_the_ground_state_turns(options):
    if "dt" in options:
        options = options | {"dt": 0.9 * fc.stable_time_step(SCHROEDINGER, scheme="rk4")}
    *_, (_, wave) = fc.evolve(SCHROEDINGER, sp.exp(-(x**2) / 2), t_end=1, **{"dt": 0.02} | options)
    assert fc.error_norm(wave, sp.exp(-(x**2) / 2 - I / 2)) < 3e-4


@pytest.mark.parametrize("scheme", ["imex-bdf2", "rk4"])
def test_a_term_without_a_derivative_can_be_explicit(scheme):
    z = fc.Field(V, dtype=complex)
    F = I * z.diff(t) * v * dx + fc.explicit(sp.Abs(z) ** 2 * z * v * dx)
    *_, (_, last) = fc.evolve(F, 2, dt=0.002, t_end=0.2, scheme=scheme, unknown=z)
    assert fc.error_norm(last, 2 * sp.exp(0.8 * I)) < 3e-4


def test_second_order_in_time():
    *_, (_, last) = fc.evolve((u.diff(t, 2) + u) * v * dx, 1, velocity=I, dt=0.01, t_end=1)
    assert fc.error_norm(last, sp.exp(I)) < 2e-5


def test_files_and_pictures(tmp_path):
    fc.save_field(tmp_path / "w.npz", w)
    assert np.array_equal(fc.load_field(tmp_path / "w.npz", V).values, w.values)
    fc.write(tmp_path / "w.vtu", w)
    written = meshio.read(tmp_path / "w.vtu")
    assert np.allclose([written.point_data["w_re"], written.point_data["w_im"] / 2], written.points.T[:2])
    assert [ax.get_title() for ax in fc.plot(w)] == ["w_re", "w_im"] and fc.plot(
        w, plt.figure().gca()
    ).get_title() == "w_re"
    plt.close("all")


@pytest.mark.slow
def test_manufactured_solutions(tmp_path):
    g, exact = sp.Function("g")(x, y), sp.exp(I * (2 * x + y))
    F = stiffness - (k**2 * u + f) * v * dx - (I * k * u + g) * v * ds
    meant = {u: -laplace(u) - k**2 * u - f, sp.true: dot(grad(u), fc.FacetNormal(mesh)) - I * k * u - g}
    study = fc.manufacture(F, {u: exact}, strong=meant, params={k: 3 + 0.5j})
    assert study.run(levels=3).passed and sp.simplify(study.data[f] - (5 - k**2) * exact) == 0
    assert not fc.manufacture(F.subs(I, -I), {u: exact}, strong=meant, params={k: 3}).run(levels=3).passed
    study.write_test(tmp_path / "test_waves.py", levels=3)
    assert subprocess.run([sys.executable, "-m", "pytest", "-q", tmp_path], capture_output=True).returncode == 0
    assert fc.manufacture(F).run(levels=3).passed
    z = fc.Field(V, dtype=complex)
    assert fc.manufacture((dot(grad(z), grad(v)) + (z**2 - f) * v) * dx, {z: exact}).run(levels=3).passed
    assert (
        fc.manufacture(I * u.diff(t) * v * dx - stiffness - f.func(x, y, t) * v * dx, {u: exact * sp.cos(t)})
        .run(3)
        .passed
    )
