"""Local refinement of tetrahedra."""

import numpy as np
import pytest
import sympy as sp
from meshes import awkward
from sympy.abc import x, y, z

import formc as fc
from formc import dot, dS, ds, dx, grad, jump


def cellwise(mesh, expression):
    return fc.interpolate(expression, fc.FunctionSpace(mesh, "DG", 0)).values


def worst_shape(mesh):
    return cellwise(mesh, fc.CellVolume(mesh) / fc.CellDiameter(mesh) ** 3).min()


@pytest.mark.parametrize("seed", range(3))
def test_it_conforms_and_keeps_tags_and_shapes(seed):
    mesh, rng = awkward("tetrahedron", 2, seed=seed).tag_cells("some", np.arange(9)), np.random.default_rng(seed)
    volume, first, target = fc.assemble(x * dx("some", domain=mesh)), worst_shape(mesh), rng.random(3)
    for _ in range(30):
        distances = np.linalg.norm(mesh.points[mesh.cells].mean(axis=1) - target, axis=1)
        mesh = mesh.refine([*np.argsort(distances)[:4], *rng.integers(mesh.num_cells, size=2)])
    sizes = [fc.assemble(x * measure(domain=mesh)) for measure in (dx("some"), ds("top"), ds)]
    assert sizes == pytest.approx([volume, 0.5, 3])  # A hanging vertex would add to the boundary.
    assert (
        worst_shape(mesh) > first / 5 and cellwise(mesh, fc.CellDiameter(mesh)).min() < 0.01 and mesh.num_cells < 30_000
    )


def test_adaptivity_at_the_fichera_corner_has_the_optimal_rate():
    cube = fc.box((-1, -1, -1), (1, 1, 1), 2)
    mesh = fc.Mesh(cube.points, cube.cells[~(cube.points[cube.cells].mean(axis=1) > 0).all(axis=1)])
    exact, history = (x**2 + y**2 + z**2) ** sp.Rational(1, 8), []
    f = sp.simplify(-fc.laplace(exact))
    while not history or history[-1][0] < 4000:
        V, h, n = fc.FunctionSpace(mesh, "P", 1), fc.CellDiameter(mesh), fc.FacetNormal(mesh)
        u, v, q = fc.TrialFunction(V), fc.TestFunction(V), fc.TestFunction(fc.FunctionSpace(mesh, "DG", 0))
        uh = fc.solve(dot(grad(u), grad(v)) * dx == f * v * dx, [fc.DirichletBC(V, exact)])
        history.append((V.num_dofs, fc.error_norm(uh, exact, "H1-semi")))
        squares = fc.assemble(h**2 * f**2 * q * dx + jump(grad(uh), n) ** 2 * fc.avg(h * q) * dS)
        order = np.argsort(-squares)
        mesh = mesh.refine(order[: 1 + np.searchsorted(np.cumsum(squares[order]), 0.5 * squares.sum())])
    sizes, errors = np.log([entry for entry in history if entry[0] > 500]).T
    assert np.polyfit(sizes, errors, 1)[0] < -0.32  # Uniform refinement has -1/4.
