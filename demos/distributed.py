"""Poisson's equation in a cube, on any number of ranks: mpiexec -n 2 python distributed.py [divisions]"""

import sys

import sympy as sp
from sympy.abc import x, y, z

import formc as fc
from formc import dot, dx, grad, laplace, parallel

n = int(sys.argv[1]) if sys.argv[1:] else 20
mesh = parallel.unit_cube(n)  # In one process this would be fc.unit_cube(n). Nothing else changes.
V = fc.FunctionSpace(mesh, "P", 2)
u, v, exact = fc.TrialFunction(V), fc.TestFunction(V), sp.sin(3 * x) * sp.exp(y * z)

uh = fc.solve(dot(grad(u), grad(v)) * dx == -laplace(exact) * v * dx, [fc.DirichletBC(V, exact)])
error = fc.error_norm(uh, exact)
fc.write("distributed.pvtu", uh)
if mesh.comm.rank == 0:
    print(f"{uh.info.solver} took {uh.info.iterations} iterations, and the error is {error:.1e}")
assert error < 0.5 / n**3
