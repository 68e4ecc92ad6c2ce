"""What a written test notices in its live form, and what formc picks."""

import re
import runpy

import numpy as np
import pytest
import sympy as sp
import textbook
from sympy.abc import x, y
from textbook import SMOOTH, f, g, on

import formc as fc
from formc import div, dot, ds, dx, grad
from formc.cli import main
from formc.verify.convergence import Series

MODEL = """
import sympy as sp
from sympy.abc import x, y
import formc as fc
from formc import dot, ds, dx, grad, laplace

mesh = fc.unit_square(4).tag_cells("hot", x < 0.5)
V = fc.FunctionSpace(mesh, "P", 2)
u, v, f = fc.TrialFunction(V), fc.TestFunction(V), sp.Function("f")(x, y)
eps, c, b = sp.Symbol("epsilon"), sp.Symbol("c"), sp.Matrix([1 + y, 2 - x])
F = (eps * dot(grad(u), grad(v)) + (dot(b, grad(u)) + c * u - SOURCE) * v) * dx + (c * u) * v * ds("top")
residual = -eps * laplace(u) + dot(b, grad(u)) + c * u - SOURCE
F += 1 * fc.supg_tau(b, eps, V) * residual * dot(b, grad(v)) * dx
"""


def run(path):
    (test,) = (value for name, value in runpy.run_path(str(path)).items() if name.startswith("test_"))
    test()


@pytest.mark.parametrize("source", ["f", "1"])
@pytest.mark.slow
def test_a_written_test_guards_what_it_was_written_for(tmp_path, monkeypatch, capsys, source):
    monkeypatch.chdir(tmp_path)
    model, text = tmp_path / "model.py", MODEL.replace("SOURCE", source)
    model.write_text(text)
    assert main(["mms", "model.py:F", "--levels", "3", "--write", "test_model.py"]) == 0
    picks = dict(re.findall(r"^    (epsilon|c) = (.*)", capsys.readouterr().out, re.MULTILINE))
    assert len({*map(float, picks.values()), 0, 1}) == 4
    for before, after, message in [
        ('"P", 2', '"P", 1', "degree of u has dropped"),
        ("F += 1 *", "unused = 1 *", "it is:  none"),
        ("F += 1 *", "F += -1 *", "stabilisation has changed"),
        ("F += 1 *", "F += 1.01 *", "stabilisation has changed"),
        ('sp.Symbol("c")', picks["c"], "no longer uses the parameter 'c'" if source == "f" else "one value of 'c'"),
        ("(c * u) * v * ds", f"{picks['c']} * u * v * ds", "one value of 'c' only"),
    ]:
        model.write_text(text.replace(before, after))
        with pytest.raises(AssertionError, match=message):
            run("test_model.py")
    model.write_text(text.replace("unit_square(4)", "unit_square(6)").replace("F += 1 * fc", "F = F + fc"))
    run("test_model.py")


@pytest.mark.parametrize(
    "name", ["two_materials", "one_datum_on_two_sides", "source_on_an_interface", "nitsche_without_data", "darcy RT"]
)
@pytest.mark.parametrize("is_live", [False, True])
@pytest.mark.slow
def test_what_is_written_runs(tmp_path, name, is_live):
    model = tmp_path / "model.py"
    model.write_text(f"from textbook import BOOK\nF = BOOK[{name!r}][0](1)['F']")
    study = fc.manufacture(**textbook.BOOK[name][0](1))
    run(study.write_test(tmp_path / "test_it.py", source=f"{model}:F" if is_live else None, levels=3))


@pytest.mark.parametrize("where", [x < 0.5, x + y < 1])
def test_data_by_region_serve_as_params(where):
    mesh = fc.unit_square(4).tag_cells(
        "hot",
        np.flatnonzero(
            fc.interpolate(sp.Piecewise((1, where), (0, True)), fc.FunctionSpace(fc.unit_square(4), "DG", 0)).values
        ),
    )
    u, v, _, _ = on(("P", 2), mesh=mesh)
    F = (dot(grad(u), grad(v)) - f * v) * dx + 7 * u * v * dx("hot") - g * v * ds("right") + (u - g) * v * ds("top")
    exact = x**2 + x * y
    study = fc.manufacture(F, exact)
    uh = fc.solve(F == 0, fc.DirichletBC(u.function.space, exact, ["left", "bottom"]), study.data)
    assert fc.error_norm(uh, exact) < 1e-12


def picked(name):
    study = fc.manufacture(**textbook.BOOK[name][0](1))
    assert "adds sources" not in str(study.run(2))
    return list(study.exact.values())


def test_a_picked_solution_meets_the_constraints():
    assert sp.simplify(div(picked("stokes taylor_hood")[0])) == 0
    flux, potential = picked("darcy RT")
    assert sp.simplify(flux + (1 + x**2) * grad(potential)).is_zero_matrix
    (u,) = picked("periodic")
    assert sp.simplify(u.subs(x, x + 1) - u) == 0 and u.diff(x) != 0
    (u,) = picked("insulated_walls")
    assert [u.diff(x).subs(x, 1), u.diff(y).subs(y, 0), u.diff(y).subs(y, 1)] == [0, 0, 0] and u.subs(x, 1).has(y)


def test_coefficients_are_picked_and_shown():
    u, v, _, _ = on(("P", 1))
    k, law, c = sp.Function("k")(x, y), sp.Function("law"), fc.Field(u.function.space, "c")
    report = fc.manufacture(((k + law(u)) * dot(grad(u), grad(v)) + (c * u - f) * v) * dx).run(3)
    assert report.passed and all(f"    {name} = " in str(report) for name in ("u", "k", "law", "c")), report


def test_suggested_values_are_generic():
    u, v, _, _ = on(("P", 1))
    suggested = set()
    for name in "abck":
        with pytest.raises(fc.FormError) as caught:
            fc.assemble(sp.Symbol(name) * v * dx)
        suggested.add(float(re.search(r": ([\d.]+)}", str(caught.value))[1]))
    assert len(suggested | {0, 1}) == 6


@pytest.mark.parametrize(
    ("errors", "verdict"),
    [
        ([1e-1, 2.5e-2, 6.3e-3, 1.6e-3], None),
        ([1e-1, 6e-3, 4e-4, 2.5e-5], None),
        ([0.12, 0.11, 144, 7e-5], "erratic"),
        ([0.1, 0.3, 0.29, 0.07], "erratic"),
        ([0.1, 0.05, 0.025, 1e-4], "erratic"),
        ([0.1, 0.06, 0.027, 0.0095], "inconclusive: run more"),
        ([0.1, 0.05, 0.025, 0.0125], "rate 1.00"),
    ],
)
def test_the_whole_sequence_is_judged(errors, verdict):
    failure = Series(0, "u", "L2", [1, 0.5, 0.25, 0.125], errors, 1.0, 2).failure(0.25)
    assert verdict in failure if verdict else failure is None


def test_it_refines_until_the_rate_has_settled():
    u, v, _, _ = on(("P", 1), mesh=fc.unit_interval(2))
    F = (u.diff(x) * v.diff(x) - sp.Function("f")(x) * v) * dx(degree=20)
    report = fc.manufacture(F, sp.exp(25 * (x - 1))).run(3)
    assert report.passed and len(report.dofs) > 3 and len(fc.manufacture(F, SMOOTH.subs(y, 0)).run(3).dofs) == 3


@pytest.mark.slow
def test_what_the_form_alone_misses_a_written_test_catches(tmp_path):
    """The rows of the manual's table."""
    model = tmp_path / "model.py"
    text = MODEL.replace("SOURCE", "f").replace(
        '(c * u) * v * ds("top")', '(u - sp.Function("g")(x, y)) * v * ds("top")'
    )
    model.write_text(text)
    fc.manufacture(fc.load_form(f"{model}:F")).write_test(tmp_path / "test_it.py", source=f"{model}:F", levels=3)
    for before, after, passes_alone in [
        ("+ c * u", "- c * u", True),
        ("(u - sp.F", "(u + sp.F", True),
        (' + (u - sp.Function("g")(x, y)) * v * ds("top")', "", True),
        ("- f) * v)", "- 2 * f) * v)", False),
    ]:
        model.write_text(text.replace(before, after))
        assert fc.manufacture(fc.load_form(f"{model}:F")).run(3).passed == passes_alone
        with pytest.raises((AssertionError, fc.FormError)):
            run(tmp_path / "test_it.py")


@pytest.mark.parametrize("names", ["k12 k21", "a r"])
def test_parameters_with_like_names_are_told_apart(names):
    (u, v, _, _), (a, b) = on(("P", 1)), sp.symbols(names)
    F = (dot(grad(u), grad(v)) + (a * u.diff(x) + b * u.diff(y) - f) * v) * dx
    swapped = -div(grad(u)) + b * u.diff(x) + a * u.diff(y) - f
    report = fc.manufacture(F, SMOOTH, strong={u: swapped}, params={a: 1, b: 1}).run(3)
    assert "does not state the equation" in str(report.failures)
    # With a > b the reaction fixes the constant, so that the Neumann problem has one solution.
    F = (dot(grad(u), grad(v)) + ((a - b) * u - f) * v) * dx
    assert fc.manufacture(F, 1 + sp.cos(sp.pi * x), dirichlet=[]).run(3, params={a: 3, b: 1}).passed


def test_one_size_of_a_cell_does_not_pass_for_another():
    u, v, _, h = on(("P", 1))
    V = (u * v * dx).arguments[0].space
    sizes = [fc.avg(h), fc.avg(fc.CellVolume(V.mesh)), fc.FacetArea(V.mesh)]
    penalties = [size * dot(fc.jump(grad(u)), fc.jump(grad(v))) * fc.dS for size in sizes]
    for k, penalty in enumerate(penalties):
        study = fc.manufacture((dot(grad(u), grad(v)) - f * v) * dx + penalty, SMOOTH)
        assert [j for j, before in enumerate(penalties) if not study.changes_from(V, before, {})] == [k]
