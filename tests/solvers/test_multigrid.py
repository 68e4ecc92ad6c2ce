"""Multigrid on the meshes of a refinement, and preconditioners that are told their dofs."""

import gc
import pickle
import weakref

import numpy as np
import pytest
import sympy as sp
from meshes import awkward, unit_mesh
from sympy.abc import x, y

import formc as fc
from formc import curl, div, dot, dx, grad, inner, sym


def refined(mesh, times):
    return refined(mesh.refine(), times - 1) if times else mesh


def iterations(V, solver="cg", operator=grad, where=None, measure=dx):
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    F = (inner(operator(u), operator(v)) + dot(u, v) - (1 + x) * (v[0] if V.shape else v)) * measure
    return fc.solve(F == 0, [fc.DirichletBC(V, 0, where)], solver=solver, preconditioner="multigrid").info.iterations


@pytest.mark.parametrize("cell", ["interval", "triangle", "mixed square", "tetrahedron", "hexahedron", "prism"])
def test_a_mesh_remembers_how_its_vertices_came_about(cell):
    coarse = unit_mesh(cell, 2)
    for fine in [coarse.refine(), *([coarse.refine([0, 1])] if coarse.topology.is_simplicial else [])]:
        expected = fc.interpolation_matrix(*(fc.FunctionSpace(mesh, "P", 1) for mesh in (coarse, fine)))
        for same in (fine, fine.moved(2 * fine.points), pickle.loads(pickle.dumps(fine))):
            assert abs(same.ancestry[0] - expected).max() < 1e-12


def test_but_lets_the_earlier_meshes_go():
    earlier = weakref.ref(mesh := fc.unit_square(2))
    mesh = mesh.refine()
    gc.collect()
    assert earlier() is None and len(mesh.ancestry) == 1


CASES = {
    "P1": lambda mesh: iterations(fc.FunctionSpace(mesh, "P", 1)),
    "P3": lambda mesh: iterations(fc.FunctionSpace(mesh, "P", 3), where="left"),
    "vector": lambda mesh: iterations(fc.FunctionSpace(mesh, "P", 1, shape=2)),
    "elasticity": lambda mesh: iterations(fc.FunctionSpace(mesh, "P", 2, shape=2), operator=lambda u: sym(grad(u))),
    "periodic": lambda mesh: iterations(fc.FunctionSpace(mesh, "P", 1, periodic=[("left", "right")])),
    "region": lambda mesh: iterations(fc.FunctionSpace(mesh, "P", 1, on=dx(x < 0.5)), measure=dx(x < 0.5)),
    "CR": lambda mesh: iterations(fc.FunctionSpace(mesh, "CR", 1)),
    "N1curl": lambda mesh: iterations(fc.FunctionSpace(mesh, "N1curl", 1), operator=curl),
}


@pytest.mark.parametrize("case", CASES)
def test_iterations_do_not_grow(case):
    few, many = (CASES[case](refined(fc.unit_square(4), times)) for times in (2, 4))
    assert many <= few + 2 and many < 30


def test_nor_in_three_dimensions_nor_under_local_refinement():
    few, many = (CASES["P1"](refined(awkward("hexahedron", 2), times)) for times in (2, 4))
    assert many <= few + 2 < 16
    mesh, counts = fc.unit_square(4).refine(), []
    for level in range(20):
        mesh = mesh.refine((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.3**level / 8)
        counts += [CASES["P1"](mesh)] if level in (4, 19) else []
    assert counts[1] <= counts[0] + 2 < 20


def test_nor_for_a_flow():
    counts = []
    for mesh in (refined(fc.unit_square(2), times) for times in (3, 5)):
        W = fc.FunctionSpace(mesh, "P", 2, shape=2) * fc.FunctionSpace(mesh, "P", 1)
        (u, p), (v, q), exact = fc.TrialFunctions(W), fc.TestFunctions(W), sp.Matrix([y * (1 - y), 0])
        F, bcs = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx, [fc.DirichletBC(W.sub(0), exact)]
        flow = fc.solve(F == 0, bcs, zero_mean=p, solver="gmres", preconditioner="multigrid")
        assert fc.error_norm(flow.split()[0], exact) < 1e-8
        counts.append(flow.info.iterations)
    assert counts[1] <= counts[0] + 3


def test_it_needs_a_refined_mesh():
    with pytest.raises(fc.FormError, match="came from refine"):
        CASES["P1"](fc.unit_square(4))


@pytest.mark.parametrize("condense", [False, True])
def test_a_callable_of_two_arguments_gets_the_dofs(condense):
    V = fc.FunctionSpace(fc.unit_square(3), "P", 3)
    u, v, bc = fc.TrialFunction(V), fc.TestFunction(V), fc.DirichletBC(V, 0, "left")
    a, seen = dot(grad(u), grad(v)) * dx, []

    def inverse(A, dofs):
        seen.append((A.toarray(), dofs))
        return np.linalg.inv(A.toarray())

    for preconditioner in (inverse, lambda A, scale=2: scale * np.linalg.inv(A.toarray())):
        assert (
            fc.solve(a == v * dx, [bc], solver="cg", preconditioner=preconditioner, condense=condense).info.iterations
            == 1
        )
    ((A, dofs),) = seen
    whole, inside = fc.assemble(a).toarray(), np.setdiff1d(np.arange(V.num_dofs), [*dofs, *bc.dofs])
    through = whole[dofs][:, inside] @ np.linalg.solve(whole[inside][:, inside], whole[inside][:, dofs])
    assert len(inside) == 18 * condense and np.allclose(A, whole[dofs][:, dofs] - through)


def test_gmres_stops_where_rounding_allows_no_better():
    V = fc.FunctionSpace(refined(fc.unit_interval(2), 10), "P", 1)
    assert iterations(V, "gmres", where="left") < 30
