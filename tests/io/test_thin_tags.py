"""Tags of points, and of edges in 3D."""

import pickle

import meshio
import numpy as np
import pytest
from sympy.abc import x, y, z

import formc as fc
from formc import dP

CUBE = fc.unit_cube(1)


def on(condition):
    return np.flatnonzero(condition(*CUBE.points.T)) + 1


@pytest.fixture
def cube(tmp_path):
    """With two opposite corners in group 1, the edge on the x axis in group 2, and a point that is in no cell."""
    nodes = [f"{k} {a} {b} {c}" for k, (a, b, c) in enumerate([*CUBE.points.tolist(), [7, 7, 7]], 1)]
    elements = [f"4 1 1 {' '.join(map(str, cell))}" for cell in CUBE.cells + 1]
    elements += [f"15 1 1 {k}" for k in (*on(lambda a, b, c: (a == b) & (b == c)), 9)]
    elements += [f"1 1 2 {' '.join(map(str, on(lambda a, b, c: b + c == 0)))}"]
    sections = {
        "MeshFormat": ["2.2 0 8"],
        "PhysicalNames": ["2", '0 1 "tips"', '1 2 "hinge"'],
        "Nodes": [len(nodes), *nodes],
        "Elements": [len(elements), *(f"{k} {row}" for k, row in enumerate(elements, 1))],
    }
    lines = [line for name, body in sections.items() for line in (f"${name}", *body, f"$End{name}")]
    (tmp_path / "cube.msh").write_text("\n".join(map(str, lines)))
    return fc.read_mesh(tmp_path / "cube.msh")


def written(mesh, folder):
    fc.write(folder / "cube.vtu", mesh)
    return fc.read_mesh(folder / "cube.vtu")


@pytest.mark.parametrize(
    ("change", "along"),
    [
        (lambda mesh, folder: mesh, 3),
        (lambda mesh, folder: mesh.refine(), 5),
        (lambda mesh, folder: pickle.loads(pickle.dumps(mesh.moved(mesh.points))), 3),
        (written, 3),
    ],
)
def test_conditions_and_point_loads(cube, tmp_path, change, along):
    mesh = change(cube, tmp_path)
    V = fc.FunctionSpace(mesh, "P", 2)
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    places = np.column_stack([fc.interpolate(axis, V).values for axis in (x, y, z)])

    def held(where):
        values = fc.solve(u * v * fc.dx == 0 * (v * fc.dx), [fc.DirichletBC(V, 1, where)]).values
        return sorted(places[values == 1].tolist())

    assert held("tips") == held(1) == [[0, 0, 0], [1, 1, 1]]
    assert np.allclose(held("hinge"), [[s, 0, 0] for s in np.linspace(0, 1, along)])
    assert fc.assemble((2 + x + y) * dP("tips", domain=mesh)) == pytest.approx(6)
    assert fc.assemble(v * dP(1)) @ fc.interpolate(1 + z**2, V).values == pytest.approx(3)


def test_a_tag_of_the_wrong_kind_is_named(cube):
    with pytest.raises(fc.MeshError, match="no facet tag 'hinge'. That is an edge tag"):
        fc.assemble(1 * fc.ds("hinge", domain=cube))
    with pytest.raises(fc.MeshError, match="no point tag 'tip'.*tips"):
        fc.assemble(1 * dP("tip", domain=cube))


def test_a_number_is_a_coordinate_on_a_line():
    line = fc.unit_interval(3)
    assert fc.assemble((2 + x) * dP(1, domain=line)) == fc.assemble((2 + x) * dP("right", domain=line)) == 3


@pytest.mark.parametrize("name", ["props", 7])
@pytest.mark.parametrize("make", [fc.unit_interval, fc.unit_square])
def test_a_written_node_set_holds_what_it_held(make, name, tmp_path):
    """Held at x = 0 and x = 1/2, -u'' = 1 has a parabola on each half, with the integrals 1/96 and 1/24."""
    grid = make(4)
    cells = [("line" if grid.dim == 1 else "triangle", grid.cells)]
    nodes = np.flatnonzero(np.isin(grid.points[:, 0], [0, 0.5]))
    given = fc.read_mesh(meshio.Mesh(grid.points, cells, point_sets={name: nodes}))
    mesh = written(given, tmp_path)
    for before, after in zip(given.regions.all_tags, mesh.regions.all_tags):
        assert {key: own.tolist() for key, own in before.items()} == {key: own.tolist() for key, own in after.items()}
    V = fc.FunctionSpace(mesh, "P", 2)
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    uh = fc.solve(fc.dot(fc.grad(u), fc.grad(v)) * fc.dx == v * fc.dx, [fc.DirichletBC(V, 0, name)])
    assert fc.assemble(uh * fc.dx) == pytest.approx(1 / 96 + 1 / 24)


@pytest.mark.parametrize(("nodes", "length"), [("1, 2, 3, 4, 5, 7", 2), ("1, 2, 3, 4, 5, 6, 7", 3), ("1, 2", 1)])
def test_a_node_set_can_leave_out_a_side_by_its_middle(nodes, length, tmp_path):
    places = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0), (1, 0.5), (0.5, 1), (0, 0.5)]
    lines = ["*Node", *(f"{k}, {a}, {b}" for k, (a, b) in enumerate(places, 1))]
    lines += ["*Element, type=CPS8", "1, 1, 2, 3, 4, 5, 6, 7, 8", "*Nset, nset=HELD", nodes]
    (tmp_path / "one.inp").write_text("\n".join(lines))
    assert fc.assemble(1 * fc.ds("HELD", domain=fc.read_mesh(tmp_path / "one.inp"))) == pytest.approx(length)
