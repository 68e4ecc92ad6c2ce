"""Meshes, regions and refinement."""

import numpy as np
import pytest
import sympy as sp
from meshes import SHAPES, awkward, disc, second_order, unit_mesh
from sympy.abc import x, y, z

import formc as fc
from formc import dS, ds, dx


def size(mesh, measure):
    return fc.assemble(1 * measure(domain=mesh))


@pytest.mark.parametrize("cell", SHAPES)
def test_generators_tag_their_sides(cell):
    mesh = unit_mesh(cell, 3)
    assert size(mesh, dx) == pytest.approx(1) and len(mesh.facet_tags) == 2 * mesh.dim
    for k, name in enumerate(mesh.facet_tags):
        assert fc.assemble((1 + (x, y, z)[k // 2]) * ds(name, domain=mesh)) == pytest.approx(1 + k % 2)


def test_points_and_cells_keep_their_order():
    mesh = fc.Mesh([[9, 9, 0], [1, 1, 0], [0, 0, 0], [1, 0, 0], [0, 1, 0]], [[4, 3, 1], [2, 3, 4]])
    assert mesh.points.tolist() == [[1, 1], [0, 0], [1, 0], [0, 1]]
    assert fc.interpolate(x + 2 * y, fc.FunctionSpace(mesh, "P", 1)).values.tolist() == [3, 0, 1, 2]
    assert fc.interpolate(x, fc.FunctionSpace(mesh, "DG", 0)).values == pytest.approx([2 / 3, 1 / 3])
    with pytest.raises(ValueError, match="read-only"):
        mesh.points[0] = 0


def test_a_trapezium():
    assert fc.assemble(x**2 * dx(fc.Mesh([(0, 0), (2, 0), (1, 1), (0, 1)], [[0, 1, 2, 3]]))) == pytest.approx(
        5 / 4, rel=1e-14
    )


@pytest.mark.parametrize(("cell", "count"), [("quadrilateral", 8), ("hexahedron", 20)])
def test_serendipity_cells_keep_their_shape(cell, count):
    def warp(p):
        return p + 0.3 * np.eye(p.shape[1])[0] * p[:, :1] * p[:, 1:2] ** 2

    full = second_order(unit_mesh(cell, 2), warp)
    assert size(fc.Mesh(full.points, full.cells[:, :count]), dx) == pytest.approx(1.1, rel=1e-14)


SQUARE = [[0, 0], [1, 0], [0, 1], [1, 1]]


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (SQUARE, [[0, 1, 4]], "point 4, which is out of range"),
        (SQUARE, [[0, 1, -1]], "out of range"),
        (SQUARE, [[0, 1, 2.5]], "whole numbers"),
        (SQUARE, [[0, 1, 2], [0, 1, 1]], "Cell 1.*flat"),
        (1e6 + np.array([[0, 0], [0.1, 0.3], [0.3, 0.9]]), [[0, 1, 2]], "flat"),
        (SQUARE, [[0, 1, 2, 3]], "tangled"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "Cells 0 and 1 overlap"),
        (SQUARE, [[0, 1, 2], [2, 0, 1]], "listed twice"),
        ([0, 2, 1], [[0, 1], [1, 2]], "overlap"),
        (SQUARE, [[0, 1, 2, 3, 0, 1, 2]], "7 nodes"),
        (SQUARE, [], "must be some"),
        ([[0, 0], [1, np.nan], [0, 1]], [[0, 1, 2]], "finite"),
        ([[0, 0], [1j, 0], [0, 1]], [[0, 1, 2]], "complex"),
    ],
)
def test_bad_meshes(points, cells, message):
    with pytest.raises(fc.MeshError, match=message):
        fc.Mesh(points, cells)


@pytest.mark.parametrize(
    ("region", "length"),
    [
        (sp.Eq(x, 0), 1),
        (x < 0.5, 2),
        (y < 1, 3),
        (x < 1e-12, 1),
        (x > 1 - 1e-12, 1),
        (sp.Ne(y, 0) & ~sp.Eq(x, 1), 2),
        (["left", x < 0.5, "top"], 2.5),
        (lambda x: np.isclose(x[0], 1), 1),
        (lambda x, y: y < 1, 3),
    ],
)
def test_boundary_regions(region, length):
    assert size(fc.unit_square(10), ds(region)) == pytest.approx(length)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1, 1e6), (1e9, 0)])
def test_the_tolerance_of_a_condition_follows_the_mesh(scale, shift):
    mesh = fc.unit_square(10)
    mesh = mesh.moved(mesh.points * scale + shift)
    assert size(mesh, dS(sp.Eq(x, 0.3 * scale + shift))) == pytest.approx(scale)
    assert size(mesh, ds(sp.Eq(y, shift))) == pytest.approx(scale)


def test_a_condition_and_its_negation_share_out_the_cells():
    mesh, inside = awkward("triangle", 5), (x - 0.4) ** 2 + y**2 < 0.3
    assert size(mesh, dx(inside)) + size(mesh, dx(~inside)) == pytest.approx(1)


def test_tags_by_condition():
    mesh = fc.unit_square(4).tag_facets("half", x < 0.5).tag_facets("middle", sp.Eq(x, 0.5))
    assert len(mesh.facet_tags["half"]) == 8 and (mesh.points[mesh.facets[mesh.facet_tags["middle"]], 0] == 0.5).all()
    form = 1 * ds("half", domain=mesh)
    assert fc.assemble(form) == pytest.approx(2)
    mesh.tag_facets("half", "top")
    assert fc.assemble(form) == pytest.approx(1)


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (ds("lfet"), "no facet tag 'lfet'. Did you mean 'left'.*'right', 'bottom', 'top'"),
        (dx("left"), "That is a facet tag"),
        (ds(x > 2), "holds no boundary facet.*'left'"),
        (ds(sp.Eq(x, 0.5)), "dS"),
        (dS("left"), "ds"),
        (ds([]), "holds no"),
        (ds(x == 0), "sp.Eq"),
        (ds(z > 0), "x, y only"),
        (ds(lambda x: x[0]), "booleans"),
    ],
)
def test_bad_regions(measure, message):
    with pytest.raises(fc.MeshError, match=message):
        size(fc.unit_square(2), measure)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("cell", SHAPES)
def test_uniform_refinement_keeps_the_geometry_and_tags(cell, curved):
    mesh = awkward(cell, 2, curved).tag_cells("part", x < 0.5)
    fine = mesh.refine()
    assert fine.num_cells == 2**mesh.dim * mesh.num_cells and size(fine, ds) == pytest.approx(2 * mesh.dim)
    for measure in (dx("part"), ds("right")):
        before, after = (fc.assemble((x**2 + 1) * measure(domain=m)) for m in (mesh, fine))
        assert after == pytest.approx(before, rel=1e-12)


def smallest_angle(mesh):
    corners = mesh.points[mesh.cells[:, :3]]
    a, b = (np.roll(corners, k, axis=1) - corners for k in (1, 2))
    return np.arccos((a * b).sum(axis=2) / np.linalg.norm(a, axis=2) / np.linalg.norm(b, axis=2)).min()


@pytest.mark.parametrize("curved", [False, True])
def test_local_refinement_is_conforming_and_keeps_angles(curved):
    coarse = mesh = awkward("triangle", 3, curved).tag_cells("part", x < 0.4)
    rng = np.random.default_rng(0)
    for _ in range(10):
        near = np.linalg.norm(mesh.points[mesh.cells].mean(axis=1) - [0.3, 0], axis=1).argmin()
        mesh = mesh.refine([near, *rng.integers(mesh.num_cells, size=2)])
    assert size(mesh, ds) == pytest.approx(4) and size(mesh, ds("bottom")) == pytest.approx(1)  # No hanging nodes.
    assert size(mesh, dx("part")) == pytest.approx(size(coarse, dx("part")), rel=1e-12)
    assert smallest_angle(mesh) >= smallest_angle(coarse) / 2 and mesh.num_cells < 1500


def test_marking():
    assert sorted(fc.unit_interval(2).refine(np.array([False, True])).points[:, 0]) == [0, 0.5, 0.75, 1]
    assert fc.unit_square(2).refine([]).num_cells == 8
    with pytest.raises(fc.MeshError, match="not in hexahedron meshes"):
        fc.unit_cube(1, "hexahedron").refine([0])


@pytest.mark.parametrize("element", [("P", 2), ("DG", 0), ("DG", 2), ("RT", 2), ("N1curl", 1)])
def test_a_field_moves_to_a_refined_mesh_unchanged(element):
    mesh = awkward("triangle", 3)
    coarse = fc.Field(fc.FunctionSpace(mesh, *element))
    coarse.values = np.random.default_rng(0).random(coarse.space.num_dofs)
    fine = fc.interpolate(coarse, fc.FunctionSpace(mesh.refine([0, 5]), *element))
    points = np.random.default_rng(1).random((200, 2))
    np.testing.assert_allclose(fc.evaluate(fine, points), fc.evaluate(coarse, points), atol=1e-8)


@pytest.mark.parametrize("cell", SHAPES)
def test_evaluate_on_curved_cells_and_the_boundary(cell):
    mesh = awkward(cell, 3, curved=True)
    slope = np.arange(1, mesh.dim + 1)
    w = fc.interpolate(sum(int(k) * c for k, c in zip(slope, (x, y, z))), fc.FunctionSpace(mesh, "P", 2))
    points = np.vstack([np.random.default_rng(0).uniform(-0.2, 1.2, (500, mesh.dim)).clip(0, 1), mesh.points])
    np.testing.assert_allclose(fc.evaluate(w, points), points @ slope, atol=1e-11)
    np.testing.assert_allclose(fc.evaluate(fc.grad(w), points).reshape(-1, mesh.dim) - slope, 0, atol=1e-10)
    with pytest.raises(fc.MeshError, match="outside the mesh"):
        fc.evaluate(w, [[1.001] * mesh.dim])


def test_evaluate_on_graded_and_stretched_meshes():
    mesh = fc.unit_square(30)
    mesh = mesh.moved(mesh.points ** [1, 6] * [1, 1e-3])
    points = np.random.default_rng(0).random((2000, 2)) ** [1, 6] * [1, 1e-3]
    w = fc.interpolate(x + 1e3 * y, fc.FunctionSpace(mesh, "P", 1))
    np.testing.assert_allclose(fc.evaluate(w, points), points @ [1, 1e3], atol=1e-12)
    assert fc.evaluate(w, np.zeros((0, 2))).shape == (0,) and fc.evaluate(sp.sin(x) * y, [1, 2]) == 2 * np.sin(1)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_p2_converges_at_rate_3_on_a_disc(cell):
    errors, exact = [], sp.cos(sp.pi / 2 * (x**2 + y**2))
    for n in (3, 4):
        V = fc.FunctionSpace(disc(cell, n), "P", 2)
        u, v = fc.TrialFunction(V), fc.TestFunction(V)
        uh = fc.solve(fc.dot(fc.grad(u), fc.grad(v)) * dx == -fc.laplace(exact) * v * dx, fc.DirichletBC(V, 0))
        errors.append(fc.error_norm(uh, exact))
    assert np.log2(errors[0] / errors[1]) > 2.85
