"""From mesh arrays to a solution, against scikit-fem with PyAMG; and iteration counts under refinement."""

import argparse
import json
import statistics
import sys
import time

import numpy as np
from harness import machine, run, table
from worker import peak_megabytes
from workloads import grid


def poisson(mesh, **options):
    import formc as fc

    V = fc.FunctionSpace(mesh, "P", 1)
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    return fc.solve(fc.dot(fc.grad(u), fc.grad(v)) * fc.dx == v * fc.dx, [fc.DirichletBC(V, 0)], **options)


def stokes(mesh, **options):
    from sympy.abc import y

    import formc as fc

    W = fc.FunctionSpace(mesh, "P", 2, (mesh.dim,)) * fc.FunctionSpace(mesh, "P", 1)
    (u, p), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    F = (fc.inner(fc.grad(u), fc.grad(v)) - p * fc.div(v) - q * fc.div(u) - y**2 * v[0]) * fc.dx
    return fc.solve(F == 0, [fc.DirichletBC(W.sub(0), 0)], zero_mean=p, **options)


def with_formc(points, cells):
    import formc as fc

    return poisson(fc.Mesh(points, cells)).values


def with_skfem(points, cells):
    import pyamg
    import skfem
    from skfem.models import laplace, unit_load

    basis = skfem.Basis(skfem.MeshTet(points.T.copy(), cells.T.copy()), skfem.ElementTetP1(), intorder=1)
    A, b, x, free = skfem.condense(laplace.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs())
    x[free] = pyamg.smoothed_aggregation_solver(A).solve(b, tol=1e-10, accel="cg")
    return x


def timed(name, n):
    solve = globals()[f"with_{name}"]
    solve(*grid("tetrahedron", 3))  # Imports and compiling are outside the timing.
    arrays, start = grid("tetrahedron", n), time.perf_counter()
    solution = solve(*arrays)
    return {"seconds": time.perf_counter() - start, "memory": peak_megabytes(), "norm": np.linalg.norm(solution)}


def iterations():
    import formc as fc

    rows = []
    for name, problem, solver, cell, n in [
        ("Poisson P1, 2D", poisson, "cg", "triangle", 64),
        ("Poisson P1, 3D", poisson, "cg", "tetrahedron", 12),
        ("Taylor-Hood, 2D", stokes, "minres", "triangle", 24),
        ("Taylor-Hood, 3D", stokes, "minres", "tetrahedron", 4),
    ]:
        fields = (problem(fc.Mesh(*grid(cell, n * 2**k)), solver=solver) for k in range(4))
        counts = [(field.info.iterations, field.space.num_dofs) for field in fields]
        rows.append([name, *(f"{count} ({dofs:,})" for count, dofs in counts), f"{counts[-1][0] / counts[0][0]:.2f}"])
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print(f"{machine()}\n")
    if options.rounds:
        rounds = [
            [run([sys.executable, __file__, "child", name]) for name in ("formc", "skfem")]
            for _ in range(options.rounds)
        ]
        own, peer = ({key: statistics.median(r[k][key] for r in rounds) for key in rounds[0][k]} for k in (0, 1))
        if abs(own["norm"] / peer["norm"] - 1) > 1e-7:
            sys.exit("The two solutions differ.")
        rows = [
            [label, f"{own[key]:.1f}", f"{peer[key]:.1f}", f"{peer[key] / own[key]:.1f}"]
            for label, key in (("Seconds", "seconds"), ("Peak MB", "memory"))
        ]
        table(["3D Poisson, 1,030,301 unknowns", "formc", "scikit-fem with PyAMG", "Ratio"], rows)
    table(
        ["Iterations (unknowns)", "Coarsest", "Refined once", "Twice", "Three times", "Growth"],
        run([sys.executable, __file__, "child", "iterations"]),
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["child"]:
        print(json.dumps(iterations() if sys.argv[2] == "iterations" else timed(sys.argv[2], 100)))
    else:
        main()
