"""Exact element matrices."""

import numpy as np
import pytest
import sympy as sp
from sympy.abc import x, y

import formc as fc
from formc import dot, ds, dx, grad


def pair(mesh, *element, **options):
    V = fc.FunctionSpace(mesh, *element, **options)
    return fc.TrialFunction(V), fc.TestFunction(V)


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
@pytest.mark.slow
def test_element_matrix_is_what_one_cell_assembles(element):
    vertices = [(1, 0), (0, 2), (3, 3)]
    u, v = pair(fc.Mesh(vertices, [[0, 1, 2]]), *element)
    form = (x * fc.inner(grad(u), grad(v)) + fc.inner(u.diff(y), v)) * dx + fc.inner(u, v) * ds
    np.testing.assert_allclose(
        np.array(fc.element_matrix(form, vertices), dtype=float), fc.assemble(form).toarray(), atol=1e-11
    )
