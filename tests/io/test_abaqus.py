"""Abaqus files."""

import pytest
from sympy.abc import x, y

import formc as fc
from formc import ds, dx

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
    mesh = fc.read_mesh(path)
    assert {name: members.tolist() for name, members in mesh.cell_tags.items()} == {
        "Wide": [1],
        "square": [0, 2],
        "all": [0, 1, 2],
        "first": [0],
    }
    assert fc.assemble(y * ds("far", domain=mesh)) == pytest.approx(0.5)


SQUARE = """*Node
1, 0, 0
2, 1.D0
3, 1, 1,
4, 0, 1
*Element, type=CPE4RH, elset=plate
1, 1, 2,
3, 4
*Nset, nset=held
1, 4
*Surface, name=lid
plate, S3
"""
PART = f"*Part, name=tile\n{SQUARE}*End Part\n"


def read(folder, text):
    (folder / "model.inp").write_text(text)
    return fc.read_mesh(folder / "model.inp")


def moments(mesh, measure=dx):
    return [fc.assemble(f * measure(domain=mesh)) for f in (1, x, y)]


def test_short_and_continued_lines_and_surfaces(tmp_path):
    mesh = read(tmp_path, SQUARE)
    assert moments(mesh) == pytest.approx([1, 0.5, 0.5])
    assert moments(mesh, ds("lid")) == pytest.approx([1, 0.5, 1])
    assert moments(mesh, ds("held")) == pytest.approx([1, 0, 0.5])


def test_instances_are_moved_and_then_turned(tmp_path):
    mesh = read(
        tmp_path,
        PART + "*Assembly, name=all\n*Instance, name=a, part=tile\n*End Instance\n"
        "*Instance, name=b, part=tile\n3, 0, 0\n0, 0, 0, 0, 0, 1, 90\n*End Instance\n"
        "*Nset, nset=held, instance=b\n2, 3\n*End Assembly\n",
    )
    assert moments(mesh, dx("a.plate")) == pytest.approx([1, 0.5, 0.5])
    assert moments(mesh, dx("b.plate")) == pytest.approx([1, -0.5, 3.5])
    assert moments(mesh, ds("b.held")) == pytest.approx([1, -0.5, 3])
    assert moments(mesh, ds("held")) == pytest.approx([1, -0.5, 4])


@pytest.mark.parametrize(
    ("nodes", "expected"),
    [
        ("*Node, system=C\n1, 0\n2, 2, 0\n3, 2, 90\n", [2, 4 / 3, 4 / 3]),
        ("*System\n5, 0, 0\n*Node\n1, 0\n2, 2\n3, 0, 1\n", [1, 5 + 2 / 3, 1 / 3]),
        ("*System\n0, 0, 0, 0, 1, 0\n*Node\n1, 0\n2, 2\n3, 0, 1\n", [1, -1 / 3, 2 / 3]),
    ],
)
def test_systems_of_coordinates(tmp_path, nodes, expected):
    assert moments(read(tmp_path, nodes + "*Element, type=DC2D3\n1, 1, 2, 3\n")) == pytest.approx(expected)


def test_included_files(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "nodes.txt").write_text("1, 0, 0\n2, 2, 0\n3, 0, 3\n")
    (tmp_path / "parts" / "cells.inp").write_text("*Element, type=CAX3\n1, 1, 2, 3\n")
    mesh = read(tmp_path, "*Node, input=parts/nodes.txt\n*INCLUDE, INPUT=parts\\cells.inp\n")
    assert moments(mesh) == pytest.approx([3, 2, 3])
    with pytest.raises(fc.MeshError, match="outside its folder"):
        read(tmp_path / "parts", "*Include, input=../model.inp\n")


def test_what_is_no_cell_is_passed_over(tmp_path):
    extras = (
        "*Node, nset=reference\n9, 5, 5\n*Element, type=MASS, elset=weight\n7, 3\n*Element, type=CONN2D2\n8, 9, 1\n"
    )
    mesh = read(tmp_path, SQUARE + extras)
    assert len(mesh.points) == 4 and mesh.points[mesh.point_tags["weight"]].tolist() == [[1, 1]]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("*Node\n1, 5, 5\n", "nodes have the number 1"),
        ("*Instance, name=a\n1, 0, 0\n", "does not end"),
        ("*Include, input=more.inp\n", "more.inp.* is missing"),
        ("*Include, input=model.inp\n", "circle"),
        ("*Elset, elset=a\n99\n", "element 99, which it does not hold"),
        ("*Elset, elset=a, generate\n11\n", "not a first number, a last and a step"),
        ("*Element, type=U7\n20, 1, 2\n", "TYPE=U7"),
        *((f"*{keyword}\n1, 5\n", rf"\*{keyword} is not supported") for keyword in ("NGEN", "ELGEN", "NMAP", "NCOPY")),
    ],
)
def test_refusals_name_their_cause(tmp_path, extra, message):
    with pytest.raises(fc.MeshError, match=message):
        read(tmp_path, ABAQUS + extra)
