"""Abaqus files."""

import pytest
from sympy.abc import y

import formc as fc
from formc import ds

ABAQUS = """*Node
1, 0, 0
2, 1, 0
3, 1, 1
*Node, nset=far
4, 0, 1
5, 3, 0
*Element, type=CPS3
11, 1, 2, 3
*Element, type=CPS3, elset=Wide
** a comment
13, 2, 5, 3
*Element, type=CPS3
12, 1, 3, 4
*Elset, elset=square, generate
11, 11
*Elset, elset=SQUARE
12,
*Elset, elset=all
square, wide
*Nset, nset=far
1
"""


def test_abaqus_sets_land_on_their_cells(tmp_path):
    (path := tmp_path / "sets.inp").write_text(ABAQUS + "*Elset, elset=first\n11\n")
    read = fc.read_mesh(path)
    assert {name: members.tolist() for name, members in read.cell_tags.items()} == {
        "Wide": [1],
        "square": [0, 2],
        "all": [0, 1, 2],
        "first": [0],
    }
    assert fc.assemble(y * ds("far", domain=read)) == pytest.approx(0.5)
    for extra, message in [
        ("*Node\n1, 5, 5\n", "one number"),
        ("*Instance, name=a\n1, 0, 0\n", "moved parts"),
        ("*Include, input=more.inp\n", "includes other files"),
        ("*Elset, elset=a, generate\n11, 99999999999\n", "does not hold"),
        ("*Elset, elset=a, generate\n11\n", "damaged"),
    ]:
        path.write_text(ABAQUS + extra)
        with pytest.raises(fc.MeshError, match=message):
            fc.read_mesh(path)
