"""Kept Jacobians change no number, however often a form is assembled."""

import gc
import weakref

import numpy as np
import pytest
import sympy as sp
from meshes import awkward
from sympy.abc import x, y

import formc as fc
from formc import dot, dx, grad
from formc.assembly import jacobians


def stiffness(mesh, coefficient=1, measure=dx):
    V = fc.FunctionSpace(mesh, "P", 1)
    return coefficient * dot(grad(fc.TrialFunction(V)), grad(fc.TestFunction(V))) * measure


def kept(mesh):
    return list(jacobians._shared(mesh.geometry).values())


@pytest.mark.parametrize("mesh", [fc.unit_square(70), fc.unit_cube(4)], ids=["triangles", "tetrahedra"])
def test_values_are_computed_afresh(mesh):
    k, c = sp.Symbol("jacobian"), fc.Field(fc.FunctionSpace(mesh, "P", 1), "K_00")
    form = stiffness(mesh, k * c, dx(x < 0.5)) + stiffness(mesh, 3, dx(x > 0.5))
    w = fc.interpolate(x + 2 * y, c.space).values
    for step, value in enumerate([1, 2, 3j, 4]):
        c.values[:] = fc.interpolate(step + y, c.space).values
        exact = 5 * (value * (step + 0.5) + 3) / 2
        assert w @ fc.assemble(form, {k: value}) @ w == pytest.approx(exact, rel=1e-11)
    assert len(kept(mesh)) == 2


def test_forms_share_them_and_free_them():
    mesh = awkward("triangle", 4)
    forms = [stiffness(mesh), stiffness(mesh, sp.Symbol("k"))]
    first = [fc.assemble(form, {"k": 2}).data for form in forms]
    assert not kept(mesh)
    for form, values in zip(forms, first):
        assert np.array_equal(fc.assemble(form, {"k": 2}).data, values)
    (shared,) = map(weakref.ref, kept(mesh))
    del forms, form
    gc.collect()
    assert shared() is None


def test_they_are_not_kept_if_memory_is_short(monkeypatch):
    monkeypatch.setattr(jacobians, "usable_memory", lambda: 10_000)
    form = stiffness(mesh := fc.unit_square(4))
    assert [fc.assemble(form).diagonal().max() for _ in range(3)] == pytest.approx([4] * 3)
    assert not kept(mesh)


def test_a_mixed_mesh_keeps_those_of_its_triangles():
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [3, 0]]
    mesh = fc.Mesh(points, {"quadrilateral": [[0, 1, 2, 3]], "triangle": [[1, 4, 2]]})
    form = stiffness(mesh)
    w = fc.interpolate(x + 2 * y, form.arguments[0].space).values
    assert [w @ fc.assemble(form) @ w for _ in range(3)] == pytest.approx([10] * 3)
    assert [own.shape for own in kept(mesh)] == [(5, 1)]


def test_an_exported_kernel_still_takes_the_nodes():
    module = {}
    exec(fc.compile_form(stiffness(fc.unit_square(1))).source, module)
    (local,) = module["cell_integral"](np.array([[0.0, 1, 0], [0, 0, 1]])[:, :, None])
    assert np.allclose(2 * local[0], [[2, -1, -1], [-1, 1, 0], [-1, 0, 1]])
