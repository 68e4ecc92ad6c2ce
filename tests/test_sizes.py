"""What is too large to work is refused before any work is done, with its size and the limit."""

import subprocess
import sys

import pytest
from sympy.abc import t, x

import formc as fc
from formc import dx, limits

square, cube = fc.unit_square(1), fc.unit_cube(1, "hexahedron")
V = fc.FunctionSpace(square, "P", 1)
u, v = fc.TrialFunction(V), fc.TestFunction(V)
decay = (u.diff(t) + u) * v * dx
TOO_LARGE = {
    r"6e\+15 cells, and the limit is 1.1e\+12": lambda: fc.unit_cube(10**5),
    "over 1e308 cells": lambda: fc.unit_interval(10**400),
    "125,751 dofs on each triangle, and the limit is 30,000": lambda: fc.FunctionSpace(square, "P", 500),
    "dofs on each hexahedron": lambda: fc.FunctionSpace(cube, "N1curl", 30),
    "degree 1,000,000, and the limit is 50,000": lambda: fc.assemble(v * dx(degree=10**6)),
    "degree 1,000,001": lambda: fc.assemble(x**1000000 * v * dx),
    "points on each hexahedron, and the limit is 100,000,000": lambda: fc.assemble(1 * dx(cube, degree=2000)),
    "over 1e308 steps": lambda: fc.evolve(decay, 1, dt=1e-320, t_end=1),
    r"1e\+20 steps, and the limit is 9.01e\+15": lambda: fc.evolve(decay, 1, dt=1e-20, t_end=1),
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_too_large(message):
    with pytest.raises(fc.FormcError, match=message):
        TOO_LARGE[message]()


def test_a_mesh_beyond_the_memory(monkeypatch):
    monkeypatch.setattr(limits, "physical_memory", lambda: 48_000)
    mesh = fc.unit_square(20)
    for make in (mesh.refine, lambda: fc.unit_square(40)):
        with pytest.raises(fc.MeshError, match="3,200 cells, and the limit is 1,000. More do not fit"):
            make()


def test_what_is_large_but_works():
    high = fc.FunctionSpace(fc.unit_interval(1), "P", 200)
    assert fc.assemble(fc.interpolate(x**3, high) * dx(degree=1000)) == pytest.approx(0.25)
    assert next(fc.evolve(decay, 1, dt=1e-3, t_end=1e99))[0] == 0


DEEP = """
import math, sympy as sp, formc as fc
a, area = sp.Symbol("a"), fc.dx(domain=fc.unit_interval(1))
e, value = a, 0.5
for _ in range(240):
    e, value = sp.Add(sp.sin(e, evaluate=False), 1, evaluate=False), math.sin(value) + 1
assert math.isclose(fc.assemble(e * area, {a: 0.5}), value)
for _ in range(5000):
    e = sp.Basic.__new__(sp.sin, e)
try:
    e * area
except fc.FormError as error:
    print(error)
"""


def test_deep_nesting():
    """In a process of its own, since it raises the recursion limit."""
    result = subprocess.run([sys.executable, "-c", DEEP], capture_output=True, text=True)
    assert "nested 5,481 levels deep, and the limit is 500" in result.stdout, result.stderr[-500:]
