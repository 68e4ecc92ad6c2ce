"""The public interface is a promise, imports run one way, and stored files stay readable."""

import ast
import doctest
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from promise import breaks, broken_promises, promised, signature_from
from sympy.abc import t, x, y

import formc as fc

HERE = Path(__file__).parent
PACKAGE = Path(fc.__file__).parent
LAYERS = [
    "version",
    "errors",
    "limits",
    "memos",
    "arrays",
    "counting",
    "files",
    "numerics",
    "elements",
    "mesh",
    "spaces",
    "algebra",
    "language",
    "compiler",
    "assembly",
    "solvers",
    "verify",
    "io",
    "cli",
    "__main__",
    "__init__",
    "parallel",
]


def test_imports_run_one_way():
    needs = {}
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        needs[name] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("formc."):
                module = node.module.removeprefix("formc.")
                is_package = (PACKAGE / module).is_dir()
                needs[name] |= {f"{module}.{alias.name}" for alias in node.names} if is_package else {module}
        for other in needs[name]:
            assert LAYERS.index(other.split(".")[0]) <= LAYERS.index(name.split(".")[0]), f"{name} imports {other}"
    while leaves := [name for name, others in needs.items() if not others & needs.keys()]:
        needs = {name: others for name, others in needs.items() if name not in leaves}
    assert not needs, "these modules are in, or import, a cycle"


def test_heavy_libraries_load_on_first_use():
    heavy = ["jinja2", "matplotlib", "meshio", "mpi4py", "petsc4py", "pyamg", "rich", "scipy.spatial", "scipy.special"]
    script = "import sys, sympy, scipy.sparse; before = set(sys.modules); import formc; "
    script += f"print(set({heavy}) & set(sys.modules) - before)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


def public_objects():
    """The public names, and an instance of each class that they return."""
    mesh = fc.unit_square(2)
    V = fc.FunctionSpace(mesh, "P", 1)
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    F = (u - x) * v * fc.dx
    study = fc.manufacture(F, {u: x})
    return {name: getattr(fc, name) for name in fc.__all__} | {
        "mesh": mesh,
        "space": V,
        "mixed": V * V,
        "subspace": (V * V).sub(0),
        "form": F,
        "bc": fc.DirichletBC(V, 0),
        "field": fc.Field(V),
        "vector_field": fc.Field(V * V),
        "compiled": fc.compile_form(fc.lhs(F)),
        "info": fc.solve(F == 0).info,
        "problem": fc.Problem(F == 0),
        "strong": fc.strong_form(F),
        "study": study,
        "report": study.run(2),
        "tableau": fc.ButcherTableau([[1]], [1]),
        "theta": fc.Theta(0.5),
        "newmark": fc.Newmark(),
        "failure": fc.SolveError(""),
        "inf_sup": fc.inf_sup_constant(*[u * v * fc.dx] * 3),
        "linear_operator": fc.operator(fc.lhs(F)),
    }


def test_every_call_that_was_promised_still_binds():
    """Lines may be added to the file. None that a release had may change."""
    assert broken_promises("interface.txt", public_objects()) == []


def test_every_public_name_is_promised():
    assert set(fc.__all__) <= {name for name, _ in promised("interface.txt")}


@pytest.mark.parametrize(
    ("new", "is_compatible"),
    [
        ("a, b=1, *, c=2", True),
        ("a, b=1, d=0, *, c=2, e=None", True),
        ("a=0, b=1, c=2, **options", True),
        ("a, d=0, b=1, *, c=2", False),
        ("a, b=1, *, c=2, d", False),
        ("a, *, b=1, c=2", False),
        ("a, b=1, *, c=3", False),
        ("a, b, *, c=2", False),
        ("first, b=1, *, c=2", False),
        ("a, /, b=1, *, c=2", False),
        ("a, b=1", False),
    ],
)
def test_what_counts_as_a_break(new, is_compatible):
    assert (not breaks(signature_from("a, b=1, *, c=2"), signature_from(new))) == is_compatible


def example_namespace():
    """What the examples in docstrings may take for granted."""
    mesh = fc.unit_square(4)
    V = fc.FunctionSpace(mesh, "P", 1)
    names = {name: getattr(fc, name) for name in fc.__all__}
    return names | {
        "fc": fc,
        "sp": sp,
        "np": np,
        "Path": Path,
        "x": x,
        "y": y,
        "t": t,
        "mesh": mesh,
        "V": V,
        "u": fc.TrialFunction(V),
        "v": fc.TestFunction(V),
    }


@pytest.mark.parametrize("name", fc.__all__)
def test_every_public_name_has_an_example_that_works(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(fc, name).__doc__, example_namespace(), name, None, 0)
    assert any(re.search(rf"\b{name}\b", line.source) for line in example.examples) or name == "Form"
    assert example.examples and not doctest.DocTestRunner().run(example).failed


def test_a_field_of_format_1_still_loads():
    mesh = fc.Mesh([(0, 0), (2, 0), (2, 1), (0, 1), (3, 0), (3, 2)], [(0, 1, 2, 3), (2, 5, 4, 1)])
    W = fc.FunctionSpace(mesh, "RT", 3) * fc.FunctionSpace(mesh, "P", 4, (2,))
    flux, position = fc.load_field(HERE / "data" / "field_format_1.npz", W).split()
    assert fc.error_norm(flux, [y, -x]) + fc.error_norm(position, [x**4, y]) < 1e-11


def test_a_field_of_format_2_still_loads():
    V = fc.FunctionSpace(fc.unit_square(2), "P", 3, on=fc.dx(x < 0.5))
    assert fc.error_norm(fc.load_field(HERE / "data" / "field_format_2.npz", V), x**3 + 2j * y) < 1e-14


@pytest.mark.parametrize("name", ["spelled", "live"])
@pytest.mark.parametrize("version", [1, 2])
def test_generated_tests_of_each_format_still_run(name, version):
    runpy.run_path(str(HERE / "data" / f"{name}_format_{version}.py"))[f"test_{name}_format_{version}"]()
