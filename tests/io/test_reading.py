"""Reading mesh files."""

import codecs
import contextlib
from pathlib import Path

import meshio
import numpy as np
import pytest
from sympy.abc import x, y, z

import formc as fc
from formc import dS, ds, dx

DATA = Path(__file__).parents[1] / "data"
STRIPS = sorted(path.name for path in DATA.glob("strip*.msh"))


def integral(mesh, measure, integrand=1 + x + y):
    return fc.assemble(integrand * measure(domain=mesh))


def is_the_strip(mesh):
    assert (mesh.dim, len(mesh.points), mesh.num_cells) == (2, 21, 28)
    assert set(mesh.cell_tags) == {"left half", "all"} and set(mesh.facet_tags) == {"entrée", "walls", "joint", 9}
    measures = [dx, dx("all"), dx("left half"), dx(1), ds("entrée"), ds(1), ds("walls"), dS("joint"), ds(9)]
    assert [integral(mesh, measure) for measure in measures] == pytest.approx([5, 5, 2, 2, 1.5, 1.5, 5.5, 2.5, 3.5])


@pytest.mark.parametrize("name", STRIPS)
def test_every_gmsh_format_gives_the_same_mesh(name):
    is_the_strip(fc.read_mesh(DATA / name))
    is_the_strip(fc.read_mesh(DATA / name).moved(fc.read_mesh(DATA / name).points))


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: text.replace(b"\n", b"\r"),
        lambda text: codecs.BOM_UTF8 + text.rstrip(),
        lambda text: text.decode().encode("utf-16"),
        lambda text: text.replace(b"\n", b" \n\n"),
        lambda text: text.replace("é".encode(), "e\u0301".encode()),
        lambda text: text + b"$NodeData\n1\n$EndNodeData\n",
    ],
)
@pytest.mark.parametrize("name", ["strip_2.2.msh", "strip_4.1.msh"])
def test_files_as_editors_save_them(tmp_path, name, change):
    (tmp_path / "mesh.MSH").write_bytes(change((DATA / name).read_bytes()))
    is_the_strip(fc.read_mesh(str(tmp_path / "mesh.MSH")))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(("name", "tag"), [("strip.inp", "entrée"), ("strip.mesh", 1)])
def test_other_text_formats_as_editors_save_them(tmp_path, name, tag, encoding):
    (tmp_path / name).write_text((DATA / name).read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    assert integral(fc.read_mesh(tmp_path / name), ds(tag)) == pytest.approx(1.5)


@pytest.mark.parametrize("name", ["tetra10", "hexahedron20", "hexahedron27"])
def test_second_order_node_orders(name):
    mesh = fc.read_mesh(DATA / f"{name}.msh")
    assert integral(mesh, dx, x * y**2 * z**3) == pytest.approx(27) and integral(
        mesh, ds("lid"), x * z
    ) == pytest.approx(3)


def test_other_formats_with_their_regions(tmp_path):
    mesh = fc.read_mesh(DATA / "strip.inp")
    assert [integral(mesh, measure) for measure in (dx, dx("left_half"), ds("walls"), dS("joint"))] == pytest.approx(
        [5, 2, 5.5, 2.5]
    )
    mesh = fc.read_mesh(DATA / "strip.mesh")
    assert [integral(mesh, measure) for measure in (dx, dx(1), ds(9))] == pytest.approx([5, 2, 3.5])
    is_the_strip(fc.read_mesh(meshio.read(DATA / "strip_2.2.msh")))

    points, cells = (
        [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]],
        [("triangle", [[0, 1, 2], [1, 3, 2]]), ("line", [[0, 1]])],
    )
    meshio.write(tmp_path / "numbers.vtu", meshio.Mesh(points, cells, cell_data={"material": [[4, 5], [7]]}))
    meshio.write(tmp_path / "sets.vtu", meshio.Mesh(points, cells, cell_sets={"far": [[1], []], "floor": [[], [0]]}))
    for name, far, floor in (("numbers.vtu", 5, 7), ("sets.vtu", "far", "floor")):
        mesh = fc.read_mesh(tmp_path / name)
        assert [integral(mesh, dx(far)), integral(mesh, ds(floor))] == pytest.approx([7 / 6, 1.5])
    mesh = fc.read_mesh(meshio.Mesh(points, cells[:1], point_sets={"lid": [2, 3]}))
    assert integral(mesh, ds("lid")) == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("absent.msh", None, "No such file|cannot find"),
        ("empty.msh", b"\n", "empty"),
        ("notes.msh", b"hello", "not a Gmsh mesh"),
        ("part.geo", b"Point(1) = {0, 0, 0};", "mesh it with Gmsh"),
        ("notes.vtu", b"<html></html>", "not in the vtu format"),
        ("notes.inp", b"hello", "no cells|not in the abaqus"),
        ("old.msh", b"$MeshFormat\n4 0 8\n$EndMeshFormat\n", "format 4.1 or 2.2"),
        ("bare.msh", b"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n", "no nodes"),
        (
            "huge.msh",
            b"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n999999999999\n1 0 0 0\n$EndNodes\n",
            "claims more",
        ),
        ("huge.msh", b"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n999999999999 1 1 1\n$EndNodes\n", "claims more"),
        ("huge.mesh", b"MeshVersionFormatted 2\nDimension 2\nVertices\n999999999999\n0 0 1\nEnd\n", "truncated"),
    ],
)
def test_bad_files(tmp_path, capfd, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(fc.MeshError, match=f"{name}.*({message})"):
        fc.read_mesh(tmp_path / name)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("elements", "message"),
    [
        (["2 0 1 2 3", "9 0 1 5 6 2 4 3"], "mixes triangle cells of 3 and of 6 nodes"),
        (["3 0 1 2 3 4"], "tangled"),
        (["2 0 1 2 9"], "node 9"),
        (["2 0 1 2 3", "1 1 7 5 6"], "group 7 are no facets"),
        (["90 0 1 2 3 4 5 6"], "Prisms and pyramids need Mesh.ElementOrder 1 or 2"),
    ],
)
def test_no_cell_is_dropped_in_silence(tmp_path, elements, message):
    nodes = "".join(f"{k + 1} {p} 0\n" for k, p in enumerate(["0 0", "1 0", "0 1", "1 1", "2 0", "2 1"]))
    listed = "".join(f"{k + 1} {row}\n" for k, row in enumerate(elements))
    text = (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n6\n{nodes}$EndNodes\n$Elements\n{len(elements)}\n"
        f"{listed}$EndElements\n"
    )
    (tmp_path / "odd.msh").write_text(text)
    with pytest.raises(fc.MeshError, match=f"odd.msh.*{message}"):
        fc.read_mesh(tmp_path / "odd.msh")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [*STRIPS, "strip.mesh"])
@pytest.mark.slow
def test_damaged_files_raise_mesh_errors_only(tmp_path, capfd, name):
    content, path, rng = (DATA / name).read_bytes(), tmp_path / name, np.random.default_rng(0)
    for length in range(0, len(content) - 5, 23):
        path.write_bytes(content[:length])
        with pytest.raises(fc.MeshError, match=name):
            fc.read_mesh(path)
    for place in rng.integers(len(content), size=150):
        path.write_bytes(content[:place] + rng.choice([b"9", b"-", b" ", b"\xff", b"e"]) + content[place + 1 :])
        with contextlib.suppress(fc.MeshError):
            assert fc.read_mesh(path).dim == 2
    assert capfd.readouterr() == ("", "")
