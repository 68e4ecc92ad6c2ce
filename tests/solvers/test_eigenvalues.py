"""Eigenvalues and inf-sup constants."""

import numpy as np
import pytest
import sympy as sp
from sympy.abc import x, y

import formc as fc
from formc import div, dot, ds, dx, grad, inner


def pair(mesh, *element, **options):
    V = fc.FunctionSpace(mesh, *element, **options)
    return V, fc.TrialFunction(V), fc.TestFunction(V)


def test_inf_sup_constants():
    def measured(n, velocity, pressure):
        mesh = fc.unit_square(n)
        (V, u, v), (_, p, q) = pair(mesh, *velocity, shape=2), pair(mesh, *pressure)
        return fc.inf_sup_constant(p * div(v) * dx, inner(grad(u), grad(v)) * dx, p * q * dx, fc.DirichletBC(V, 0))

    for velocity in (("P", 2), ("P+B", 1), ("iso", 1)):
        coarse, fine = (measured(n, velocity, ("P", 1)) for n in (4, 12))
        assert coarse.spurious_modes == fine.spurious_modes == 0 and 0.9 * coarse.constant < fine.constant < 1
    # With 2 n^2 pressures and 2 (n - 1)^2 velocities, counting alone gives this many.
    assert measured(6, ("P", 1), ("DG", 0)).spurious_modes == 4 * 6 - 3
    coarse, fine = (measured(n, ("P", 1), ("P", 1)) for n in (6, 18))
    assert fine.spurious_modes > 0 and fine.constant < 0.5 * coarse.constant


@pytest.mark.parametrize("n", [3, 12])
def test_eigenvalues_of_the_square(n):
    V, u, v = pair(fc.rectangle((0, 0), (np.pi, np.pi), n, "quadrilateral"), "Q", 4)
    a, m = dot(grad(u), grad(v)) * dx, u * v * dx
    values, modes = fc.eigenpairs(a, m, fc.DirichletBC(V, 0), 6)
    assert values == pytest.approx([2, 5, 5, 8, 10, 10], rel=1e-3)
    assert fc.error_norm(modes[0], 2 / sp.pi * sp.sin(x) * sp.sin(y)) < 1e-3
    assert abs(fc.assemble(modes[1] * modes[2] * dx)) < 1e-9
    assert fc.eigenpairs(a, m, k=4)[0] == pytest.approx([0, 1, 1, 2], abs=1e-5)
    assert fc.eigenpairs(a + 2 * u.diff(x) * v * dx, m, fc.DirichletBC(V, 0), 1)[0] == pytest.approx([3], rel=1e-4)
    assert fc.eigenpairs(a, u * v * ds("top"), fc.DirichletBC(V, 0, ["left", "right"]), 1)[0] == pytest.approx(
        [np.tanh(np.pi)], rel=1e-4
    )


def test_eigenvalues_with_an_indefinite_mass():
    W = fc.FunctionSpace(fc.unit_interval(150), "P", 1, shape=(2,))
    s, r = fc.TrialFunction(W), fc.TestFunction(W)
    m = dot(sp.Matrix([[1, 3], [3, 1]]) * s, r) * dx  # Its weights are 4 and -2.
    values, _ = fc.eigenpairs(inner(grad(s), grad(r)) * dx, m, [fc.DirichletBC(W, 0)], k=2)
    assert values == pytest.approx([-(np.pi**2) / 2, np.pi**2 / 4], rel=1e-3)
