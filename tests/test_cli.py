"""The command line."""

import subprocess
import sys

import pytest

import formc as fc
from formc.cli import main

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
        (["--strong"], "- Δu"),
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


@pytest.mark.slow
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
