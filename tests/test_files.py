"""Mesh files in, and results out."""

import codecs
import contextlib
import json
from pathlib import Path
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
import sympy as sp
from meshes import SHAPES, awkward
from sympy.abc import t, x, y, z

import formc as fc
from formc import dS, ds, dx

DATA = Path(__file__).parent / "data"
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
        (["2 0 1 2 3", "3 0 2 5 6 4"], "mixes quad and triangle"),
        (["3 0 1 2 3 4"], "tangled"),
        (["2 0 1 2 9"], "node 9"),
        (["1 0 1 2", "1 0 2 4"], "curve in 2D"),
        (["2 0 1 2 3", "1 1 7 5 6"], "group 7 are no facets"),
        (["6 0 1 2 3 4 5 6"], "wedge cells are not supported"),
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


def signed_sizes(result):
    (block,) = result.cells
    corners = result.points[block.data]
    axes = {"line": [1], "triangle": [1, 2], "tetra": [1, 2, 3], "quad": [1, 3], "hexahedron": [1, 3, 4]}[block.type]
    return np.linalg.det((corners[:, axes] - corners[:, :1])[:, :, : len(axes)])


@pytest.mark.parametrize("cell", SHAPES)
def test_vtu_holds_the_values_of_every_kind_of_field(tmp_path, cell):
    mesh = awkward(cell, 2)
    dim, position = mesh.dim, sp.Matrix([x, y, z][: mesh.dim])
    W = fc.FunctionSpace(mesh, "P", 3) * fc.FunctionSpace(mesh, *(("RT", 3) if dim > 1 else ("DG", 1)))
    mixed, cells = fc.interpolate((x**3, position), W, name="w"), fc.Field(fc.FunctionSpace(mesh, "DG", 0), "number")
    cells.values = np.arange(mesh.num_cells)
    fc.write(tmp_path / "out.vtu", mixed, cells, {"gradient": fc.grad(mixed.split()[1])})
    result = meshio.read(tmp_path / "out.vtu")
    assert result.point_data["w0"] == pytest.approx(result.points[:, 0] ** 3, abs=1e-12)
    assert result.point_data["w1"].ravel() == pytest.approx(result.points[:, : 3 if dim > 1 else 1].ravel(), abs=1e-12)
    assert result.point_data["gradient"].reshape(len(result.points), -1).sum(axis=1) == pytest.approx(dim)
    assert result.cell_data["number"][0].tolist() == np.repeat(cells.values, 3**dim).tolist()
    assert signed_sizes(result).min() > 0
    if cell in ("interval", "triangle", "tetrahedron"):
        assert signed_sizes(result).sum() == pytest.approx(float(sp.factorial(dim)))


def test_continuous_fields_share_points_and_names_stay_text(tmp_path):
    mesh, name = fc.unit_square(2), 'a "b" <c> & é\n'
    w = fc.interpolate(x, fc.FunctionSpace(mesh, "P", 1), name=name)
    fc.write(tmp_path / "out.vtu", w, w.copy(), {"array0": 2 * w})
    result = meshio.read(tmp_path / "out.vtu")
    assert list(result.point_data) == [name, name + "_2", "array0"] and (result.points[:, :2] == mesh.points).all()


def test_a_file_appears_whole_or_not_at_all(tmp_path, monkeypatch):
    def fails_midway(path, _):
        Path(path).write_text("<VTK")
        raise OSError(28, "No space left on device")

    (tmp_path / "out.vtu").write_text("the earlier result")
    monkeypatch.setattr(meshio.vtu, "write", fails_midway)
    with pytest.raises(fc.FormcError, match="No space"):
        fc.write(tmp_path / "out.vtu", fc.unit_square(1))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["the earlier result"]


def test_time_series(tmp_path):
    V = fc.FunctionSpace(fc.unit_interval(2), "P", 1)

    def stored():
        steps = ElementTree.parse(tmp_path / "a&b.pvd").iter("DataSet")
        return {float(s.get("timestep")): meshio.read(tmp_path / s.get("file")).point_data["u"][0] for s in steps}

    fc.write(
        tmp_path / "a&b.pvd", fc.evolve((fc.TrialFunction(V).diff(t) - 2) * fc.TestFunction(V) * dx, 0, dt=0.5, t_end=1)
    )
    assert stored() == pytest.approx({0: 0, 0.5: 1, 1: 2})
    fc.write(tmp_path / "a&b.pvd", fc.interpolate(7, V, name="u"), time=0.25)
    assert stored() == pytest.approx({0: 0, 0.25: 7})


def test_saving_and_loading_a_field(tmp_path):
    mesh, path = awkward("quadrilateral", 3), tmp_path / "state"

    def space(mesh=mesh, degree=3, **options):
        return fc.FunctionSpace(mesh, "RT", 2) * fc.FunctionSpace(mesh, "DG", degree, **options)

    w = fc.Field(space(), "é")
    w.values = np.random.default_rng(0).standard_normal(w.space.num_dofs)
    fc.save_field(path, w)
    loaded = fc.load_field(path, space(awkward("quadrilateral", 3)))
    assert loaded.values.tobytes() == w.values.tobytes() and loaded.name == "é"
    for other in (
        space(variant="legendre"),
        space(degree=2),
        space(mesh.moved(2 * mesh.points)),
        space(awkward("quadrilateral", 3, seed=1)),
    ):
        with pytest.raises(fc.FormError, match="different"):
            fc.load_field(path, other)

    with np.load(path) as archive:
        np.savez(tmp_path / "later.npz", **dict(archive) | {"header": json.dumps({"version": 2})})
    path.write_bytes(path.read_bytes()[:-30])
    for file, message in ((tmp_path / "later.npz", "newer formc"), (path, "damaged"), (DATA / "strip.inp", "damaged")):
        with pytest.raises(fc.FormcError, match=message):
            fc.load_field(file, space())


@pytest.mark.parametrize("cell", SHAPES)
def test_plots(cell):
    mesh = awkward(cell, 2, curved=True).tag_cells("$half", x < 0.5)
    W = fc.FunctionSpace(mesh, "P", 2, (mesh.dim,)) * fc.FunctionSpace(mesh, "DG", 0) * fc.FunctionSpace(mesh, "P", 2)
    ax = fc.plot(mesh)
    assert len(ax.get_legend().get_texts()) == 1 + 2 * mesh.dim
    *_, last = fc.plot(fc.interpolate(([x] * mesh.dim, 1, 5 + x), W))
    values = last.lines[0].get_ydata() if mesh.dim == 1 else last.collections[0].get_array()
    assert (values.min(), values.max()) == pytest.approx((5, 6))
    for figure in (ax.figure, last.figure):
        figure.canvas.draw()
    plt.close("all")
