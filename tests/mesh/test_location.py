"""Finding the cell that holds a point."""

import numpy as np
import pytest
from meshes import disc
from sympy.abc import x, y

import formc as fc


def test_points_as_far_from_several_cells_are_found():
    points = np.stack(np.meshgrid(*[np.arange(17) / 16] * 3), axis=-1).reshape(-1, 3)
    w = fc.interpolate(x + 2 * y, fc.FunctionSpace(fc.unit_cube(2), "P", 1))
    assert np.allclose(fc.evaluate(w, points), points @ [1, 2, 0])


def test_a_point_on_the_true_circle():
    field = fc.interpolate(x, fc.FunctionSpace(disc("triangle", 2), "P", 2))
    angles = np.linspace(0, 6, 50)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    with pytest.raises(fc.MeshError, match="tolerance"):
        fc.evaluate(field, points)
    assert fc.evaluate(field, points, tolerance=0.01) == pytest.approx(points[:, 0])
