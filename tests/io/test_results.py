"""Results: files for viewers, saved Fields and plots."""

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
from formc import dx

DATA = Path(__file__).parents[1] / "data"
STRIPS = sorted(path.name for path in DATA.glob("strip*.msh"))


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
        np.savez(tmp_path / "later.npz", **dict(archive) | {"header": json.dumps({"version": 99})})
    path.write_bytes(path.read_bytes()[:-30])
    for file, message in ((tmp_path / "later.npz", "newer formc"), (path, "damaged"), (DATA / "strip.inp", "damaged")):
        with pytest.raises(fc.FormcError, match=message):
            fc.load_field(file, space())


@pytest.mark.parametrize("cell", SHAPES)
@pytest.mark.slow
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


def test_a_damaged_saved_field_is_always_refused_or_whole(tmp_path):
    V = fc.FunctionSpace(fc.unit_square(2), "P", 1)
    fc.save_field(path := tmp_path / "w.npz", w := fc.interpolate(x, V))
    content, rng = path.read_bytes(), np.random.default_rng(0)
    for place in rng.integers(len(content), size=300):
        path.write_bytes(content[:place] + rng.bytes(1) + content[place + rng.choice([1, 1, 9999]) :])
        with contextlib.suppress(fc.FormcError):
            assert np.array_equal(fc.load_field(path, V).values, w.values)
