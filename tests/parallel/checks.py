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
from meshes import SHAPES, awkward, disc, sphere, unit_mesh
from mpi4py import MPI
from petsc4py import PETSc
from problems import ESSENTIAL, PROBLEMS, numbers, tag_the_rest
from promise import broken_promises, promised
from sympy.abc import t, x, y

import formc as fc
from formc import div, dot, dS, ds, dx, grad, inner, jump, parallel
from formc.solvers.schemes import SCHEMES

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


def last(steps):
    return list(steps)[-1][1]


def scales(_):
    """Neither a penalty nor the units change the answer."""
    for penalty in (1e12, 1e30, 1e100):
        _, u, v = pair(parallel.unit_square(16), "P", 2)
        for solver in ("auto", "direct", {"ksp_type": "bcgs", "pc_type": "jacobi"}):
            uh = fc.solve(
                (dot(grad(u), grad(v)) - v) * dx + penalty * (u - 1) * v * ds("left") == 0, solver=solver, rtol=1e-12
            )
            assert fc.error_norm(uh, 1 + x - x**2 / 2) < 1e-8, (penalty, solver)
            assert uh.info.solver == "cg with gamg" or solver != "auto"
    mesh, k, mu = parallel.unit_square(8), sp.Symbol("k"), sp.Symbol("mu")
    W = fc.FunctionSpace(mesh, "RT", 1) * fc.FunctionSpace(mesh, "DG", 0)
    (s, p), (r, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    darcy = (dot(s, r) / k - p * div(r) - q * div(s)) * dx + x * dot(r, fc.FacetNormal(mesh)) * ds
    for value in (1e-18, 1e-12, 1e12):
        wh = fc.solve(darcy == 0, params={k: value})
        assert "fieldsplit" in wh.info.solver and fc.error_norm(wh.split()[0] / value, [-1, 0]) < 1e-8
    W = fc.FunctionSpace(mesh, "P", 2, (2,)) * fc.FunctionSpace(mesh, "P", 1)
    (u, p), (v, q), flow = fc.TrialFunctions(W), fc.TestFunctions(W), sp.Matrix([y * (1 - y), 0])
    stokes = (mu * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    for value in (1e-9, 1e21):
        wh = fc.solve(stokes == 0, fc.DirichletBC(W.sub(0), flow), {mu: value}, zero_mean=p)
        assert "fieldsplit" in wh.info.solver and fc.error_norm(wh.split()[1] / value, 1 - 2 * x) < 1e-6


def singularities(_):
    mesh = parallel.unit_square(8)
    V, u, v = pair(mesh, "P", 1)
    with pytest.raises(fc.SolveError, match="singular"):  # Nothing holds the right quarter.
        fc.solve(
            sp.Piecewise((0, (x > 0.5) & (x < 0.75)), (1, True)) * dot(grad(u), grad(v)) * dx == 0,
            fc.DirichletBC(V, 1, "left"),
        )
    W = fc.FunctionSpace(mesh, "P", 1, (2,)) * V
    (s, p), (r, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    unstable = (inner(grad(s), grad(r)) - p * div(r) - q * div(s) - y * r[0]) * dx
    for solver in ("auto", "direct", "gmres"):
        with pytest.raises(fc.SolveError, match="singular"):
            fc.solve(unstable == 0, fc.DirichletBC(W.sub(0), 0), zero_mean=p, solver=solver)
    _, u, v = pair(mesh, "P", 3, (2,))
    exact = sp.Matrix([x**2 * (3 - 2 * x), y**2 * (3 - 2 * y)]) - sp.ones(2, 1) / 2
    uh = fc.solve((inner(grad(u), grad(v)) + dot(fc.laplace(exact, 2), v)) * dx == 0, zero_mean=True)
    assert uh.info.solver == "cg with gamg" and fc.error_norm(uh, exact) < 1e-8
    # The constant is free, but not in the transposed problem.
    _, u, v = pair(mesh, "P", 3)
    exact = x**2 * (3 - 2 * x) - sp.Rational(1, 2)
    F = (dot(grad(u), grad(v)) + (u - exact).diff(x) * v + exact.diff(x, 2) * v) * dx
    assert fc.error_norm(fc.solve(F == 0, zero_mean=True), exact) < 1e-8


def options(_):
    V, u, v = pair(parallel.unit_square(12), "P", 2)
    linear, bc = dot(grad(u), grad(v)) * dx == -2 * v * dx, fc.DirichletBC(V, x**2)
    loose, strict = (fc.solve(linear, bc, solver={"ksp_rtol": rtol}).info for rtol in (1e-3, 1e-13))
    assert loose.iterations < strict.iterations and strict.residual < 1e-12 < loose.residual < 1e-3
    with pytest.raises(fc.SolveError, match="did not converge"):
        fc.solve(linear, bc, solver={"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 3})
    with pytest.raises(fc.SolveError, match="PETSc failed"):
        fc.solve(linear, bc, solver={"ksp_type": "no such method"})
    command_line = PETSc.Options()
    command_line["pc_type"] = "sor"
    assert fc.solve(linear, bc, solver={"pc_type": "jacobi"}).info.solver == "cg with sor"
    del command_line["pc_type"]

    w = fc.Field(V)
    F = ((1 + w**2) * dot(grad(w), grad(v)) + div((1 + (x * y) ** 2) * grad(x * y)) * v) * dx
    bc, steps = fc.DirichletBC(V, x * y), {}
    for name, solver in {
        "plain": {"snes_linesearch_type": "basic"},
        "damped": {"snes_linesearch_type": "basic", "snes_linesearch_damping": 0.5},
        "trust region": {"snes_type": "newtontr"},
        "inexact": {"snes_ksp_ew": None},
    }.items():
        w.values[:] = 0
        fc.solve(F == 0, bc, unknown=w, solver=solver)
        assert fc.error_norm(w, x * y) < 1e-9, name
        steps[name] = len(w.info.history)
    assert steps["damped"] > 30 > 10 > steps["plain"]  # A half step only halves the error.
    w.values[:] = 0
    with pytest.raises(fc.SolveError, match="SNES stopped with DIVERGED_MAX_IT"):
        fc.solve(F == 0, bc, unknown=w, solver={"snes_max_it": 1})


def heat(_):
    """Every scheme gives what it gives in one process, which other tests hold to its order."""

    def run(mesh, scheme, **options):
        V, u, v = pair(mesh, "P", 1)
        source = fc.explicit(u**2 * v * dx) if scheme.startswith("imex") else sp.sin(t + y) * v * dx
        F = (u.diff(t) * v + dot(grad(u), grad(v)) / 50) * dx - source
        uh = last(fc.evolve(F, x * y, fc.DirichletBC(V, t * y, "left"), dt=0.02, t_end=0.07, scheme=scheme, **options))
        return [fc.assemble(uh**2 * dx), fc.evaluate(uh, [0.3, 0.6])]

    whole = fc.unit_square(7)
    part = spread(whole)
    for scheme in sorted(set(SCHEMES) - {"newmark", "leapfrog"}):
        assert run(part, scheme) == pytest.approx(run(whole, scheme), rel=1e-8), scheme
    assert run(part, "rk4", lumped=True) == pytest.approx(run(whole, "rk4", lumped=True), rel=1e-12)
    assert run(part, "bdf2", solver={"pc_type": "jacobi"}) == pytest.approx(run(whole, "bdf2"), rel=1e-8)

    # These solutions are in the space, and linear in time.
    V, u, v = pair(part, "P", 2)
    exact, k = (1 + t) * x**2, sp.Function("k")(x, y)
    F = (u.diff(t) * v + (1 + u) * dot(grad(u), grad(v)) - (x**2 - div((1 + exact) * grad(exact))) * v) * dx
    uh = last(fc.evolve(F, exact, fc.DirichletBC(V, exact), dt=0.1, t_end=0.2))
    assert fc.error_norm(uh, exact.subs(t, 0.2)) < 1e-9
    F = (u.diff(t) * v + k * dot(grad(u), grad(v)) - (x**2 - 2 * (1 + t)) * v) * dx
    uh = last(fc.evolve(F, exact, fc.DirichletBC(V, exact), {k: lambda x, y: 1 + 0 * x}, dt=0.1, t_end=0.5))
    assert fc.error_norm(uh, exact.subs(t, 0.5)) < 1e-9 and uh.info.factorisations == 1
    W = fc.FunctionSpace(part, "P", 2, (2,)) * fc.FunctionSpace(part, "P", 1)
    (u, p), (v, q), flow = fc.TrialFunctions(W), fc.TestFunctions(W), sp.Matrix([y * (1 - y), 0])
    stokes = (dot(u.diff(t) - flow, v) + inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    for scheme in ("bdf2", "radau3"):
        wh = last(
            fc.evolve(stokes, 0, fc.DirichletBC(W.sub(0), t * flow), dt=0.1, t_end=0.2, scheme=scheme, zero_mean=p)
        )
        assert fc.error_norm(wh.split()[1], 0.2 * (1 - 2 * x)) < 1e-6, scheme


def waves(_):
    def run(mesh):
        V, u, v = pair(mesh, "P", 1)
        F, bc, found = (u.diff(t, 2) * v + dot(grad(u), grad(v))) * dx, fc.DirichletBC(V, 0), []
        start = sp.sin(sp.pi * x) * sp.sin(sp.pi * y)
        for options in ({"scheme": "newmark"}, {"scheme": "leapfrog"}, {"scheme": "leapfrog", "lumped": True}):
            uh = last(fc.evolve(F, start, bc, velocity=x * start, dt=0.01, t_end=0.1, **options))
            found += [fc.assemble(uh**2 * dx), fc.assemble(uh.info.velocity**2 * dx)]
        with pytest.raises(fc.SolveError, match="the stable step is"):
            last(fc.evolve(F, x * y, bc, dt=0.2, t_end=100, scheme="leapfrog"))
        transport = (u.diff(t) + u.diff(x)) * v * dx + dot(grad(u), grad(v)) / 100 * dx
        return found, [fc.stable_time_step(F, bc), fc.stable_time_step(transport, bc, scheme="rk4", lumped=True)]

    (found, limits), (expected, expected_limits) = run(parallel.unit_square(16)), run(fc.unit_square(16))
    assert found == pytest.approx(expected, rel=1e-8) and limits == pytest.approx(expected_limits, rel=2e-3)


def eigenvalues(_):
    def modes(mesh, k, degree, **options):
        V, u, v = pair(mesh, "P", degree)
        values, fields = fc.eigenpairs(dot(grad(u), grad(v)) * dx, u * v * dx, k=k, **options)
        products = [[fc.assemble(f * g * dx) for f in fields[:4]] for g in fields[:4]]
        assert products == pytest.approx(np.eye(min(k, 4)), abs=1e-8)
        assert [fc.assemble(dot(grad(f), grad(f)) * dx) for f in fields] == pytest.approx(values, abs=1e-7)
        return values / np.pi**2

    square = parallel.unit_square(6, "quadrilateral")
    assert modes(square, 6, 4) == pytest.approx([0, 1, 1, 2, 4, 4], abs=1e-5)
    assert modes(square, 2, 4, shift=5 * np.pi**2) == pytest.approx([5, 5], abs=1e-5)
    assert modes(parallel.unit_cube(3, "hexahedron"), 7, 3) == pytest.approx([0, 1, 1, 1, 2, 2, 2], abs=1e-4)
    assert modes(parallel.unit_interval(2), 3, 8) == pytest.approx([0, 1, 4], abs=1e-7)
    V, u, v = pair(square, "P", 4)
    advected = (dot(grad(u), grad(v)) + 2 * u.diff(x) * v) * dx
    values, _ = fc.eigenpairs(advected, u * v * dx, fc.DirichletBC(V, 0), k=1)
    assert values == pytest.approx([2 * np.pi**2 + 1], rel=1e-7)


def checkpointed():
    """Pairs of a whole mesh and the same mesh distributed, each with a mixed space and a function in it."""
    curved, tetrahedra = awkward("triangle", 5, curved=True), awkward("tetrahedron", 2)
    meshes = [(curved, spread(curved, comm.size - 1)), (tetrahedra, spread(tetrahedra))]
    meshes += [(fc.unit_square((5, 4), "quadrilateral"), parallel.unit_square((5, 4), "quadrilateral"))]
    meshes += [
        (fc.unit_cube((2, 2, 3)), parallel.unit_cube((2, 2, 3))),
        (fc.unit_interval(1), parallel.unit_interval(1)),
    ]
    for pair_of_meshes in meshes:
        dim = pair_of_meshes[0].dim
        second = ("RT", 2) if dim > 1 else ("DG", 1, (1,))
        spaces = [fc.FunctionSpace(mesh, "P", 3, (2,)) * fc.FunctionSpace(mesh, *second) for mesh in pair_of_meshes]
        yield *spaces, ([sp.sin(3 * x), x**4], [sp.exp(k * x) for k in range(dim)])


def save(folder):
    for k, (_, W, value) in enumerate(checkpointed()):
        fc.save_field(folder / f"{k}.npz", fc.interpolate(value, W, name="state"))


def load(folder):
    """What `save` wrote, on however many ranks, opens here and in one process."""
    for k, (whole, W, value) in enumerate(checkpointed()):
        for space in (whole, W):
            loaded = fc.load_field(folder / f"{k}.npz", space)
            assert loaded.name == "state"
            assert loaded.values == pytest.approx(fc.interpolate(value, space).values, abs=1e-12)
        fc.save_field(folder / "again.npz", loaded)
        assert (np.load(folder / "again.npz")["values"] == np.load(folder / f"{k}.npz")["values"]).all()
    with pytest.raises(fc.FormError, match="different mesh"):
        fc.load_field(folder / "0.npz", W)
    with pytest.raises(fc.FormcError, match="Cannot load"):
        fc.load_field(folder / "absent.npz", W)


def refusals(folder):
    mesh = parallel.unit_square(9)
    V, u, v = pair(mesh, "P", 1)
    a = u * v * dx
    refused = {
        "refine": mesh.refine,
        "dP": lambda: fc.assemble(v * fc.dP((0.5, 0.5))),
        "R space": lambda: fc.FunctionSpace(mesh, "R", 0),
        "periodic": lambda: fc.FunctionSpace(mesh, "P", 1, periodic=[("left", "right")]),
        "operator": lambda: fc.operator(a),
        "condense": lambda: fc.solve(a == v * dx, condense=True),
        "manufacture": lambda: fc.manufacture(a, {u: x}),
        "plot": lambda: fc.plot(mesh),
        "region": lambda: fc.FunctionSpace(mesh, "P", 1, on=dx(x < 0.5)),
        "along": lambda: fc.DirichletBC(fc.FunctionSpace(mesh, "P", 1, shape=2), 0, along=[1, 1]),
    }
    for name, action in refused.items():
        with pytest.raises(fc.FormcError, match=f"{name}.* not supported on a distributed mesh|Matplotlib"):
            action()
    for action in (
        lambda: fc.assemble(sp.I * a),
        lambda: fc.solve(a == v * dx, [fc.DirichletBC(V, sp.I, "top")]),
        lambda: fc.assemble(sp.Function("f")(x, y) * v * dx, {"f": lambda x, y: np.emath.sqrt(y - 0.05)}),
        lambda: fc.Field(V, dtype=complex),
    ):
        with pytest.raises(fc.FormcError, match="omplex.* not supported on a distributed mesh"):
            action()
    history = fc.interpolate(x, fc.FunctionSpace(mesh, "Quadrature", 2))
    assert fc.assemble(history**2 * dx) == pytest.approx(1 / 3)
    cells = fc.solve(a == 0, [fc.DirichletBC(V, 1, dx(x < 1 / 3))])
    assert fc.assemble(cells * dx(x < 1 / 3)) == pytest.approx(1 / 3)
    with pytest.raises(fc.MeshError, match="holds no boundary facet"):
        fc.assemble(v * ds(sp.Eq(y, 2 / 3)))
    with pytest.raises(fc.FormError, match="not finite"):  # On one rank only, and raised on all.
        fc.assemble(sp.sqrt(y - 0.05) * v * dx)
    with pytest.raises(fc.MeshError, match="absent.msh"):
        parallel.read_mesh(folder / "absent.msh")


def equal_spaces(_):
    """One rank may be left with an earlier space where the others have a new one."""
    mesh = parallel.unit_square(4)
    spaces = [fc.FunctionSpace(mesh, "P", 1) for _ in range(2)]
    for V in (spaces[0], spaces[mesh.comm.rank % 2]):
        u, v = fc.TrialFunction(V), fc.TestFunction(V)
        assert len(parallel.global_dofs(V)) == V.num_dofs
        assert fc.error_norm(fc.solve(dot(grad(u - x), grad(v)) * dx == 0, zero_mean=True), x - 0.5) < 1e-8


def cell_types(_):
    for mesh, name in (
        (unit_mesh("mixed square", 2), "mixed"),
        (unit_mesh("prism", 1), "prism"),
        (sphere("triangle", 1), "surface"),
    ):
        with pytest.raises(fc.MeshError, match=f"{name}.*cannot be distributed"):
            spread(mesh)
    curved = disc("triangle", 1, degree=4)
    assert fc.assemble(x**2 * dx(spread(curved))) == pytest.approx(fc.assemble(x**2 * dx(curved)), rel=1e-13)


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
    names = {name: getattr(parallel, name) for name in parallel.__all__}
    assert broken_promises("interface_parallel.txt", names | {"mesh": parallel.unit_square(2)}) == []
    assert set(names) <= {name for name, _ in promised("interface_parallel.txt")}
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
