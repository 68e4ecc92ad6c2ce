"""Whole problems, from mesh arrays to the solution with formc's defaults. Each must give its known answer."""

import argparse
import json
import sys

import sympy as sp
from harness import machine, run, table
from sympy.abc import t, x, y, z
from worker import peak_megabytes, seconds
from workloads import grid

import formc as fc
from formc import curl, div, dot, dx, grad, inner, laplace, sym


def force(mesh):
    return sp.Matrix([y**2, -x * y, x][: mesh.dim])


def functions(mesh, *element):
    V = fc.FunctionSpace(mesh, *element)
    return fc.TrialFunction(V), fc.TestFunction(V), fc.DirichletBC(V, 0)


def poisson(degree):
    def solve(mesh):
        u, v, bc = functions(mesh, "P", degree)
        return fc.solve((dot(grad(u), grad(v)) - v) * dx == 0, bc)

    return solve


def elasticity(mesh):
    u, v, bc = functions(mesh, "P", 2, 3)
    return fc.solve((2 * inner(sym(grad(u)), sym(grad(v))) + 1.5 * div(u) * div(v) - dot(force(mesh), v)) * dx == 0, bc)


def supg(mesh):
    u, v, bc = functions(mesh, "P", 2)
    eps, b = 1e-4, sp.Matrix([1 + y, 1 - x / 2])
    tau, transport = fc.CellDiameter(mesh) / (4 * sp.sqrt(dot(b, b))), dot(b, grad(u)) - 1
    F = eps * dot(grad(u), grad(v)) + transport * v + tau * (transport - eps * laplace(u)) * dot(b, grad(v))
    return fc.solve(F * dx(degree=4) == 0, bc)


def flow(viscosity, has_inertia):
    def solve(mesh):
        W = fc.FunctionSpace(mesh, "P", 2, mesh.dim) * fc.FunctionSpace(mesh, "P", 1)
        (u, p), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
        F = viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - dot(force(mesh), v)
        walls = fc.DirichletBC(
            W.sub(0), 0, [sp.Eq(x, 0), *(sp.Eq(axis, side) for axis in [y, z][: mesh.dim - 1] for side in (0, 1))]
        )
        if has_inertia:
            return fc.solve((F + dot(grad(u) * u, v)) * dx == 0, walls, unknown=fc.Field(W))
        return fc.solve(F * dx == 0, walls)

    return solve


def darcy(mesh):
    W = fc.FunctionSpace(mesh, "RT", 1) * fc.FunctionSpace(mesh, "DG", 0)
    (u, p), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    return fc.solve((dot(u, v) - p * div(v) - q * div(u) + q) * dx == 0)


def maxwell(mesh):
    u, v, bc = functions(mesh, "N1curl", 1)
    return fc.solve((dot(curl(u), curl(v)) + dot(u - force(mesh), v)) * dx == 0, bc)


def neo_hooke(mesh):
    V = fc.FunctionSpace(mesh, "P", 2, 3)
    w = fc.Field(V)
    F = sp.eye(3) + grad(w)
    energy = (inner(F, F) - 3) / 2 - sp.log(F.det()) + sp.log(F.det()) ** 2 - 4 * dot(force(mesh), w)
    return fc.solve(fc.derivative(energy * dx(degree=4), w) == 0, fc.DirichletBC(V, 0), unknown=w)


def heat(mesh):
    u, v, bc = functions(mesh, "P", 2)
    F = (u.diff(t) * v + dot(grad(u), grad(v)) - v) * dx
    for _, uh in fc.evolve(F, 0, bc, dt=0.001, t_end=0.2, scheme="backward-euler"):
        last = uh
    return last


# The solver, the cell, the divisions, and the integral of |u|^2 from DOLFINx and NGSolve. Their meshes had other
# random moves, which changes its fifth digit.
PROBLEMS = {
    "poisson-p2-2d": (poisson(2), "triangle", 300, 1.70251052e-3),
    "poisson-p1-3d": (poisson(1), "tetrahedron", 64, 6.22920644e-4),
    "elasticity-p2-3d": (elasticity, "tetrahedron", 16, 1.01737921e-4),
    "supg-p2-2d": (supg, "triangle", 250, 0.111906872),
    "stokes-2d": (flow(1, False), "triangle", 128, 3.11430174e-5),
    "stokes-3d": (flow(1, False), "tetrahedron", 13, 7.15695125e-5),
    "darcy-3d": (darcy, "tetrahedron", 22, 2.02674587e-2),
    "maxwell-3d": (maxwell, "tetrahedron", 22, 6.33362964e-3),
    "navier-stokes-2d": (flow(sp.Rational(1, 40), True), "triangle", 64, 4.86488266e-2),
    "neo-hooke-3d": (neo_hooke, "tetrahedron", 9, 1.417612e-3),
    "heat-2d": (heat, "triangle", 128, 1.63556046e-3),
}


def child(name):
    solve, cell, n, expected = PROBLEMS[name]
    solve(fc.Mesh(*grid(cell, 3)))  # Compiling is outside the timing.
    arrays = grid(cell, n)
    time, field = seconds(lambda: solve(fc.Mesh(*arrays)))
    u = field.split()[0] if len(field.space.parts) > 1 else field
    if abs((found := fc.assemble(inner(u, u) * dx)) / expected - 1) > 1e-4:
        sys.exit(f"{name} gives {found}, not {expected}.")
    return [
        name,
        f"{field.space.num_dofs:,}",
        field.info.solver,
        field.info.iterations,
        f"{time:.1f}",
        f"{peak_megabytes():.0f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(PROBLEMS))
    names = parser.parse_args().problems or PROBLEMS
    print(f"{machine()}\n")
    rows = [run([sys.executable, __file__, "child", name]) for name in names]
    table(["Problem", "Unknowns", "Method", "Iterations", "Seconds", "Peak MB"], rows)


if __name__ == "__main__":
    print(json.dumps(child(sys.argv[2]))) if sys.argv[1:2] == ["child"] else main()
