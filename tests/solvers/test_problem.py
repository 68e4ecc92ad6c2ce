"""A Problem sees every change between its solves, and does no work for what has not changed."""

import pytest
import sympy as sp
from sympy.abc import k, t, x, y

import formc as fc
from formc import dot, dx, grad
from formc.assembly.assembler import Assembler

f = sp.Function("f")(x, y)


def functions():
    V = fc.FunctionSpace(fc.unit_square(4), "P", 2)
    return V, fc.TrialFunction(V), fc.TestFunction(V)


@pytest.fixture
def assembled(monkeypatch):
    """The kinds of result that have been assembled."""
    kinds = []

    def counted(kind):
        method = getattr(Assembler, kind)
        return lambda *arguments: kinds.append(kind) or method(*arguments)

    for kind in ("matrix", "vector"):
        monkeypatch.setattr(Assembler, kind, counted(kind))
    return kinds


def test_only_what_changed_is_assembled(assembled):
    V, u, v = functions()
    old = fc.interpolate(1, V)
    problem = fc.Problem(k * u * v * dx == old * v * dx)
    for value, source, work in ((2, 1, ["vector", "matrix"]), (2, 1, []), (2, 3, ["vector"]), (4, 3, ["matrix"])):
        assembled.clear()
        old.values = source
        uh = problem.solve({k: value})
        assert uh.values == pytest.approx(source / value) and assembled == work
        assert uh.info.factorisations == work.count("matrix") and uh.info.solver == "direct"


def test_open_data_of_every_kind_may_change(assembled):
    V, u, v = functions()
    problem, level, field = fc.Problem(f * u * v * dx == v * dx), [2.0], fc.interpolate(8, V)

    def changing(x, y):
        return level[0] + 0 * x

    for value, expected in ((changing, 2), (lambda p: 5 + 0 * p[0], 5), (3, 3), (4, 4), (field, 8), (changing, 2)):
        assert problem.solve({f: value}).values == pytest.approx(1 / expected)
    assert problem.solve({f: changing}).info.factorisations == 0
    assembled.clear()
    assert problem.solve({f: changing}).values == pytest.approx(1 / 2) and not assembled
    level[0] = 10
    assert problem.solve({f: changing}).values == pytest.approx(1 / 10)


def test_regions_and_boundary_values_may_change():
    V, u, v = functions()
    V.mesh.tag_cells("heavy", x < 2)
    problem = fc.Problem(u * v * dx + u * v * dx("heavy") == v * dx)
    assert problem.solve().values == pytest.approx(0.5)
    V.mesh.tag_cells("heavy", x < 0.5)
    uh = problem.solve()
    assert fc.assemble(uh * dx + uh * dx(x < 0.5)) == pytest.approx(1)

    edge = [2.0]
    problem = fc.Problem(u * v * dx + u * v * dx(lambda p: p[0] < edge[0]) == v * dx)
    assert [problem.solve().info.factorisations for _ in range(2)] == [1, 0]
    edge[0] = 0.5
    assert problem.solve().values == pytest.approx(uh.values)

    problem = fc.Problem(dot(grad(u), grad(v)) * dx == 0, fc.DirichletBC(V, t * x))
    first, second = (problem.solve({t: time}) for time in (1, 2))
    assert fc.error_norm(first, x) + fc.error_norm(second, 2 * x) < 1e-13 and second.info.factorisations == 0


def test_a_failure_is_not_remembered():
    _, u, v = functions()
    problem = fc.Problem((dot(grad(u), grad(v)) + k * u * v) * dx == v * dx)
    for _ in range(2):
        with pytest.raises(fc.SolveError, match="singular"):
            problem.solve({k: 0})
    assert problem.solve({k: 2}).values == pytest.approx(0.5)


def test_a_nonlinear_problem_goes_on_from_its_last_solution():
    V, _, v = functions()
    w = fc.interpolate(1, V)
    problem = fc.Problem((w**3 - k**3) * v * dx == 0, iter([fc.DirichletBC(V, k)]), unknown=w)
    for value in (1.5, 2):
        assert problem.solve({k: value}) is w and w.values == pytest.approx(value)


def test_a_linear_run_with_constant_data_assembles_once(assembled):
    _, u, v = functions()
    *_, (_, uh) = fc.evolve((u.diff(t) + u - 1) * v * dx, 0, dt=1, t_end=10, scheme="backward-euler")
    assert uh.values == pytest.approx(1 - 0.5**10) and sorted(assembled) == ["matrix", "matrix", "vector"]
