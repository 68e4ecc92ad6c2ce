"""Interpolation as a matrix."""

import numpy as np
import pytest
from meshes import awkward

import formc as fc

PAIRS = [
    ([("P", 1)], [("P", 3)]),
    ([("P", 3)], [("DG", 1)]),
    ([("DG", 2)], [("P", 2)]),
    ([("P", 2, "vector")], [("N1curl", 2)]),
    ([("RT", 2)], [("DG", 1, "vector")]),
    ([("N1curl", 2)], [("RT", 1)]),
    ([("P+B", 1), ("R", 0)], [("P", 2), ("R", 0)]),
    ([("iso", 1, 2)], [("P", 1), ("DG", 0)]),
]


def space(mesh, parts):
    first, *others = (
        fc.FunctionSpace(mesh, *(mesh.dim if word == "vector" else word for word in part)) for part in parts
    )
    return first * others[0] if others else first


def random_field(V):
    v = fc.Field(V)
    v.values = np.random.default_rng(0).standard_normal(V.num_dofs)
    return v


@pytest.mark.parametrize(("source", "target"), PAIRS)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_on_one_mesh(cell, source, target):
    mesh = awkward(cell, 2)
    v, W = random_field(space(mesh, source)), space(mesh, target)
    assert fc.interpolation_matrix(v.space, W) @ v.values == pytest.approx(fc.interpolate(v, W).values, abs=1e-11)


@pytest.mark.parametrize(("source", "target"), PAIRS)
def test_between_meshes(source, target):
    inner = fc.rectangle((0.113, 0.21), (0.871, 0.79), 3, "quadrilateral")
    v, W = random_field(space(awkward("triangle", 4), source)), space(inner, target)
    # For DG, interpolate extrapolates from 1e-6 inside a cell, which errs by 1e-12 of the second derivative.
    assert fc.interpolation_matrix(v.space, W) @ v.values == pytest.approx(fc.interpolate(v, W).values, abs=1e-9)


def test_jumps_survive_on_a_refined_mesh():
    coarse = awkward("triangle", 3)
    v = random_field(fc.FunctionSpace(coarse, "DG", 2))
    w = fc.Field(fc.FunctionSpace(coarse.refine(), "DG", 2))
    w.values = fc.interpolation_matrix(v.space, w.space) @ v.values
    assert fc.assemble(fc.jump(w) ** 2 * fc.dS) == pytest.approx(fc.assemble(fc.jump(v) ** 2 * fc.dS), rel=1e-12)


def test_nested_spaces_give_the_galerkin_matrix():
    def stiffness(V):
        return fc.assemble(fc.dot(fc.grad(fc.TrialFunction(V)), fc.grad(fc.TestFunction(V))) * fc.dx)

    coarse = awkward("triangle", 3)
    V, W = (fc.FunctionSpace(mesh, "P", 2) for mesh in (coarse, coarse.refine()))
    P = fc.interpolation_matrix(V, W)
    assert (P.T @ stiffness(W) @ P).toarray() == pytest.approx(stiffness(V).toarray(), abs=1e-12)


def test_a_periodic_space_is_spread_over_its_seam():
    mesh = fc.unit_interval(2)
    V = fc.FunctionSpace(mesh, "P", 1, periodic=[("left", "right")])
    assert fc.interpolation_matrix(V, fc.FunctionSpace(mesh, "P", 1)).toarray().tolist() == [[1, 0], [0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("source", "target", "other", "message"),
    [
        (("P", 1), ("RT", 1), None, "1 components"),
        (("P", 1), ("R", 0), None, "Only a constant"),
        (("Trace", 1), ("P", 1), None, "no values inside"),
        (("P", 1), ("P", 1), fc.rectangle((0, 0), (2, 1), 2), "outside the mesh"),
        (("P", 1), ("P", 1), fc.unit_cube(1), "on a 3D one"),
    ],
)
def test_refused(source, target, other, message):
    mesh = fc.unit_square(2)
    with pytest.raises(fc.FormcError, match=message):
        fc.interpolation_matrix(fc.FunctionSpace(mesh, *source), fc.FunctionSpace(other or mesh, *target))
