"""A condition takes the facets along its walls, curved ones too, and none that merely joins two of them."""

import numpy as np
import pytest
import sympy as sp
from sympy.abc import x, y, z

import formc as fc
from formc import dS, ds

r = sp.sqrt(x**2 + y**2)


def size(measure, where, mesh):
    return fc.assemble(1 * measure(where, domain=mesh))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("shear", [0, 3])
@pytest.mark.parametrize(
    "walls",
    [
        sp.Eq(abs(y - 0.5), 0.5),
        sp.Eq(y * (1 - y), 0),
        sp.Eq(y**2, y),
        sp.Eq(sp.sin(sp.pi * y), 0),
        sp.Eq(sp.sin(2 * sp.pi * y), 0),
        sp.Eq(sp.Min(y, 1 - y), 0),
        abs(y - 0.5) > 0.49,
        (y - 0.5) ** 2 >= 0.25,
    ],
    ids=str,
)
@pytest.mark.slow
def test_two_straight_walls(walls, shear, cell):
    channel = fc.unit_square((4, 1), cell)
    channel = channel.moved(channel.points @ [[1, 0], [shear, 1]])
    assert size(ds, walls, channel) == pytest.approx(2)
    assert size(ds, ~walls, channel) == pytest.approx(2 * np.hypot(1, shear))
    assert len(fc.DirichletBC(fc.FunctionSpace(channel, "P", 2), 0, walls).dofs) == 18


def test_two_plates_and_two_interfaces():
    assert size(ds, sp.Eq(abs(z - 0.5), 0.5), fc.unit_cube((2, 2, 1))) == pytest.approx(2)
    assert size(dS, sp.Eq(abs(y - 0.5), sp.Rational(1, 6)), fc.unit_square(3)) == pytest.approx(2)
    square = sp.Eq(sp.Max(abs(x - 0.5), abs(y - 0.5)), 0.25)
    assert size(dS, square, fc.unit_square(4)) == pytest.approx(2)
    assert size(dS, sp.Eq((x - 0.5) * (y - 0.5), 0), fc.unit_square(4)) == pytest.approx(2)


@pytest.mark.parametrize("count", [1, 2, 16])
def test_chords_of_two_arcs(count):
    """A quarter of an annulus, one cell thick."""
    grid = fc.rectangle((1, 0), (2, np.pi / 2), (1, count), "quadrilateral")
    radius, angle = grid.points.T
    ring = grid.moved(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]))
    arc = 2 * count * np.sin(np.pi / 4 / count)
    for where, expected in [
        (sp.Eq(x**2 + y**2, 1), arc),
        (sp.Eq((r - 2) ** 2, 0), 2 * arc),
        (r > 1.99, 2 * arc),
        (sp.Eq((r - 1) * (r - 2), 0), 3 * arc),
        *[(sp.Eq(abs(r - 1.5), 0.5), 3 * arc)] * (count > 1),
    ]:
        assert size(ds, where, ring) == pytest.approx(expected), where


def test_a_doubtful_facet_is_an_error():
    """Its ends are on two walls that meet at a blunt angle, or on one wall that is slightly curved."""
    mesh = fc.Mesh([(-1, 0.2), (1, 0.2), (0, 2)], [(0, 1, 2)])
    with pytest.raises(fc.MeshError, match="one curved wall or two"):
        size(ds, sp.Eq(y, abs(x) / 5), mesh)
