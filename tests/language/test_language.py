"""The form language: ordinary SymPy works, and what makes no sense is refused."""

import copy

import mpmath
import numpy as np
import pytest
import sympy as sp
from meshes import awkward
from sympy.abc import t, x, y, z

import formc as fc
from formc import avg, div, dK, dot, dP, dS, ds, dx, grad, inner, jump, minus, plus

mesh = fc.unit_square(4)
V, U, D = fc.FunctionSpace(mesh, "P", 2), fc.FunctionSpace(mesh, "P", 1, (2,)), fc.FunctionSpace(mesh, "DG", 1)
u, v, n, k, f = fc.TrialFunction(V), fc.TestFunction(V), fc.FacetNormal(mesh), sp.Symbol("k"), sp.Function("f")(x, y)
FUNCTIONS = [
    *(
        g(x)
        for g in (
            sp.sin,
            sp.tan,
            sp.cot,
            sp.sec,
            sp.asin,
            sp.acot,
            sp.sinh,
            sp.coth,
            sp.asinh,
            sp.atanh,
            sp.asech,
            sp.log,
        )
    ),
    *(
        g(x)
        for g in (
            sp.erf,
            sp.erfc,
            sp.gamma,
            sp.loggamma,
            sp.sinc,
            sp.LambertW,
            sp.Ei,
            sp.Si,
            sp.Ci,
            sp.airyai,
            sp.airybiprime,
        )
    ),
    *(g(x) for g in (sp.fresnels, sp.fresnelc, sp.elliptic_k, sp.elliptic_e, sp.factorial, sp.cbrt, sp.digamma)),
    *(g(x - y) for g in (sp.Abs, sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.frac)),
    *(g(1, x) for g in (sp.besselj, sp.bessely, sp.besseli, sp.besselk, sp.lowergamma, sp.atan2, sp.beta)),
    sp.Max(x, y, 0.5),
    sp.Min(x, 2 * y),
    sp.Mod(3 * x, y),
    x**y / 2**x - x**-3 + y ** sp.Rational(5, 2) + (x - y) ** 17,
    sp.Abs(x - 1).diff(x),
    sp.Piecewise(
        (sp.sqrt(x - 0.5), (x > 0.5) & ~(y > 0.8)), (sp.log(0.5 - x), (x < 0.5) | (y > 2)), (sp.EulerGamma, True)
    ),
    sp.Sum(x**k, (k, 0, 3)),
    sp.Derivative(sp.sin(x * y), x, y),
]


@pytest.mark.parametrize("expression", FUNCTIONS, ids=str)
def test_sympy_functions(expression):
    points = [(0.2, 0.7), (0.6, 0.35), (0.9, 0.95)]
    real = dict(zip((x, y), sp.symbols("x y", real=True)))
    expected = [float(expression.subs(real).doit().subs(dict(zip(real.values(), point)))) for point in points]
    assert fc.evaluate(expression, points) == pytest.approx(expected, rel=1e-12)


def test_an_undefined_branch_stays_unused():
    coefficient = sp.Piecewise((sp.sqrt(x - 0.5) ** 2 * u, x > 0.5), (u / k, k > 0), (0, True))
    assert fc.assemble(coefficient * v * dx, {k: 0}).sum() == pytest.approx(1 / 8)
    assert fc.assemble(sp.Piecewise((sp.log(x - 0.5) * v, x > 2), (v, True)) * dx).sum() == pytest.approx(1)


def test_floats_keep_their_last_bit():
    cell = fc.unit_interval(1)
    for number in (0.1 + 0.2, np.pi / 1e300, float(np.nextafter(1, 2))):
        assert (
            fc.assemble(number * dP([0.5], domain=cell))
            == fc.assemble(k * dP([0.5], domain=cell), {k: number})
            == number
        )
    assert fc.evaluate(sp.floor(x / k), [[49.0]], {k: 49}) == 1


@pytest.mark.parametrize(
    "name",
    [
        "lambda",
        "np",
        "nodes",
        "cells",
        "G",
        "J_00",
        "det_J",
        "t_1",
        "cell_integral",
        "reference_1",
        "table",
        "None",
        "ε",
        "a b",
        "1",
        "{0}",
        "__debug__",
        "'''\"\"\"\n1/0 #\\",
    ],
)
def test_any_name_is_only_a_name(name):
    w, symbol, data = fc.interpolate(2, V, name=name), sp.Symbol(name), sp.Function(name)(x)
    form = (symbol * w * data + sp.Symbol(name + "_")) * fc.TrialFunction(V, name) * v * dx
    assert fc.assemble(form, {symbol: 3, data: lambda x: 5, name + "_": 1}).sum() == pytest.approx(31)


@pytest.mark.parametrize("assumptions", [{}, {"real": True}, {"positive": True}])
def test_coordinates_with_any_assumptions(assumptions):
    own, w = sp.Symbol("x", **assumptions), fc.interpolate(x**2, V)
    assert fc.assemble(w.diff(own) * dx) == pytest.approx(1)
    assert fc.assemble(grad(own * x * w)[0] * dx) == pytest.approx(1)


def test_substitution_reaches_derivatives():
    w, vector = fc.interpolate(x**2, V), fc.TrialFunction(U)
    assert (u * u.diff(x, y)).subs(u, x**2 * y) == 2 * x**3 * y
    assert div(vector).subs(vector, sp.ImmutableMatrix([x, 3 * y])) == 4
    swapped = (u.diff(x) * v).subs({u: w, v: y}, simultaneous=True)
    assert fc.assemble(swapped * dx) == pytest.approx(0.5)
    assert fc.assemble((k * u.diff(x) * v * dx).subs({k: 2, u: w})).sum() == pytest.approx(2)
    assert (u**3).diff(u) == 3 * u**2 and sp.simplify((u**2 - 1) / (u - 1)) == u + 1


def test_operators():
    field = sp.Matrix([x * y, z, x**2])
    assert grad(field) == field.jacobian([x, y, z]) and div(grad(field)) == fc.laplace(field) == sp.Matrix([0, 0, 2])
    assert fc.curl(field) == sp.Matrix([-1, -2 * x, -x]) and fc.curl(x * y) == sp.Matrix([x, -y])
    assert grad(x).shape == (1, 1) and grad(x, dim=3).shape == (3, 1) and dot(grad(x), 2) == 2
    assert dot([1, 2], sp.Matrix([[1, 2], [3, 4]])) == sp.Matrix([7, 10])
    w = fc.interpolate([x**2, 3 * y], fc.FunctionSpace(mesh, "P", 2, 2))
    assert fc.assemble((sp.Matrix([[1, x], [0, 2]]) * grad(w)).det() * dx) == pytest.approx(6)
    assert fc.assemble(w.T * w * dx) == pytest.approx(1 / 5 + 3)


def test_fields_are_sympy_objects():
    scalar, vector = fc.Field(V), fc.interpolate([3, 4], U)
    assert isinstance(scalar, sp.Expr) and isinstance(vector, sp.ImmutableMatrix) and isinstance(vector, fc.Field)
    plain = sp.ImmutableMatrix(list(vector))
    for operation in (
        lambda m: 2 * m + m,
        lambda m: m.T,
        lambda m: m.norm(),
        lambda m: m.atoms(),
        lambda m: m.free_symbols,
        lambda m: m.diff(x),
        lambda m: m.subs(k, 1),
        lambda m: m.normalized(),
        lambda m: m.dot(m),
        lambda m: m.is_zero_matrix,
        lambda m: m.xreplace({m[0]: x}),
        lambda m: sp.Matrix.vstack(m, m),
        sp.latex,
    ):
        assert operation(vector) == operation(plain) and not isinstance(operation(vector), fc.Field)
    for twin in (vector.copy(), copy.deepcopy(vector)):
        twin.values[:] = 0
        assert fc.assemble(vector.norm() * dx) == pytest.approx(5)


def test_the_parts_of_a_field_share_its_values():
    w = fc.interpolate(([1, 2], 3, x), U * V * D)
    vector, scalar, _ = w.split()
    vector.split()[1].values = 5
    assert w.values[: U.num_dofs].reshape(-1, 2)[0].tolist() == [1, 5] and scalar.space == V
    assert fc.assemble((vector[1] + scalar + w[3]) * dx) == pytest.approx(8.5)
    assert (w.values[w.space.sub(0).sub(1).dofs] == 5).all()


@pytest.mark.parametrize(
    ("value", "integral"),
    [
        (3, 3),
        (x * y * k, 0.5),
        (sp.Lambda((y, x), y**2), 1 / 3),
        (lambda x: x[0] * x[1], 0.25),
        (lambda x, y: y, 0.5),
        (fc.interpolate(x**2, V), 1 / 3),
    ],
)
def test_open_data(value, integral):
    for key in (f, f.func, "f"):
        assert fc.assemble(f * v * dx, {key: value, k: 2}).sum() == pytest.approx(integral)


def test_open_data_are_differentiated_and_composed():
    law, w = sp.Function("law"), fc.interpolate(x, V)
    assert fc.assemble(div(f * grad(w)) * dx, {f: x**2}) == pytest.approx(1)
    assert fc.assemble(grad(law(w**2))[0] * dx, {law: sp.Lambda(k, k**2)}) == pytest.approx(1)
    assert fc.assemble(f.subs(x, 1) * w * dx, {f: x + y}) == pytest.approx(0.75)


def test_measures_overlap_and_add():
    form = v * dx + v * dx(x < 0.5) + 2 * v * ds + v * ds("top", degree=5) + 7 * v * dP((0.3, 0.4))
    assert fc.assemble(form).sum() == pytest.approx(1 + 0.5 + 8 + 1 + 7)
    w = fc.interpolate(x * y, V)
    assert w.values @ fc.assemble(u.diff(x) * v * dP((0.3, 0.4))) @ w.values == pytest.approx(0.4 * 0.12)
    assert (
        fc.assemble(
            x**2 * dx(rule=([[0, 0], [1, 0]], [0.25, 0.25]), domain=fc.Mesh([(0, 0), (2, 0), (0, 1)], [[0, 1, 2]]))
        )
        == 2
    )


def test_a_zero_form_keeps_its_arity():
    a, P1 = u * v * dx, fc.FunctionSpace(mesh, "P", 1)
    for form in (0 * a, a - a, (k * a).subs(k, 0), fc.derivative(v * dx, fc.Field(V))):
        assert fc.assemble(form).shape == (V.num_dofs,) * 2 and not fc.assemble(form).count_nonzero()
    assert fc.assemble(fc.laplace(fc.TrialFunction(P1)) * v * dx).shape == (V.num_dofs, P1.num_dofs)
    for form in (fc.rhs(a), 0 * (v * dx)):
        assert fc.assemble(form).tolist() == [0] * V.num_dofs
    assert not fc.solve(a == 0 * v * dx).values.any()


def test_sides_adjoint_and_action():
    F = sp.Piecewise((x * (u.diff(x) - 1), y > 0.5), (u + y, True)) * v * dx
    A, b, w = fc.assemble(fc.lhs(F)), fc.assemble(fc.rhs(F)), fc.interpolate(sp.sin(x + y), V)
    np.testing.assert_allclose(A @ w.values - b, fc.assemble(fc.action(F, w)), atol=1e-15)
    np.testing.assert_allclose(fc.assemble(fc.adjoint(fc.lhs(F))).toarray(), A.T.toarray(), atol=1e-15)


@pytest.mark.parametrize("space", [V, U, U * D])
def test_derivatives_match_differences(space):
    w, rng = fc.Field(space), np.random.default_rng(0)
    first, last = sp.Matrix([w])[0], sp.Matrix([w])[-1]
    density = abs(first) ** 3 + sp.Max(last, 0.1, x / 9) ** 3 + sp.Piecewise((first**4, last > x), (sp.exp(last), True))
    E = (density + sp.sqrt(1 + inner(grad(w), grad(w)))) * dx + jump(last) ** 4 * dS
    residual = fc.derivative(E, w)
    start, direction = rng.uniform(-1, 1, (2, space.num_dofs))

    def at(step, form):
        w.values = start + step * direction
        return fc.assemble(form)

    for form, slope in ((E, residual), (residual, fc.derivative(residual, w))):
        np.testing.assert_allclose(
            (at(1e-6, form) - at(-1e-6, form)) / 2e-6, at(0, slope) @ direction, rtol=1e-6, atol=1e-7
        )


def test_the_plus_side_of_an_interface():
    halves = awkward("quadrilateral", 1).refine().tag_cells("steel", x > 0.5).tag_facets("joint", sp.Eq(x, 0.5))
    normal, measure = fc.FacetNormal(halves), dS("joint", plus="steel", domain=halves)
    assert fc.assemble(plus(normal)[0] * measure) == pytest.approx(-1)
    step = sp.Piecewise((10, x > 0.5), (1, True))
    for value in (step, fc.interpolate(step, fc.FunctionSpace(halves, "DG", 1)), lambda x: np.where(x[0] > 0.5, 10, 1)):
        assert fc.assemble((plus(f) + 100 * minus(f)) * measure, {f: value}) == pytest.approx(110)
        assert fc.assemble(f * dK("steel", domain=halves), {f: value}) == pytest.approx(40)
    assert fc.assemble(plus(f) * measure, {f: lambda x: np.exp(x[0])}) == pytest.approx(np.exp(0.5), rel=1e-12)
    with pytest.raises(fc.MeshError, match="exactly one side"):
        fc.assemble(1 * dS(plus="steel", domain=halves))


def test_what_is_continuous_needs_no_side():
    w, s = fc.interpolate(x * y, V), fc.interpolate([x, y], fc.FunctionSpace(mesh, "RT", 1))
    tangent = sp.Matrix([-plus(n)[1], plus(n)[0]])
    for e in (w * fc.FacetArea(mesh), dot(s, plus(n)), dot(grad(w), tangent)):
        assert fc.assemble(e**2 * dS) == pytest.approx(fc.assemble(minus(e) ** 2 * dS))


@pytest.mark.parametrize("peclet", [1e-300, 1e-8, 1e-3, 0.24, 0.26, 1, 30, 1000, 1e200])
def test_supg_tau(peclet):
    line, b, eps = fc.FunctionSpace(fc.interval(0, 4, 1), "P", 2), sp.Symbol("b"), sp.Symbol("epsilon")
    with mpmath.workdps(700):
        expected = float(mpmath.coth(peclet) - 1 / mpmath.mpf(peclet))
    for tau in (fc.supg_tau(b, eps, line), fc.supg_tau([-1.0], 1 / peclet, line)):
        assert fc.evaluate(tau, 1.0, {b: -1, eps: 1 / peclet}) == pytest.approx(expected, rel=1e-13, abs=0)


@pytest.mark.parametrize(("speed", "diffusion", "expected"), [(0, 2, 4 / 24), (4, 0, 1 / 4), (0, 0, 0)])
def test_the_limits_of_supg_tau(speed, diffusion, expected):
    line, (b, eps) = fc.FunctionSpace(fc.interval(0, 2, 1), "P", 1), sp.symbols("b epsilon")
    general, values = fc.supg_tau(b, eps, line), {b: speed, eps: diffusion}
    for tau in (general, general.subs(values), fc.supg_tau(speed, diffusion, line)):
        assert fc.assemble(tau * dx(line.mesh), values) == pytest.approx(2 * expected)


other = fc.TestFunction(fc.FunctionSpace(fc.unit_square(4), "P", 2))
trace = fc.TestFunction(fc.FunctionSpace(mesh, "Trace", 0))
BAD = {
    r"u\*\*2 is not linear in the trial": lambda: fc.assemble(u**2 * v * dx),
    r"u\*u_x\*v is not linear": lambda: fc.assemble(u * u.diff(x) * v * dx),
    r"sin\(v\) is not linear in the test": lambda: fc.assemble(sp.sin(v) * dx),
    r"Piecewise.* is not linear": lambda: fc.assemble(sp.Piecewise((v, u > 0), (0, True)) * dx),
    r"\(u \+ 1\)\*\*2 is not linear": lambda: fc.rhs((u + 1) ** 2 * v * dx),
    "term x lacks the test function": lambda: fc.assemble((v + x) * dx),
    "lacks a test function": lambda: fc.assemble(u * dx),
    r"lhs\(F\) and rhs\(F\)": lambda: fc.assemble((u - 1) * v * dx),
    "must be a scalar": lambda: grad(u) * dx,
    "shapes do not match: dot": lambda: dot(grad(u), [1, 2, 3]),
    "shapes do not match: div": lambda: div(u),
    "shapes do not match: inner": lambda: inner(grad(u), v),
    "'k' has no value.*'kk'.*misspelt": lambda: fc.assemble(k * v * dx, {"kk": 1}),
    "open data 'f' has no value": lambda: fc.assemble(f * v * dx),
    "needs a number": lambda: fc.assemble(k * v * dx, {k: "1"}),
    "varies in space": lambda: fc.assemble(k * v * dx, {k: x}),
    "must be finite": lambda: fc.assemble(k * v * dx, {k: np.nan}),
    "sign that its Symbol assumes": lambda: fc.assemble(sp.Symbol("k", positive=True) * v * dx, {k: -1}),
    "x is a coordinate": lambda: fc.assemble(x * v * dx, {x: 1}),
    "not finite": lambda: fc.assemble(sp.sqrt(x - 0.5) * u * v * dx),
    "not finite.*division": lambda: fc.assemble(v / k * dx, {k: 0}),
    "callable cannot be differentiated": lambda: fc.assemble(f.diff(x) * v * dx, {f: np.hypot}),
    "not among its arguments": lambda: fc.assemble(sp.Function("g")(x) * v * dx, {"g": y}),
    "z is a coordinate, and a 2D mesh": lambda: fc.assemble(z * v * dx),
    "v_z: z is a coordinate": lambda: fc.assemble(v.diff(z) * dx),
    "evolve": lambda: fc.assemble(u.diff(t) * v * dx),
    "Two meshes": lambda: u * other * dx,
    "two spaces": lambda: v * dx + fc.TestFunction(D) * dx,
    r"dx\(domain=mesh\)": lambda: fc.assemble(x * dx),
    "has no measure": lambda: u * v * dx + v,
    "measure comes last": lambda: dx * v,
    "facets only": lambda: fc.assemble(n[0] * v * dx),
    "Trace function": lambda: fc.assemble(trace * dx),
    r"plus\(v\) has a side": lambda: fc.assemble(plus(v) * ds),
    "v is discontinuous": lambda: fc.assemble(fc.TestFunction(D) * dS),
    "u_x is discontinuous": lambda: fc.assemble(dot(grad(u), plus(n)) * avg(v) * dS),
    r"n\[0\] is discontinuous": lambda: fc.assemble(n[0] * v * dS),
    "h is discontinuous": lambda: fc.assemble(v / fc.CellDiameter(mesh) * dS),
    "dP": lambda: fc.assemble(sp.DiracDelta(x) * v * dx),
    "2 coordinates": lambda: fc.assemble(v * dP(0.5)),
    "no zeta": lambda: fc.assemble(sp.zeta(x) * v * dx),
    "add up to 0.5": lambda: fc.assemble(v * dx(rule=([[0.3, 0.3]], [1]))),
    "no Gauss-Lobatto rule": lambda: fc.assemble(v * dx(rule="gll")),
    "not a number": lambda: "exit()" * dx,
    "shape .*needed here": lambda: fc.interpolate([1, 2], V),
    "1/x is not finite": lambda: fc.interpolate(1 / x, V),
    "is given complex values": lambda: setattr(fc.Field(V), "values", 1j),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_forms(message):
    with pytest.raises(fc.FormError, match=message):
        BAD[message]()
