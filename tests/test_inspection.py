"""Seeing into the compiler, from Python and from the command line."""

import ast
import subprocess
import sys
import traceback

import numpy as np
import pytest
import sympy as sp
from sympy.abc import x, y

import formc as fc
from formc import dot, ds, dx, grad
from formc.cli import main


def pair(mesh, *element, **options):
    V = fc.FunctionSpace(mesh, *element, **options)
    return fc.TrialFunction(V), fc.TestFunction(V)


def test_integrands_are_on_the_reference_cell():
    u, v = pair(fc.unit_interval(3), "P", 1)
    K, det, u_X, v_X = sp.symbols("K_00 det_J u_X v_X")
    assert fc.compile_form(u.diff(x) * v.diff(x) * dx).integrands == [K**2 * abs(det) * u_X * v_X]


def test_explain_shows_every_stage():
    u, v = pair(fc.unit_square(2), "P", 2)
    compiled = fc.compile_form(x * dot(grad(u), grad(v)) * dx)
    for expected in ("Factorise", "[v_x] [u_x] x", "K_00", "degree 3", "strategy reference tensor", "operations"):
        assert expected in compiled.explain()
    assert "cell_integral" in compiled._repr_html_()


def test_the_series_in_supg_tau_does_not_raise_the_quadrature_degree():
    u, v = pair(fc.unit_square(2), "P", 2)
    tau = fc.supg_tau([1 + y, x], sp.Symbol("epsilon"), u.function.space)
    assert "degree 6," in fc.compile_form(tau * u.diff(x) * v.diff(x) * dx).explain()


def test_operation_counts():
    """Symmetric terms are merged, and the components of a vector Laplacian share one block."""
    for shape in ((), (3,)):
        u, v = pair(fc.unit_cube(1), "P", 1, shape=shape)
        (kernel,) = fc.compile_form(fc.inner(grad(u), grad(v)) * dx)._stages.kernels
        assert [contraction.flops for contraction in kernel.contractions] == [2 * 6 * 16]


def test_source_is_plain_vectorised_numpy():
    u, v = pair(fc.unit_square(2), "P", 2)
    source = fc.compile_form(sp.Symbol("kappa") * dot(grad(u), grad(v)) * dx + sp.exp(x) * u * v * ds).source
    tree = list(ast.walk(ast.parse(source)))
    assert not [node for node in tree if isinstance(node, ast.For | ast.While | ast.comprehension)]
    imported = {
        getattr(node, "module", None) or node.names[0].name
        for node in tree
        if isinstance(node, ast.Import | ast.ImportFrom)
    }
    assert imported == {"functools", "numpy"}
    assert "(nodes, kappa)" in source and "#     kappa*(u_x*v_x + u_y*v_y)" in source


def test_tracebacks_show_generated_lines():
    _, v = pair(fc.unit_square(2), "P", 1)
    f = sp.Function("source")(x, y)
    with pytest.raises(ZeroDivisionError) as caught:
        fc.assemble(f * v * dx, {f: lambda x: 1 / 0})
    assert any(
        "source(x, y)" in frame.line for frame in traceback.extract_tb(caught.tb) if frame.name == "cell_integral"
    )


def test_forms_print_as_mathematics():
    u, v = pair(fc.unit_square(2), "P", 1)
    form = sp.Symbol("epsilon") * u.diff(x) * v * dx - y * v * ds("top")
    assert str(form) == "epsilon*u_x*v*dx - y*v*ds('top')"
    assert sp.latex(form).startswith(r"\int_{\Omega} \epsilon {u}_{x} v \, \mathrm{d}x - \int_{")
    assert sp.latex(form) in form._repr_latex_()


def test_exact_element_matrices():
    h, a, b, k = sp.symbols("h a b k")
    u, v = pair(fc.unit_interval(5), "P", 1)
    assert fc.element_matrix(dot(grad(u), grad(v)) * dx, [0, h]) == sp.Matrix([[1, -1], [-1, 1]]) / h
    assert fc.element_matrix(u * v * dx, [[0], [h]]) == sp.Matrix([[2, 1], [1, 2]]) * h / 6
    assert fc.element_matrix(u * v * dx(rule="vertex"), [h, 0]) == sp.eye(2) * h / 2
    assert fc.element_matrix(k * x * v * dx, [0, 1], {k: 6}) == sp.Matrix([1, 2])

    u, v = pair(fc.unit_square(1), "P", 1)
    stiffness = sp.Matrix([[a**2 + b**2, -(b**2), -(a**2)], [-(b**2), b**2, 0], [-(a**2), 0, a**2]]) * k / (2 * a * b)
    assert fc.element_matrix(k * dot(grad(u), grad(v)) * dx, [(0, 0), (a, 0), (0, b)]) == stiffness
    assert fc.element_matrix(v * ds, [(0, 0), (3, 0), (0, 4)]) == sp.Matrix([7, 8, 9]) / 2

    u, v = pair(fc.unit_square(1, "quadrilateral"), "Q", 1)
    assert (
        fc.element_matrix(u * v * dx, [(0, 0), (a, 0), (a, b), (0, b)])[0, :] == sp.Matrix([[4, 2, 1, 2]]) * a * b / 36
    )

    u, v = pair(fc.unit_interval(1), "P", 3)  # The integrals of its basis are the weights of Lobatto's rule.
    assert fc.element_matrix(v * dx, [0, 12]) == sp.Matrix([1, 1, 5, 5])


@pytest.mark.parametrize("element", [("P", 2), ("P", 3), ("P", 4), ("DG", 1), ("RT", 2)])
def test_element_matrix_is_what_one_cell_assembles(element):
    vertices = [(1, 0), (0, 2), (3, 3)]
    u, v = pair(fc.Mesh(vertices, [[0, 1, 2]]), *element)
    form = (x * fc.inner(grad(u), grad(v)) + fc.inner(u.diff(y), v)) * dx + fc.inner(u, v) * ds
    np.testing.assert_allclose(
        np.array(fc.element_matrix(form, vertices), dtype=float), fc.assemble(form).toarray(), atol=1e-11
    )


MODEL = """
import sympy as sp
from sympy.abc import x, y
import formc as fc
from formc import dot, ds, dx, grad

V = fc.FunctionSpace(fc.unit_square(3), "P", 1)
u, v, beta = fc.TrialFunction(V), fc.TestFunction(V), sp.Symbol("beta")
f, g = sp.Function("f")(x, y), sp.Function("g")(x, y)
a = (dot(grad(u), grad(v)) + beta * u.diff(x) * v) * dx
F = a - f * v * dx - g * v * ds(["top", "right"])
if __name__ == "__main__":
    raise SystemExit("the main block ran")
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    return tmp_path / "model.py"


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ([], "def boundary_integral"),
        (["--explain"], "4. Plan"),
        (["--latex"], r"\int_{\Omega}"),
        (["--strong"], "- u_xx - u_yy"),
    ],
)
def test_show(model, capsys, options, expected):
    assert main(["show", "model.py:F", *options]) == 0
    assert expected in capsys.readouterr().out


def test_an_exported_module_runs_on_numpy_alone(model):
    assert main(["compile", "model.py:a", "-o", "kernel.py"]) == 0
    script = (
        "import sys, doctest; sys.modules.update(formc=None, scipy=None, sympy=None); import kernel; "
        "print(doctest.testmod(kernel))"
    )
    assert "failed=0, attempted=3" in python("-c", script).stdout
    assert main(["compile", "model.py:a", "-o", "model.py"]) == 1 and model.read_text() == MODEL


def test_a_test_from_the_command_line_guards_the_live_form(model, capsys):
    command = [
        "mms",
        "model.py:F",
        "--exact",
        "-sin(beta*x)*exp(y)",
        "--param",
        "beta=2",
        "--write",
        "tests/test_model.py",
    ]
    assert main(command) == 0
    assert python("-m", "pytest", "-q").returncode == 0
    for mistake in (MODEL.replace("+ beta", "- beta"), MODEL.replace('["top", "right"]', '"top"')):
        model.write_text(mistake)
        assert "1 failed" in python("-m", "pytest", "-q").stdout
    assert main(command) == 1 and "--force" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["show", "model.py"], "FILE.py:NAME"),
        (["show", "absent.py:F"], "no file absent.py"),
        (["show", "model.py:G"], "Choose from 'a', 'F'"),
        (["show", "model.py:V"], "not a form"),
        (["show", "broken.py:F"], "broken.py, line 2: NameError"),
        (["compile", "model.py:F", "-o", "kernel.py"], "--side"),
        (["mms", "model.py:F", "--exact", "sin(x"], "Cannot read"),
        (["mms", "model.py:F", "--exact", "x*y"], "'beta' has no value"),
    ],
)
def test_mistakes_get_a_short_message(model, capsys, arguments, message):
    (model.parent / "broken.py").write_text("import formc\nF = nothing\n")
    assert main(arguments) == 1
    error = capsys.readouterr().err
    assert message in error and "Traceback" not in error


def test_cache_clear_removes_only_its_own_entries(model, capsys, monkeypatch):
    monkeypatch.setenv("FORMC_CACHE_DIR", str(model.parent))
    entry = fc.compile_form(fc.load_form("model.py:a")).path
    (entry.parent / "notes.py").write_text("mine")
    assert main(["cache", "info"]) == 0 and "1 entries" in capsys.readouterr().out
    assert main(["cache", "clear"]) == 0
    assert [path.name for path in entry.parent.iterdir()] == ["notes.py"] and model.exists()


def test_version():
    assert python("-m", "formc", "--version").stdout == f"formc {fc.__version__}\n"
