"""Files with several types of cell, with surfaces, and with curved cells of a high order."""

from pathlib import Path

import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
import sympy as sp
from meshes import OTHERS, awkward, sphere
from sympy.abc import x, y, z

import formc as fc
from formc import dS, ds, dx

DATA = Path(__file__).parents[1] / "data"
ORDERS = {"triangle": 6, "quadrilateral": 5, "tetrahedron": 5, "hexahedron": 4}


def integral(mesh, measure, integrand):
    return fc.assemble(integrand * measure(domain=mesh))


def back(mesh, folder, *fields):
    fc.write(folder / "mesh.vtu", mesh, *fields)
    return fc.read_mesh(folder / "mesh.vtu")


@pytest.mark.parametrize("cell", ORDERS)
@pytest.mark.slow
def test_every_node_of_a_curved_cell_is_in_its_place(tmp_path, cell):
    mesh, order = fc.read_mesh(DATA / f"curved_{cell}.msh"), ORDERS[cell]
    for own in (mesh, back(mesh, tmp_path), fc.read_mesh(meshio.read(DATA / f"curved_{cell}.msh"))):
        V = fc.FunctionSpace(own, "P", 1)  # On the straight cells that were bent, this function is linear.
        assert fc.error_norm(fc.interpolate(x - y**order / 2, V), x - y**order / 2) < 1e-10
        assert integral(own, dx, x) == pytest.approx(1 / 2 + 1 / (2 * order + 2))


def test_the_older_order_of_vtks_hexahedra(tmp_path):
    mesh = fc.read_mesh(DATA / "curved_hexahedron.msh")
    edges = np.arange(8, 8 + 12 * 3).reshape(12, 3)[[*range(10), 11, 10]].ravel()
    cells = mesh.cells[:, [*range(8), *edges, *range(44, 125)]]
    meshio.write(tmp_path / "old.vtu", meshio.Mesh(mesh.points, [("VTK_LAGRANGE_HEXAHEDRON", cells)]))
    assert integral(fc.read_mesh(tmp_path / "old.vtu"), dx, x) == pytest.approx(0.6)


@pytest.mark.parametrize("name", ["tower_1.msh", "tower_2.msh", "tower_2_incomplete.msh"])
def test_all_four_solids_from_gmsh(tmp_path, name):
    mesh = fc.read_mesh(DATA / name)
    assert set(mesh.cells) == {"tetrahedron", "hexahedron", "prism", "pyramid"}
    for own in (mesh, mesh.refine(), back(mesh, tmp_path)):
        found = [integral(own, measure, x**2 * y + z) for measure in (dx("layer"), dx("bulk"), ds("floor"))]
        assert found == pytest.approx([7 / 3, 13 / 3, 4 / 3]) and integral(own, ds, 1) == pytest.approx(16)


def test_abaqus_faces_of_wedges_and_pyramids(tmp_path):
    nodes = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 1], [0.5, -1, 0.5]]
    text = "*Node\n" + "".join(f"{k}, {a}, {b}, {c}\n" for k, (a, b, c) in enumerate(nodes, 1))
    text += "*Element, type=C3D6\n1, 1, 2, 3, 4, 5, 6\n*Element, type=C3D5\n2, 1, 2, 5, 4, 7\n*Surface, name=free\n2,\n"
    faces = {"top": "1, S2", "joint": "1, S3", "slope": "1, S4", "under": "2, S2"}
    (tmp_path / "a.inp").write_text(text + "".join(f"*Surface, name={name}\n{face}\n" for name, face in faces.items()))
    mesh = fc.read_mesh(tmp_path / "a.inp")
    found = [integral(mesh, measure, z) for measure in (ds("top"), dS("joint"), ds("slope"), ds("under"), ds("free"))]
    assert found == pytest.approx([0.5, 0.5, 0.5**0.5, 5**0.5 / 24, 5**0.5 / 2])


@pytest.mark.parametrize("cell", OTHERS)
def test_fields_are_written_saved_and_plotted(tmp_path, cell):
    mesh = awkward(cell, 2).tag_cells("few", np.arange(3))
    w, h = (
        fc.interpolate(x * y, fc.FunctionSpace(mesh, "P", 3), name="w"),
        fc.Field(fc.FunctionSpace(mesh, "DG", 0), "k"),
    )
    h.values[:3] = 1
    pieces, written = back(mesh, tmp_path, w, h), meshio.read(tmp_path / "mesh.vtu")
    assert np.allclose(written.point_data["w"], written.points[:, 0] * written.points[:, 1])
    assert np.array_equal(*(np.concatenate(written.cell_data[name]) for name in ("k", "few")))
    assert [integral(pieces, measure, y) for measure in (dx, ds("left"))] == pytest.approx([0.5, 0.5])
    fc.save_field(tmp_path / "w.npz", w)
    assert np.array_equal(fc.load_field(tmp_path / "w.npz", w.space).values, w.values)
    assert fc.plot(w).collections[0].get_array().max() > 0.6 and fc.plot(mesh).get_legend()
    plt.close("all")


@pytest.mark.parametrize("degree", [1, 3])
def test_a_surface_comes_back_facing_the_same_way(tmp_path, degree):
    mesh = sphere("mixed", 1, degree).tag_facets("equator", sp.Eq(z, 0))
    w = fc.interpolate(z, fc.FunctionSpace(mesh, "P", 1))
    for own in (back(mesh, tmp_path), back(mesh, tmp_path, w)):
        assert integral(own, dx, fc.CellNormal(own).dot([x, y, z])) > 8 and integral(own, dS("equator"), 1) > 6
    assert fc.plot(w).name == fc.plot(mesh).name == "3d"
    plt.close("all")
