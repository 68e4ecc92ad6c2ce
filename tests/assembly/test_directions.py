"""Conditions along one direction, and conditions on cells."""

import numpy as np
import pytest
import sympy as sp
from meshes import annulus, awkward, of_order, unit_mesh
from sympy.abc import t, x, y, z

import formc as fc
from formc import div, dot, ds, dx, grad, inner, sym

TURN = np.array([[2, 2, -1], [-1, 2, 2], [2, -1, 2]]) / 3
TURNS = {2: np.array([[0.8, 0.6], [-0.6, 0.8]]), 3: TURN}


def turned(mesh):
    return mesh.moved(mesh.points @ TURNS[mesh.dim])


def vectors(mesh, degree=2):
    V = fc.FunctionSpace(mesh, "P", degree, shape=mesh.dim)
    return V, fc.TrialFunction(V), fc.TestFunction(V)


def stokes(mesh):
    W = vectors(mesh)[0] * fc.FunctionSpace(mesh, "P", 1)
    (u, p), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    return W, u, v, (2 * inner(sym(grad(u)), sym(grad(v))) - p * div(v) - q * div(u)) * dx


def slip(V, where=None, value=0):
    return fc.DirichletBC(V, value, where, along=fc.FacetNormal(V.mesh))


@pytest.mark.parametrize("options", [{}, {"solver": "minres", "rtol": 1e-12}, {"solver": "gmres", "rtol": 1e-12}])
@pytest.mark.parametrize("degree", [1, 2])
def test_slip_lets_a_fluid_turn_rigidly(degree, options):
    W, _, _, F = stokes(annulus(2, degree))
    bcs = [fc.DirichletBC(W.sub(0), [-y, x], "inner"), slip(W.sub(0), "outer")]
    velocity, _ = fc.solve(F == 0, bcs, zero_mean=W.sub(1), **options).split()
    assert fc.error_norm(velocity, [-y, x]) < 1e-8


def test_and_to_third_order_on_an_uneven_mesh():
    errors = []
    for n in (3, 6):
        W, _, _, F = stokes(annulus(n, 2, uneven=0.15))
        bcs = [fc.DirichletBC(W.sub(0), [-y, x], "inner"), slip(W.sub(0), "outer")]
        errors.append(fc.error_norm(fc.solve(F == 0, bcs, zero_mean=W.sub(1)).split()[0], [-y, x]))
    assert errors[1] < errors[0] / 7.5


def bent(cell):
    def warp(points):
        return points + 0.1 * np.sin(2 * np.roll(points, 1, axis=1))

    return of_order(unit_mesh(cell, 3), 2 if cell != "tetrahedron" else 1, warp)


@pytest.mark.parametrize("cell", ["triangle", "mixed square", "tetrahedron", "hexahedron"])
def test_no_flux_passes_a_wall_and_corners_are_held(cell):
    V, u, v = vectors(mesh := bent(cell))
    w = fc.solve(dot(u - sp.Matrix([1 + y, x**2, 3 * x][: mesh.dim]), v) * dx == 0, [slip(V)])
    corner = 1 + 0.1 * np.sin(2) * np.ones(mesh.dim)
    assert abs(fc.assemble(dot(w, fc.FacetNormal(mesh)) * ds(degree=8))) < 1e-14
    assert abs(fc.evaluate(w, corner)).max() < 1e-12 and fc.assemble(dot(w, w) * ds) > 1


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
@pytest.mark.parametrize("options", [{}, {"solver": "cg", "rtol": 1e-13}])
def test_slanted_walls_give_the_turned_solution_of_straight_ones(cell, options):
    straight = awkward(cell, 2)
    load, rotation = np.array([1, 2, 3][: straight.dim]), TURNS[straight.dim]
    V, u, v = vectors(straight)
    rollers = [fc.DirichletBC(V.sub(0), 0.1, "right"), fc.DirichletBC(V.sub(1), 0, ["bottom", "top"])]
    F = (inner(sym(grad(u)), grad(v)) + dot(u - sp.Matrix(load), v)) * dx
    expected = fc.solve(F == 0, rollers).values.reshape(-1, straight.dim) @ rotation
    V, u, v = vectors(turned(straight))
    a, L = (inner(sym(grad(u)), grad(v)) + dot(u, v)) * dx, dot(load @ rotation, v) * dx
    given = [fc.DirichletBC(V, 0.2, "right", along=2 * rotation[0]), slip(V, "bottom"), slip(V, "top")]
    for bcs in (given, [slip(V, "right", 0.1), slip(V, ["bottom", "top"])]):
        assert np.allclose(fc.solve(a == L, bcs, **options).values, expected.ravel(), rtol=0, atol=1e-10)
    A, b = fc.assemble_system(a, L, given)
    assert abs(A - A.T).max() < 1e-14 and np.allclose(A @ expected.ravel(), b)
    operator = fc.operator(a, bcs=given)
    assert np.allclose(operator @ b, A @ b) and np.allclose(operator.diagonal(), A.diagonal())


@pytest.mark.filterwarnings("ignore:The data are incompatible")
@pytest.mark.slow
def test_quadratic_faces_on_a_ball():
    """Their normals are right to second order, and their vertices leak a little."""
    corners = np.vstack([np.eye(3), -np.eye(3), [0, 0, 0]])
    diamond = fc.Mesh(corners, [[a, b, c, 6] for a in (0, 3) for b in (1, 4) for c in (2, 5)]).refine().refine()

    def inflated(points):
        level, length = (np.linalg.norm(points, order, axis=1, keepdims=True) + 1e-300 for order in (1, 2))
        return points * (level / length) ** level**2

    errors = []
    for mesh in (diamond, diamond.refine()):
        W, u, v, F = stokes(of_order(mesh, 2, inflated))
        F += dot(u - sp.Matrix([-y, x, 1]), v) * dx  # It drives a rigid rotation, and the pressure z.
        flow = fc.solve(F == 0, [slip(W.sub(0))], zero_mean=W.sub(1))
        assert abs(fc.assemble(flow[3] * dx)) < 1e-9
        errors.append(fc.error_norm(flow.split()[0], [-y, x, 0]))
    assert np.log2(errors[0] / errors[1]) > 1.5


def test_the_later_condition_holds():
    V, u, v = vectors(turned(fc.unit_square(2)), 1)
    (across, up), inflow = TURNS[2], fc.DirichletBC(V, list(np.array([1, 2]) @ TURNS[2]), "left")
    for bcs, expected in [
        ([inflow, slip(V, "bottom")], across),
        ([slip(V, "bottom"), inflow], across + 2 * up),
        ([slip(V, "left", 5), slip(V, "bottom", 3), slip(V, "left", 1)], -across - 3 * up),
    ]:
        assert fc.evaluate(fc.solve(dot(u, v) * dx == 0, bcs), [0, 0]) == pytest.approx(expected)


def test_newton_minimisation_eigenvalues_and_time_steps():
    found = []
    for mesh, rotation in ((fc.unit_square(3), np.eye(2)), (turned(fc.unit_square(3)), TURNS[2])):
        V, u, v = vectors(mesh)
        w, lowest, push = fc.Field(V), fc.Field(V), dot(np.array([3, 1]) @ rotation, u)
        walls = [slip(V, "right", 0.5), slip(V, ["bottom", "top"])]

        def energy(w, push=push, u=u):
            return (inner(grad(w), grad(w)) + dot(w, w) ** 2 - push.subs(u, w)) * dx

        fc.solve(fc.derivative(energy(w), w) == 0, walls, unknown=w)
        fc.minimize(energy(lowest), lowest, walls)
        stiffness = inner(grad(u), grad(v)) * dx
        moving = [slip(V, "right", sp.sin(t)), walls[1]]
        heat, wave = (dot(u.diff(t, order), v) * dx + stiffness for order in (1, 2))
        runs = [(heat, "bdf2"), (heat, "gauss4"), (heat, "rk4"), (wave, "newmark"), (wave, "leapfrog")]
        last = [list(fc.evolve(F, 0, moving, dt=1e-3, t_end=5e-3, scheme=scheme))[-1][1] for F, scheme in runs]
        fields = [(own.values.reshape(-1, 2) @ rotation.T).ravel() for own in (w, lowest, *last)]
        numbers = [*fc.eigenpairs(stiffness, dot(u, v) * dx, walls, k=4)[0], fc.stable_time_step(heat, walls)]
        found.append(np.concatenate([*fields, numbers, [len(w.info.history)]]))
    assert np.allclose(*found, rtol=1e-6, atol=1e-9)


def test_a_body_that_can_still_turn_is_singular():
    V, u, v = vectors(annulus(2))
    with pytest.raises(fc.SolveError, match="rigid body"):
        fc.solve(inner(sym(grad(u)), grad(v)) * dx == v[0] * dx, [slip(V)])


def test_bad_directions():
    V, u, v = vectors(mesh := fc.unit_square(2))
    for space, along, message in [
        (V.sub(0), [1, 0], "for vectors"),
        (fc.FunctionSpace(mesh, "RT", 1), [1, 0], "one direction by itself"),
        (V, [1, 0, z], "shape"),
        (V, [sp.cos(t), 1], "no parameters"),
        (V, [x, y], "zero at some nodes"),
    ]:
        with pytest.raises(fc.FormError, match=message):
            fc.assemble_system(dot(u, v) * dx, v[0] * dx, [fc.DirichletBC(space, 0, along=along)])


@pytest.mark.parametrize("where", ["core", dx(x < 0.5), [dx(x < 0.25), "core"]])
def test_a_condition_on_cells(where):
    mesh = fc.unit_square(4).tag_cells("core", x < 0.5)
    u, v = fc.TrialFunction(V := fc.FunctionSpace(mesh, "P", 2)), fc.TestFunction(V)
    uh = fc.solve(dot(grad(u), grad(v)) * dx == 0, [fc.DirichletBC(V, 4 * x**2, where), fc.DirichletBC(V, 0, "right")])
    assert fc.error_norm(uh, sp.Piecewise((4 * x**2, x < 0.5), (2 - 2 * x, True))) < 1e-13
    assert fc.DirichletBC(fc.FunctionSpace(mesh, "DG", 0), 1, where).dofs.tolist() == mesh.cell_tags["core"].tolist()


def test_a_gap_in_the_wall_still_fixes_the_pressure():
    W, _, _, F = stokes(mesh := turned(fc.unit_square(4)))
    walls = np.setdiff1d(mesh.topology.boundary, mesh.facet_tags["left"][:1])
    with pytest.raises(fc.SolveError, match="fixes the constant"):
        fc.solve(F == 0, [slip(W.sub(0), walls)], zero_mean=W.sub(1))
