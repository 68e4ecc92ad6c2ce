"""Heat in a plate from Gmsh: a hot hole (Dirichlet), a heated end (Neumann) and a cooled end (Robin)."""

from common import MESHES, finish, panels

import formc as fc
from formc import dot, ds, dx, grad

mesh = fc.read_mesh(MESHES / "plate.msh")
V = fc.FunctionSpace(mesh, "P", 3)
u, v = fc.TrialFunction(V, "temperature"), fc.TestFunction(V)

a = dot(grad(u), grad(v)) * dx + 5 * u * v * ds("right")
L = v * dx + 0.5 * v * ds("left")
uh = fc.solve(a == L, [fc.DirichletBC(V, 1, "hole")])

# What enters must leave. The flux through the hole is not imposed, so this checks the solution.
through_hole = fc.assemble(dot(grad(uh), fc.FacetNormal(mesh)) * ds("hole"))
entering = fc.assemble(1 * dx(mesh) + 0.5 * ds("left")) + through_hole
leaving = fc.assemble(5 * uh * ds("right"))
print(f"Heat in: {entering:.4f}, heat out: {leaving:.4f}")
assert abs(entering / leaving - 1) < 0.01

left, right = panels(1, 2, (11, 3))
fc.plot(mesh, left)
fc.plot(uh, right, cmap="inferno")
finish()
