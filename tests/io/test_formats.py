"""Medit, VTU, XDMF and Exodus, the formats of meshio, and files that `write` has saved."""

import contextlib
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import meshio
import numpy as np
import pytest
import samples
import sympy as sp
from meshes import SHAPES, awkward
from samples import CELLS, POINTS
from sympy.abc import x, y, z

import formc as fc
from formc import dS, ds, dx

DATA = Path(__file__).parents[1] / "data"
HALVES = (slice(0, 2), slice(2, 4))


def integral(mesh, measure, integrand=x):
    return fc.assemble(integrand * measure(domain=mesh))


def read(folder, name, content):
    (folder / name).write_bytes(content)
    return fc.read_mesh(folder / name)


def is_the_rectangle(mesh):
    assert (len(mesh.points), mesh.num_cells) == (6, 4)
    assert [integral(mesh, measure) for measure in (dx(3), dx(-4), ds)] == pytest.approx([0.5, 1.5, 6])


def test_medit_text_keeps_double_precision_and_needs_no_end(tmp_path):
    vertices = "".join(f"{500000.01 + a!r} {4100000.02 + b!r} 0\n" for a, b, _ in POINTS.tolist())
    triangles = "".join(f"{a} {b} {c} {n}\n" for (a, b, c), n in zip(CELLS + 1, samples.MATERIALS))
    text = f"MeshVersionFormatted 1\nDimension 2\n# map\nVertices 6\n{vertices}Corners 1 1\nTriangles\n4\n{triangles}"
    mesh = read(tmp_path, "map.mesh", text.encode())
    assert integral(mesh, dx(-4), x - 500000.01) == pytest.approx(1.5, rel=1e-8)


@pytest.mark.parametrize(("version", "order"), [(1, "<"), (2, ">"), (3, "<"), (4, "<")])
def test_binary_medit(tmp_path, version, order):
    is_the_rectangle(read(tmp_path, "a.meshb", samples.binary_medit(version, order)))


@pytest.mark.parametrize("form", ["ascii", "binary", "raw", "base64"])
@pytest.mark.parametrize(
    ("compressor", "order", "header"), [(None, "<", "u4"), ("ZLib", ">", "u8"), ("LZMA", "<", "u4")]
)
def test_every_encoding_of_vtu_with_two_pieces(tmp_path, form, compressor, order, header):
    is_the_rectangle(read(tmp_path, "a.vtu", samples.vtu(form, compressor, HALVES, order, header)))


def test_pvtu(tmp_path):
    for k, half in enumerate(HALVES):
        (tmp_path / f"{k}.vtu").write_bytes(samples.vtu(pieces=[half]))
    index = '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>{}</PUnstructuredGrid></VTKFile>'
    is_the_rectangle(read(tmp_path, "a.pvtu", index.format('<Piece Source="0.vtu"/><Piece Source="1.vtu"/>').encode()))
    with pytest.raises(fc.MeshError, match="2.vtu.* is missing"):
        read(tmp_path, "a.pvtu", index.format('<Piece Source="0.vtu"/><Piece Source="2.vtu"/>').encode())


def test_xdmf_with_the_tags_of_fenics(tmp_path):
    is_the_rectangle(mesh := read(tmp_path, "a.xdmf", samples.xdmf()))
    assert integral(mesh, ds(7)) == pytest.approx(2)


@pytest.mark.parametrize("name", ["a.xdmf", "a.vtk", "a.vtu", "a.meshb", "a.vol", "a.med", "a.avs"])
def test_what_meshio_writes(tmp_path, name):
    pytest.importorskip("h5py")
    meshio.write(tmp_path / name, meshio.Mesh(POINTS, [("triangle", CELLS)]))
    assert integral(fc.read_mesh(tmp_path / name), dx, x * y) == pytest.approx(1)


@pytest.mark.parametrize("model", ["NETCDF3_64BIT_OFFSET", "NETCDF4"])
@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_exodus_with_blocks_and_sets(tmp_path, model):
    pytest.importorskip("netCDF4")
    blocks = [(3, "", "TRI3", CELLS[:2]), (20, "steel", "TRI3", CELLS[2:])]
    samples.write_exodus(
        tmp_path / "a.e", POINTS[:, :2], blocks, [(5, "end", [3], [2])], [(1, "lid", [3, 4, 5])], model
    )
    mesh = fc.read_mesh(tmp_path / "a.e")
    measures = [dx(3), dx("steel"), dx(20), ds("end"), ds(5), ds("lid")]
    assert [integral(mesh, measure) for measure in measures] == pytest.approx([0.5, 1.5, 1.5, 2, 2, 2])
    with pytest.raises(fc.MeshError, match="damaged"):
        read(tmp_path, "b.e", (tmp_path / "a.e").read_bytes()[:-300])


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("count", [8, 20, 27])
def test_the_nodes_and_sides_of_an_exodus_brick(tmp_path, count):
    pytest.importorskip("netCDF4")
    corners = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
    between = [
        "01",
        "12",
        "23",
        "30",
        "04",
        "15",
        "26",
        "37",
        "45",
        "56",
        "67",
        "74",
        "06",
        "02",
        "46",
        "07",
        "16",
        "05",
        "27",
    ]
    points = np.vstack([corners, *(corners[[int(a), int(b)]].mean(axis=0) for a, b in between)])[:count] * [1, 2, 3]
    sides = [(k, "", [1], [k]) for k in range(1, 7)]
    samples.write_exodus(tmp_path / "a.exo", points, [(1, "", f"HEX{count}", [range(count)])], sides)
    mesh = fc.read_mesh(tmp_path / "a.exo")
    assert integral(mesh, dx, x * y**2 * z**3) == pytest.approx(27)
    normals = [[integral(mesh, ds(k), entry) for entry in fc.FacetNormal(mesh)] for k in range(1, 7)]
    assert np.allclose(normals, [[0, -3, 0], [6, 0, 0], [0, 3, 0], [-6, 0, 0], [0, 0, -2], [0, 0, 2]])


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(fc.MeshError, match=r"netCDF4.*formc\[files\]"):
        read(tmp_path, "a.exo", b"CDF")


@pytest.mark.parametrize("cell", SHAPES)
@pytest.mark.parametrize(("name", "degree"), [("a.vtu", 0), ("a.pvtu", 0), ("a.vtu", 2)])
def test_a_written_mesh_comes_back_with_its_tags(tmp_path, cell, name, degree):
    mesh = awkward(cell, 3).tag_cells('<"é">', np.arange(2)).tag_cells(4, np.arange(1, 3))
    mesh.tag_facets("wall", sp.Eq(x, 0)).tag_facets(4, mesh.topology.interior[:2])
    fields = [fc.interpolate(x, fc.FunctionSpace(mesh, "P", degree))] if degree else []
    fc.write(tmp_path / name, mesh, *fields)
    back = fc.read_mesh(tmp_path / name)
    for measure in (dx('<"é">'), dx(4), ds("wall"), dS(4)):
        assert integral(back, measure(degree=12), 1 + x) == pytest.approx(integral(mesh, measure(degree=12), 1 + x))


def test_tags_of_format_1():
    mesh = fc.read_mesh(DATA / "tags_format_1.vtu")
    measures = [dx("left half"), dx(1), ds("entrée"), ds("walls"), dS("joint"), ds(9)]
    assert [integral(mesh, measure, 1 + x + y) for measure in measures] == pytest.approx([2, 2, 1.5, 5.5, 2.5, 3.5])


def test_tangled_curved_cells_are_counted():
    points = [[0, 0], [1, 0], [0, 1], [0.5, 0.9], [0.5, 0.5], [0, 0.5]]
    with pytest.raises(fc.MeshError, match="1 of the 1 cells is so.*Mesh.HighOrderOptimize"):
        fc.Mesh(points, [range(6)])


def test_gmsh_as_other_programs_write_it(tmp_path):
    text = (DATA / "strip_2.2.msh").read_bytes().replace(b"2.2 0 8", b"2.200000 0 8").replace(b'"walls"', b"walls")
    mesh = read(tmp_path, "a.msh", text + b'View "u" { SP(0, 0, 0){1}; };\n')
    assert integral(mesh, ds("walls"), 1 + x + y) == pytest.approx(5.5)


def test_reading_in_threads_changes_nothing_global(tmp_path):
    (tmp_path / "a.vtu").write_bytes(samples.vtu())
    meshio.write(tmp_path / "a.vtk", meshio.Mesh(POINTS, [("triangle", CELLS)]))
    paths = [tmp_path / "a.vtu", tmp_path / "a.vtk", DATA / "strip.inp", DATA / "strip.mesh"]
    areas = [integral(fc.read_mesh(path), dx, 1) for path in paths]
    before = sys.stdout, sys.stderr, list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        counts = [mesh.num_cells for mesh in pool.map(fc.read_mesh, 10 * paths)]
    assert areas == pytest.approx([2] * 4) and counts == 10 * [4, 4, 28, 28]
    assert (sys.stdout, sys.stderr, warnings.filters) == before


_INSTANCES = b"*Part, name=p\n%s*End Part\n*Instance, name=a, part=p\n1, 2\n0, 0, 0, 0, 0, 1, 30\n*End Instance\n"
_SETS = b"*Elset, elset=e, instance=a, generate\n1, 40, 2\n*Surface, name=s\ne, S2\ne,\n*Nset, nset=n, elset=e\n"
SAMPLES = {
    "a.inp": lambda: _INSTANCES % (DATA / "strip.inp").read_bytes() + _SETS,
    "a.mesh": (DATA / "strip.mesh").read_bytes,
    "a.meshb": lambda: samples.binary_medit(3),
    "2.msh": (DATA / "strip_2.2.msh").read_bytes,
    "4.msh": (DATA / "strip_4.1_binary.msh").read_bytes,
    "text.vtu": lambda: samples.vtu(pieces=HALVES),
    "binary.vtu": lambda: samples.vtu("binary", "LZMA"),
    "raw.vtu": lambda: samples.vtu("raw", "ZLib", HALVES),
    "tags.vtu": (DATA / "tags_format_1.vtu").read_bytes,
    "a.xdmf": samples.xdmf,
}
WORDS = [
    b"",
    b"0",
    b"-1",
    b"7",
    b"99999999999999999999",
    b"1e999",
    b"nan",
    b"0.5",
    b"\n",
    b",",
    b" ",
    b"\xff",
    b"*",
    b'"',
]


def mutated(content, rng):
    start, other = rng.integers(len(content), size=2)
    stop = start + rng.choice([0, 1, 1, 2, 8, 60, len(content)])
    inserted = content[other : other + 40] if rng.random() < 0.2 else WORDS[rng.integers(len(WORDS))]
    return content[:start] + inserted + content[stop:]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.slow
def test_a_mutated_file_gives_a_mesh_or_a_mesh_error(tmp_path, capfd, name):
    content, rng = SAMPLES[name](), np.random.default_rng(1)
    assert integral(read(tmp_path, name, content), dx, 1) == pytest.approx(2)
    for _ in range(250):
        with contextlib.suppress(fc.MeshError):
            assert read(tmp_path, name, mutated(content, rng)).num_cells > 0
    assert capfd.readouterr() == ("", "")
