"""A thin reaction layer along a wall, resolved by flat prisms under a coarse mesh of tetrahedra."""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from common import MESHES, finish
from sympy.abc import x, z

import formc as fc
from formc import dot, ds, dx, grad

eps, at_the_wall = 0.025, 2 + sp.cos(sp.pi * x)


def solution(mesh):
    V = fc.FunctionSpace(mesh, "P", 2)
    u, v = fc.TrialFunction(V, "concentration"), fc.TestFunction(V)
    return fc.solve((eps**2 * dot(grad(u), grad(v)) + u * v) * dx == 0, [fc.DirichletBC(V, at_the_wall, "wall")])


def flux_error(uh):
    """The wall gives off 2 eps, since its mean value is 2 and the layer falls like exp(-z / eps)."""
    return abs(fc.assemble(eps**2 * dot(grad(uh), fc.FacetNormal(uh.space.mesh)) * ds("wall")) / (2 * eps) - 1)


layered = fc.read_mesh(MESHES / "layer.msh")
uh, plain = solution(layered), solution(fc.unit_cube(8).tag_facets("wall", sp.Eq(z, 0)))
for name, own in (("With prisms", uh), ("Tetrahedra alone", plain)):
    print(f"{name}: {own.space.num_dofs} unknowns, and the flux is off by {flux_error(own):.1%}")
assert flux_error(uh) < 0.01 and flux_error(plain) > 0.1

figure = plt.figure(figsize=(11, 4.2), layout="constrained")
fc.plot(layered, figure.add_subplot(1, 2, 1, projection="3d"))
ax, heights = figure.add_subplot(1, 2, 2, xlabel="z", ylabel="concentration at x = 1/2"), np.linspace(0, 0.25, 200)
points = np.column_stack(np.broadcast_arrays(0.5, 0.4, heights))
ax.plot(heights, 2 * np.exp(-heights / eps), color="0.8", linewidth=5, label="exact")
ax.plot(heights, fc.evaluate(uh, points), label="with prisms")
ax.plot(heights, fc.evaluate(plain, points), "--", label="tetrahedra alone")
ax.legend()
finish()
