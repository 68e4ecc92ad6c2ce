"""The first modes of an L-shaped membrane, on a mesh that is graded towards its corner."""

from common import SMALL, finish, panels

import formc as fc
from formc import dot, dx, grad

points = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]
mesh = fc.Mesh(points, [(0, k, k + 1) for k in range(1, 7)]).refine()
mesh = mesh if SMALL else mesh.refine()
for _ in range(12):
    mesh = mesh.refine((mesh.cells == 0).any(axis=1))

V = fc.FunctionSpace(mesh, "P", 5)
u, v = fc.TrialFunction(V), fc.TestFunction(V)
values, modes = fc.eigenpairs(dot(grad(u), grad(v)) * dx, u * v * dx, [fc.DirichletBC(V, 0)], k=3)
print(f"The first eigenvalue is {values[0]:.6f}; the known value is 9.639724.")
assert abs(values[0] - 9.639724) < 1e-5

for value, mode, ax in zip(values, modes, panels(1, 3, (12, 3.4))):
    fc.plot(mode, ax, cmap="RdBu_r", vmin=-1.3, vmax=1.3).set_title(f"{value:.6f}")
finish()
