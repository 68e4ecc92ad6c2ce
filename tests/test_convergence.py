"""Textbook rates, on meshes that are distorted, renumbered, and list their cells' vertices in any order."""

import pytest
from meshes import awkward
from studies import advection, darcy, diffusion, elasticity, maxwell, report, sipg, stokes

import formc as fc

SIZES = {"interval": (3, 4), "triangle": (2, 4), "quadrilateral": (2, 4), "tetrahedron": (2, 3), "hexahedron": (2, 3)}


def converges(builder, cell, rates, *arguments, size=None, **options):
    """`rates` are the textbook's, for each unknown in the order of the report."""
    result = report(builder, cell, *(size or SIZES[cell]), *arguments, **options)
    assert result.passed, f"\n{result}"
    assert [list(own.values()) for own in result.expected.values()] == rates
    assert not any(result.exact.values())


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("cell", SIZES)
@pytest.mark.slow
def test_lagrange(cell, degree):
    size = (2, 2) if degree > 2 and cell in ("tetrahedron", "hexahedron") else None
    converges(diffusion, cell, [[degree + 1, degree]], degree, size=size)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.slow
def test_curved_cells(cell):
    converges(diffusion, cell, [[3, 2]], 2, curved=True)


@pytest.mark.parametrize(
    ("family", "cell"),
    [
        ("CR", "triangle"),
        ("CR", "tetrahedron"),
        ("iso", "triangle"),
        ("iso", "quadrilateral"),
        ("P+B", "quadrilateral"),
    ],
)
def test_other_scalar_families(family, cell):
    converges(diffusion, cell, [[2, 1]], 1, family)


@pytest.mark.parametrize("method", [None, "SUPG", "GLS"])
@pytest.mark.parametrize(("cell", "curved"), [("interval", False), ("triangle", False), ("quadrilateral", True)])
@pytest.mark.slow
def test_advection(cell, curved, method):
    converges(advection, cell, [[3, 2]], 2, method, curved=curved)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_elasticity(cell):
    converges(elasticity, cell, [[3, 2]], size=(2, 4 if cell == "triangle" else 2))


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    ("family", "cell"), [("RT", cell) for cell in list(SIZES)[1:]] + [("BDM", "triangle"), ("BDM", "tetrahedron")]
)
@pytest.mark.slow
def test_darcy(family, cell, degree):
    size = (2, 2) if degree > 1 and cell in ("tetrahedron", "hexahedron") else None
    converges(darcy, cell, [[degree + (family == "BDM"), degree], [degree]], degree, family, size=size)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", list(SIZES)[1:])
@pytest.mark.slow
def test_maxwell(cell, degree):
    size = (2, 2) if degree > 1 and cell in ("tetrahedron", "hexahedron") else None
    converges(maxwell, cell, [[degree, degree]], degree, size=size)


PAIRS = {
    "Taylor-Hood": (("P", 2), ("P", 1), False, 2),
    "MINI": (("P+B", 1), ("P", 1), False, 1),
    "iso": (("iso", 1), ("P", 1), False, 1),
    "Crouzeix-Raviart": (("CR", 1), ("DG", 0), False, 1),
    "GLS": (("P", 1), ("P", 1), True, 1),
}


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
@pytest.mark.slow
def test_stokes(cell, pair):
    *arguments, k = PAIRS[pair]
    size = (4, 3) if (cell, pair) == ("tetrahedron", "Crouzeix-Raviart") else None  # It is slow to reach its rate.
    converges(stokes, cell, [[k + 1, k], [k]], *arguments, size=size)


@pytest.mark.parametrize(
    ("cell", "degree"), [("interval", 3), ("triangle", 2), ("quadrilateral", 2), ("tetrahedron", 1), ("hexahedron", 1)]
)
@pytest.mark.slow
def test_interior_penalty(cell, degree):
    converges(sipg, cell, [[degree + 1, degree]], degree, size=(3, 3) if degree == 1 else None)


def test_a_p1_residual_may_leave_out_the_laplacian():
    assert fc.manufacture(**advection(awkward("triangle", 4), 1, "SUPG", "no Laplacian")).run(3).passed
