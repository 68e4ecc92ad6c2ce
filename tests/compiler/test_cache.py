"""The code cache."""

import os
import stat
import subprocess
import sys

import pytest
import sympy as sp
from sympy.abc import x, y

import formc as fc
from formc import dx
from formc.compiler import cache, signature

SCRIPT = """
import hashlib, sympy as sp, formc as fc
from sympy.abc import x, y
from formc import *
{before}
mesh = fc.unit_square(2)
W = FunctionSpace(mesh, "P", 2, (2,)) * FunctionSpace(mesh, "RT", 1)
(u, s), (v, t), w, n = TrialFunctions(W), TestFunctions(W), interpolate([1, x], W.sub(0)), FacetNormal(mesh)
a = (supg_tau(w, sp.Symbol("k"), W.sub(0)) * inner(grad(u), grad(v)) + dot(u, v)) * dx
a += sp.Max(x, y, w[0]) * div(s) * div(t) * dx + dot(jump(s), jump(t)) * dS
ones = interpolate(([1, 1], [0, 0]), W).values
print(hashlib.sha256(compile_form(a).source.encode()).hexdigest(), round(ones @ assemble(a, {{"k": 1}}) @ ones, 9))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FORMC_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "kernels"


def start(before="", **environment):
    command = [sys.executable, "-c", SCRIPT.format(before=before)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | environment)


def mass(n=2, degree=1, factor=1):
    V = fc.FunctionSpace(fc.unit_square(n), "P", degree)
    return factor * fc.TrialFunction(V) * fc.TestFunction(V) * dx


def test_values_and_meshes_compile_once(folder):
    k, f = sp.Symbol("k"), sp.Function("f")(x, y)
    for value in range(1, 101):
        assert fc.assemble(mass(1 + value % 3, factor=k * f), {k: value, f: 1 / value}).sum() == pytest.approx(1)
    assert len(list(folder.iterdir())) == 1


def test_the_key_holds_what_the_code_depends_on(folder, monkeypatch):
    forms = [mass(), mass(degree=2), mass(factor=0.1), mass(factor=0.1 + 2e-17), mass(factor=x), mass(factor=y)]
    forms += [forms[0].integrals[0].integrand * measure for measure in (dx(degree=1), dx(rule="vertex"), fc.ds)]
    paths = {fc.compile_form(form).path for form in forms}
    monkeypatch.setattr(signature, "toolchain", lambda: "other versions or templates")
    assert len(paths | {fc.compile_form(mass()).path}) == len(forms) + 1


@pytest.mark.slow
def test_eight_processes_at_once_write_the_same_bytes(folder, tmp_path):
    processes = [start(PYTHONHASHSEED=str(seed)) for seed in range(8)]
    unrelated = "Field(FunctionSpace(unit_cube(1), 'P', 1)); sp.Dummy()"
    processes.append(start(unrelated, FORMC_CACHE_DIR=str(tmp_path / "other"), PYTHONHASHSEED="9"))
    (output,) = {process.communicate()[0] for process in processes}
    assert output.endswith(" 2.0\n") and not list(folder.glob("*.tmp"))
    assert sorted(p.name for p in folder.iterdir()) == sorted(
        p.name for p in (tmp_path / "other" / "kernels").iterdir()
    )


def test_a_kill_in_mid_write(folder):
    killed = start("import os, pathlib; pathlib.Path.replace = lambda *_: os._exit(9)")
    assert not killed.communicate()[0] and [path.suffix for path in folder.iterdir()] == [".tmp"]
    assert start().communicate()[0].endswith(" 2.0\n")


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[: len(text) // 2],
        lambda text: b"",
        lambda text: text.replace(b"np.abs", b"2 * np.abs"),
        lambda text: b"\xff" + text,
    ],
)
def test_a_damaged_entry_is_rebuilt(folder, damage):
    path = fc.compile_form(mass()).path
    whole = path.read_bytes()
    path.write_bytes(damage(whole))
    cache._memory.clear()
    assert fc.assemble(mass()).sum() == pytest.approx(1) and path.read_bytes() == whole


def test_a_stored_entry_is_not_generated_again(folder, monkeypatch):
    fc.compile_form(mass())
    cache._memory.clear()
    monkeypatch.setattr("formc.compiler.driver.emit", None)
    assert fc.assemble(mass()).sum() == pytest.approx(1)


def test_it_works_from_memory_without_a_folder(folder):
    folder.parent.write_text("a file is in the way")
    assert fc.compile_form(mass()).path is None and fc.assemble(mass()).sum() == pytest.approx(1)


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="POSIX permissions")
def test_only_its_owner_can_write(folder):
    before = os.umask(0)
    try:
        path = fc.compile_form(mass()).path
    finally:
        os.umask(before)
    assert [stat.S_IMODE(p.stat().st_mode) for p in (path, folder, folder.parent)] == [0o600, 0o700, 0o700]
    path.write_text(cache._sealed("raise SystemExit\n", path.stem.removeprefix("formc_")))
    path.chmod(0o666)
    cache._memory.clear()
    assert fc.assemble(mass()).sum() == pytest.approx(1)
