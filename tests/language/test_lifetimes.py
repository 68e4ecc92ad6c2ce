"""What the user drops is freed, and SymPy's cache keeps all that is not formc's."""

import gc
import weakref

import pytest
import sympy as sp
from sympy.abc import a, t, x, y

import formc as fc
from formc import dot, dx, grad
from formc.language import lifetimes


def test_dropped_meshes_spaces_and_fields_are_freed():
    def work():
        V = fc.FunctionSpace(fc.unit_square(2), "P", 1, 2)
        u, v, h, K = fc.TrialFunction(V), fc.TestFunction(V), fc.CellDiameter(V.mesh), sp.Function("K")
        w = fc.solve(dot(u - sp.Matrix([x, y]), v) * h * dx == 0)
        F = fc.named("F", sp.eye(2) + grad(w))
        energy = sp.diff(sp.log(F.det()), F).trace() + K(w[0] ** 2).diff(x) + sp.Max(w[1], 0) * sp.sqrt(dot(w, w))
        fc.assemble(fc.derivative(energy * dx, w), {K: sp.Lambda(a, a**2)})
        str(sp.expand(w[0] * (w[1] + 1)).subs(x, 1))
        return [weakref.ref(thing) for thing in (V.mesh, V, w, w[0], w.values)]

    references = work()
    gc.collect()
    assert [reference() for reference in references] == [None] * 5


def test_what_an_expression_holds_stays():
    square = fc.interpolate(3, fc.FunctionSpace(fc.unit_square(2), "P", 1)) ** 2 + 1
    gc.collect()
    assert fc.assemble(square * dx) == pytest.approx(10)


def test_the_users_own_entries_stay():
    def own():
        return [sp.sin(a + 17) * a, sp.Pow(a, 31, evaluate=False), sp.Add(a, 19, x)]

    before, w = own(), fc.Field(fc.FunctionSpace(fc.unit_square(1), "P", 1))
    sp.sin(w + 1) * w**31
    gc.collect()
    assert all(first is second for first, second in zip(before, own()))


def test_a_time_loop_keeps_few_steps_without_being_told(monkeypatch):
    V = fc.FunctionSpace(fc.unit_square(8), "P", 1)
    monkeypatch.setattr(lifetimes, "_BYTES_BETWEEN_COLLECTIONS", 8 * 8 * V.num_dofs)
    u, v, steps = fc.TrialFunction(V), fc.TestFunction(V), []
    for _, uh in fc.evolve((u.diff(t) + u) * v * dx, 1, dt=0.1, t_end=3):
        fc.assemble(uh**2 * dx)
        steps.append(weakref.ref(uh.values))
    assert sum(step() is not None for step in steps) <= 11
