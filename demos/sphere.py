"""Spherical harmonics: the eigenfunctions of the Laplace-Beltrami operator, on curved quadrilaterals and triangles."""

import numpy as np
from common import MESHES, finish, panels
from sympy.abc import x, y, z

import formc as fc
from formc import dot, dx, grad

mesh = fc.read_mesh(MESHES / "sphere.msh")
V = fc.FunctionSpace(mesh, "P", 3)
u, v = fc.TrialFunction(V), fc.TestFunction(V)

# On a surface, grad is the tangential gradient. The shift by u * v keeps the constants from making the form singular.
shifted, modes = fc.eigenpairs((dot(grad(u), grad(v)) + u * v) * dx, u * v * dx, k=16)
exact = np.array([l * (l + 1) for l in range(4) for _ in range(2 * l + 1)])
volume = fc.assemble(dot(fc.CellNormal(mesh), [x, y, z]) / 3 * dx)  # By the divergence theorem.
print(f"{mesh}\nEigenvalues: {(shifted - 1).round(4)}\nVolume inside: {volume:.4f}")
assert np.allclose(shifted - 1, exact, rtol=1e-3, atol=1e-8) and np.isclose(volume, 4 * np.pi / 3, rtol=1e-3)

axes = panels(1, 3, (13, 4), subplot_kw={"projection": "3d"})
fc.plot(mesh, axes[0])
for ax, k in zip(axes[1:], (5, 12)):
    fc.plot(modes[k], ax, cmap="RdBu", title=f"eigenvalue {shifted[k] - 1:.3f}")
finish()
