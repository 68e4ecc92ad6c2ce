"""3D Poisson with a million unknowns, assembled into PETSc on one rank and on two. Needs the mpi extra."""

import json
import statistics
import sys

from harness import machine, run, table
from worker import peak_megabytes, seconds


def child():
    import formc as fc
    from formc import parallel

    def form(mesh):
        V = fc.FunctionSpace(mesh, "P", 1)
        return fc.dot(fc.grad(fc.TrialFunction(V)), fc.grad(fc.TestFunction(V))) * fc.dx

    def slowest(action):
        mesh.comm.barrier()
        time, result = seconds(action)
        return max(mesh.comm.allgather(time)), result

    fc.assemble(form(parallel.unit_cube(4)))
    mesh = parallel.unit_cube(100)
    a = form(mesh)
    first, A = slowest(lambda: fc.assemble(a))
    repeat = statistics.median(slowest(lambda: fc.assemble(a, out=A))[0] for _ in range(5))
    results = [first, repeat, max(mesh.comm.allgather(peak_megabytes())), A.norm()]
    if mesh.comm.rank == 0:
        print(json.dumps(results))


def main():
    rounds = [[run(["mpiexec", "-n", ranks, sys.executable, __file__, "child"]) for ranks in (1, 2)] for _ in range(5)]
    one, two = ([statistics.median(values) for values in zip(*(r[k] for r in rounds))] for k in (0, 1))
    if abs(one[3] / two[3] - 1) > 1e-10:
        sys.exit("The two matrices differ.")
    print(f"{machine()}\n")
    rows = [
        [label, f"{one[k]:.2f}", f"{two[k]:.2f}", f"{one[k] / two[k]:.2f} times as fast"]
        for k, label in enumerate(["First assembly, s", "Repeat assembly, s"])
    ]
    table(
        ["", "1 rank", "2 ranks", "Ratio"],
        [*rows, ["Peak MB per rank", f"{one[2]:.0f}", f"{two[2]:.0f}", f"{two[2] / one[2]:.0%}"]],
    )


if __name__ == "__main__":
    child() if sys.argv[1:] else main()
