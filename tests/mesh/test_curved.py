"""Geometry beyond the second order."""

import numpy as np
import pytest
import sympy as sp
from meshes import SHAPES, disc, of_order, shuffled, unit_mesh
from sympy.abc import x, y

import formc as fc
from formc import dot, ds, dx, grad


@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.slow
def test_poisson_on_a_disc_converges_at_the_full_rate(cell, degree):
    exact, errors = sp.cos(sp.pi * (x**2 + y**2) / 2), []
    for refinements in (3, 4):
        V = fc.FunctionSpace(disc(cell, refinements, degree), "P", degree)
        u, v = fc.TrialFunction(V), fc.TestFunction(V)
        uh = fc.solve(dot(grad(u), grad(v)) * dx == -fc.laplace(exact) * v * dx, [fc.DirichletBC(V, 0)])
        errors.append(fc.error_norm(uh, exact))
    assert np.log2(errors[0] / errors[1]) > degree + 0.85


@pytest.mark.parametrize("cell", SHAPES)
def test_a_cubic_map_is_exact_and_survives_refinement(cell):
    def warp(points):
        points[:, 0] += points[:, -1] ** 3 / 2
        return points

    mesh = of_order(shuffled(unit_mesh(cell, 2)), 3, warp)
    mesh.tag_facets("all", sp.true)
    moment = 1.5**2 / 2 if mesh.dim == 1 else 1 / 2 + 1 / 8
    meshes = [mesh, mesh.refine(), *([mesh.refine(x < 0.5)] if cell not in ("quadrilateral", "hexahedron") else [])]
    for own in meshes:
        assert fc.assemble(x * dx(domain=own)) == pytest.approx(moment, rel=1e-12)
        assert fc.assemble(x**2 / 2 * fc.FacetNormal(own)[0] * ds("all")) == pytest.approx(moment, rel=1e-12)
        assert len(np.unique(own.points.round(9), axis=0)) == len(own.points)
