"""Determinants, inverses and powers of matrices that hold functions."""

import numpy as np
import pytest
import sympy as sp

import formc as fc
from formc import grad
from formc.language.walks import nodes


def deformation(dim):
    """F = I + grad(w) for a linear w, and its value."""
    mesh, slope = (fc.unit_square, fc.unit_cube)[dim - 2](1), np.random.default_rng(dim).uniform(-0.3, 0.3, (dim, dim))
    w = fc.Field(fc.FunctionSpace(mesh, "P", 1, dim))
    w.values = (mesh.points @ slope.T).ravel()
    return sp.eye(dim) + grad(w), np.eye(dim) + slope


@pytest.mark.parametrize("dim", [2, 3])
def test_they_agree_with_numpy_and_stay_short(dim):
    F, A = deformation(dim)
    C, B = F.T * F, A.T @ A
    for written, expected in [
        (F.inv(), np.linalg.inv(A)),
        (C**-1, np.linalg.inv(B)),
        (C**2, B @ B),
        (C**-2, np.linalg.inv(B @ B)),
        (sp.det(C), np.linalg.det(B)),
        (sp.Inverse(F), np.linalg.inv(A)),
        (F.adjugate(), np.linalg.det(A) * np.linalg.inv(A)),
        ((2 * F - sp.eye(dim)).T.inv(), np.linalg.inv(2 * A - np.eye(dim)).T),
    ]:
        assert fc.evaluate(written, [0.3] * dim) == pytest.approx(expected)
    assert len(list(nodes(C**-1))) < 100  # Multiplied out, det C alone has hundreds of terms.


def test_a_singular_matrix_has_no_inverse():
    b = deformation(3)[0][:, 0]
    with pytest.raises(ValueError, match="not invertible"):
        (sp.eye(3) - fc.outer(b, b) / fc.dot(b, b)).inv()


def test_they_are_equal_to_plain_matrices():
    F = deformation(2)[0]
    plain = sp.ImmutableMatrix(F.tolist())
    assert isinstance(F, sp.ImmutableMatrix) and {plain: 1}[F] == 1
