"""Run under mpiexec by test_parallel.py: `checks.py NAME FOLDER`. Every rank asserts."""

import doctest
import json
import sys
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import sympy as sp
from meshes import SHAPES, awkward
from mpi4py import MPI
from petsc4py import PETSc
from problems import ESSENTIAL, PROBLEMS, numbers, tag_the_rest
from sympy.abc import x, y
from test_interface import described

import formc as fc
from formc import div, dot, dS, ds, dx, grad, inner, jump, parallel

comm = MPI.COMM_WORLD


def pair(mesh, *element, **options):
    V = fc.FunctionSpace(mesh, *element, **options)
    return V, fc.TrialFunction(V), fc.TestFunction(V)


def spread(mesh, root=0):
    return parallel.distribute(mesh if comm.rank == root else None)


def reference(shared):
    expected = json.loads((shared / "reference.json").read_text(encoding="utf-8"))
    for name, D in ESSENTIAL.items():
        mesh = spread(tag_the_rest(fc.read_mesh(shared / "meshes" / name), D) if comm.rank == 0 else None)
        for problem in PROBLEMS:
            if not problem.startswith(("GLS", "Stokes GLS", "Stokes MINI")):
                found = numbers(problem, mesh, D)
                assert found == pytest.approx(expected[name][problem], rel=1e-7, abs=0), (name, problem)


def solutions(_):
    """The same numbers as in one process, which other tests hold to other libraries' numbers."""
    whole = tag_the_rest(awkward("triangle", 8), ["left"])
    for mesh, root in ((whole, 0), (tag_the_rest(awkward("quadrilateral", 6, curved=True), ["left"]), comm.size - 1)):
        part = spread(mesh, root)
        assert comm.allreduce(part.owned.sum()) == mesh.num_cells
        for problem in ("diffusion P3", "SUPG P2", "Darcy RT 2", "Stokes P2/P1", "Stokes GLS P1/P1", "SIPG DG1"):
            assert numbers(problem, part, ["left"]) == pytest.approx(numbers(problem, mesh, ["left"]), rel=1e-7), (
                problem
            )
    large = parallel.unit_square(30)
    assert comm.size == 1 or max(large.num_cells, spread(fc.unit_square(30)).num_cells) < 0.7 * 1800


def tensors(_):
    def results(mesh):
        W = fc.FunctionSpace(mesh, "P", 3) * fc.FunctionSpace(mesh, "RT" if mesh.dim > 1 else "DG", 1)
        (u, s), (v, r) = fc.TrialFunctions(W), fc.TestFunctions(W)
        w = fc.interpolate((sp.sin(3 * x), [x**2] * mesh.dim), W)
        a = (
            (w[0] * u * v + inner(s, r) + div(s) * v) * dx
            + jump(u.diff(x)) * jump(v.diff(x)) * dS
            + u * v * ds("right")
        )
        A, b = fc.assemble(a), fc.assemble(fc.action(a, w))
        if isinstance(A, PETSc.Mat):
            A = fc.assemble(a, out=A)
            sizes = [A.norm(), b.norm(), A.size[0]]
        else:
            sizes = [np.linalg.norm(A.data), np.linalg.norm(b), A.shape[0]]
        return [
            *sizes,
            fc.assemble(fc.action(fc.action(a, w), w)),
            fc.error_norm(w[0], x, "H1"),
            *fc.evaluate(w[0], [[0.9] * mesh.dim]),
        ]

    for cell in SHAPES:
        mesh = awkward(cell, 3 if cell.endswith("hedron") else 9)
        assert results(spread(mesh)) == pytest.approx(results(mesh), rel=1e-10), cell
    for name, arguments in (
        ("unit_interval", (1,)),
        ("unit_interval", (2,)),
        ("rectangle", ((0, 0), (1, 2), (7, 11))),
        ("unit_cube", ((2, 3, 7),)),
    ):
        whole = getattr(fc, name)(*arguments)  # On the first of these, some ranks own no cells.
        for mesh in (getattr(parallel, name)(*arguments), spread(whole)):
            assert results(mesh) == pytest.approx(results(whole), rel=1e-10), name


def solvers(_):
    mesh = parallel.unit_square(12)
    V, u, v = pair(mesh, "P", 2)
    problem = dot(grad(u), grad(v)) * dx == -2 * v * dx, fc.DirichletBC(V, x**2)
    for options, name in (
        ({}, "cg with gamg"),
        ({"solver": {"ksp_type": "bcgs", "pc_type": "jacobi"}}, "bcgs with jacobi"),
    ):
        uh = fc.solve(*problem, **options)
        assert uh.info.solver == name and uh.info.iterations > 0 and fc.error_norm(uh, x**2) < 1e-8
    assert fc.error_norm(fc.project(x * y, V), x * y) < 1e-10
    assert fc.assemble_system(problem[0].left, problem[0].right, problem[1])[0].isSymmetric(1e-12)
    one = pair(parallel.unit_interval(1), "P", 2)
    assert fc.error_norm(fc.solve(one[1].diff(x) * one[2].diff(x) * dx == 0, fc.DirichletBC(one[0], x)), x) < 1e-12

    w = fc.Field(V)
    F = ((1 + w**2) * dot(grad(w), grad(v)) + div((1 + (x * y) ** 2) * grad(x * y)) * v) * dx
    fc.solve(F == 0, fc.DirichletBC(V, x * y), unknown=w)
    assert fc.error_norm(w, x * y) < 1e-9 and 2 < len(w.info.history) < 9
    with pytest.raises(fc.SolveError, match="Newton's method did not converge"):
        fc.solve(
            (dot(grad(w), grad(v)) - 20 * sp.exp(w) * v) * dx == 0, fc.DirichletBC(V, 0), unknown=w, max_iterations=8
        )
    assert fc.error_norm(w, x * y) < 1e-9
    penalised = (dot(grad(w), grad(v)) + 10 * (w**3 - (1 + x * y) ** 3) * v) * dx + 1e12 * (w - 1 - x * y) * v * ds
    assert fc.error_norm(fc.solve(penalised == 0, unknown=w), 1 + x * y) < 1e-8

    W = fc.FunctionSpace(mesh, "P", 2, (2,)) * fc.FunctionSpace(mesh, "P", 1)
    (u, p), (v, q), flow = fc.TrialFunctions(W), fc.TestFunctions(W), sp.Matrix([y * (1 - y), 0])
    stokes, bc = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx, fc.DirichletBC(W.sub(0), flow)
    for wh in (
        fc.solve(stokes == 0, bc, zero_mean=p),
        fc.solve(stokes + dot(grad(u) * u, v) * dx == 0, bc, zero_mean=p, unknown=fc.Field(W)),
    ):
        assert "fieldsplit" in wh.info.solver and fc.error_norm(wh.split()[1], 1 - 2 * x) < 1e-6
    with pytest.raises(fc.SolveError, match="up to a constant"):
        fc.solve(stokes == 0, bc)
    with pytest.raises(fc.SolveError, match="incompatible"):
        fc.solve(stokes == 0, fc.DirichletBC(W.sub(0), [x, 0]), zero_mean=p)


def refusals(folder):
    mesh = parallel.unit_square(9)
    V, u, v = pair(mesh, "P", 1)
    a = u * v * dx
    refused = {
        "refine": mesh.refine,
        "dP": lambda: fc.assemble(v * fc.dP((0.5, 0.5))),
        "R space": lambda: fc.FunctionSpace(mesh, "R", 0),
        "periodic": lambda: fc.FunctionSpace(mesh, "P", 1, periodic=[("left", "right")]),
        "evolve": lambda: fc.evolve(u.diff(sp.Symbol("t")) * v * dx, 0, dt=1, t_end=1),
        "eigenpairs": lambda: fc.eigenpairs(a, a),
        "operator": lambda: fc.operator(a),
        "condense": lambda: fc.solve(a == v * dx, condense=True),
        "manufacture": lambda: fc.manufacture(a, {u: x}),
        "save_field": lambda: fc.save_field(folder / "w.npz", fc.Field(V)),
        "plot": lambda: fc.plot(mesh),
    }
    for name, action in refused.items():
        with pytest.raises(fc.FormcError, match=f"{name}.* not supported on a distributed mesh|Matplotlib"):
            action()
    with pytest.raises(fc.MeshError, match="holds no boundary facet"):
        fc.assemble(v * ds(sp.Eq(y, 2 / 3)))
    with pytest.raises(fc.FormError, match="not finite"):  # On one rank only, and raised on all.
        fc.assemble(sp.sqrt(y - 0.05) * v * dx)
    with pytest.raises(fc.MeshError, match="absent.msh"):
        parallel.read_mesh(folder / "absent.msh")


def files(folder):
    mesh = parallel.unit_square(6)
    w = fc.interpolate(x**2, fc.FunctionSpace(mesh, "P", 2), name="a<b")
    fc.write(folder / "w.pvtu", w)
    for time in (0, 1):
        fc.write(folder / "series.pvd", w, time=time)
    index = ElementTree.parse(folder / "w.pvtu")
    pieces = [meshio.read(folder / piece.get("Source")) for piece in index.iter("Piece")]
    assert len(pieces) == comm.size and sum(len(piece.cells[0]) for piece in pieces) == 4 * 72
    assert all(piece.point_data["a<b"] == pytest.approx(piece.points[:, 0] ** 2) for piece in pieces)
    assert [step.get("file") for step in ElementTree.parse(folder / "series.pvd").iter("DataSet")] == [
        "series_000000.pvtu",
        "series_000001.pvtu",
    ]


def interface(_):
    pinned = (Path(__file__).parents[1] / "data" / "interface_parallel.txt").read_text(encoding="utf-8").splitlines()
    assert [described(name, getattr(parallel, name)) for name in sorted(parallel.__all__)] == pinned
    for name in parallel.__all__:
        namespace = {"fc": fc, "parallel": parallel, "MPI": MPI}
        example = doctest.DocTestParser().get_doctest(getattr(parallel, name).__doc__, namespace, name, None, 0)
        assert example.examples and not doctest.DocTestRunner().run(example).failed


def crash(_):
    _, _, v = pair(parallel.unit_square(4), "P", 1)
    if comm.rank == comm.size - 1:
        raise ValueError("trouble on the last rank")
    fc.assemble(v * dx)


if __name__ == "__main__":
    for name in sys.argv[1].split(","):
        globals()[name](Path(sys.argv[2]))
        if comm.allreduce(1) == comm.size and comm.rank == 0:
            print(f"{name} passed", flush=True)
