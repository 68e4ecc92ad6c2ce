"""Surfaces, curves and networks."""

import numpy as np
import pytest
import sympy as sp
from meshes import awkward, of_order, sphere
from sympy.abc import x, y, z

import formc as fc
from formc import div, dK, dot, dS, ds, dx, grad, jump, laplace, minus, plus

X = sp.Matrix([x, y, z])
TURN = np.array([[2, 2, -1], [-1, 2, 2], [2, -1, 2]]) / 3


def arguments(V):
    return fc.TrialFunction(V), fc.TestFunction(V)


def tilted(mesh):
    return mesh.moved(mesh.points @ TURN[: mesh.dim])


def folded(n=2):
    """The unit square, creased along x = 1/2 with a right angle."""
    flat = fc.unit_square(n)
    s, height = flat.points.T
    return flat.moved(np.column_stack([np.minimum(s, 0.5), height, np.maximum(s - 0.5, 0)]))


def ring(n, degree=1):
    angles = np.linspace(0, 2 * np.pi, n, endpoint=False)
    polygon = fc.Mesh(np.column_stack([np.cos(angles), np.sin(angles)]), [[k, (k + 1) % n] for k in range(n)])
    return of_order(polygon, degree, lambda p: p / np.linalg.norm(p, axis=1, keepdims=True))


def star():
    """Three arms, of lengths 1, 2 and 3."""
    return fc.Mesh(np.vstack([np.zeros(3), np.diag([1, 2, 3])]), [[0, 1], [2, 0], [0, 3]]).refine()


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "mixed square"])
@pytest.mark.slow
def test_a_flat_mesh_that_is_tilted_has_the_same_matrices(cell, curved):
    def matrix(mesh):
        (u, v), n, h = arguments(fc.FunctionSpace(mesh, "DG", 2)), fc.FacetNormal(mesh), fc.CellDiameter(mesh)
        a = (dot(grad(u), grad(v)) + h * laplace(u) * v) * dx(degree=4) + dot(grad(u), n) * v * ds("left", degree=4)
        return fc.assemble(a + dot(minus(grad(u)), jump(v, n)) * dS(degree=4)).toarray()

    mesh = awkward(cell, 3, curved)
    assert np.allclose(matrix(tilted(mesh)), matrix(mesh), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "mixed"])
def test_the_eigenvalues_of_the_sphere(cell):
    u, v = arguments(fc.FunctionSpace(sphere(cell, 3, degree=3), "P", 3))
    values, _ = fc.eigenpairs((dot(grad(u), grad(v)) + u * v) * dx, u * v * dx, k=16)
    assert values - 1 == pytest.approx([k * (k + 1) for k in range(4) for _ in range(2 * k + 1)], rel=2e-4, abs=1e-9)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "mixed"])
@pytest.mark.slow
def test_calculus_on_the_sphere(cell):
    """With cells and elements of degree 4, a derivative of order m converges at the rate 5 - m."""
    P, errors = sp.eye(3) - X * X.T, []
    tangential = P * sp.Matrix([y, x, 0])
    for mesh in (sphere(cell, refinements, degree=4) for refinements in (3, 4)):
        nu, w = fc.CellNormal(mesh), fc.interpolate(x * y, fc.FunctionSpace(mesh, "P", 4))
        first = [nu - X, grad(w) - tangential, grad(x * y, domain=mesh) - tangential]
        first += [grad(x * w) - x * tangential - x * y * P[:, 0]]
        second = [div(nu) - 2, laplace(w) + 6 * x * y, laplace(x * y, domain=mesh) + 6 * x * y]
        second += [grad(grad(w)) - grad(tangential) * P]
        errors.append([fc.error_norm(w, x * y, "H1"), *(fc.error_norm(error, 0) for error in first + second)])
    rates = np.log2(np.divide(*errors))
    assert (rates > [3.5] * 5 + [2.5] * 4).all(), (rates, errors)
    w = fc.interpolate(x - z, w.space)  # The space holds this exactly.
    assert fc.error_norm(w.diff(x, y), w.diff(x, y).subs(w, x - z)) < 1e-9 < 0.1 < fc.error_norm(w.diff(x, y), 0)


@pytest.mark.parametrize("degree", [1, 2])
def test_closed_surfaces_and_curves_face_outward_even_after_refinement(degree):
    for mesh in (sphere("mixed", 1, degree), sphere("triangle", 0, degree).refine(x > 0), ring(7, degree)):
        for own in (mesh, mesh.refine()):
            position = X[: own.points.shape[1], :]
            assert fc.interpolate(dot(fc.CellNormal(own), position), fc.FunctionSpace(own, "DG", 0)).values.min() > 0.5


def test_cells_that_agree_keep_the_way_they_face():
    points, cells = [[0, 0, 1], [1, 0, 1], [0, 1, 1], [1, 1, 1]], np.array([[0, 1, 2], [3, 2, 1]])
    for given, up in ((cells, 1), (cells[:, ::-1], -1)):
        assert fc.assemble(fc.CellNormal(fc.Mesh(points, given).refine().refine(x < 0.5))[2] * dx) == pytest.approx(up)
    assert abs(fc.assemble(fc.CellNormal(fc.Mesh(points, [[0, 1, 2], [1, 2, 3]]))[2] * dx)) == pytest.approx(1)


def test_a_moebius_strip_has_a_normal_on_each_cell():
    angles, widths = np.meshgrid(np.arange(9) * 2 * np.pi / 9, [-0.2, 0.2], indexing="ij")
    radii = 1 + widths * np.cos(angles / 2)
    points = np.stack([radii * np.cos(angles), radii * np.sin(angles), widths * np.sin(angles / 2)], -1).reshape(-1, 3)
    mesh = fc.Mesh(points, [[k, k + 2, k + 3, k + 1] for k in range(0, 16, 2)] + [[16, 1, 0, 17]], "quadrilateral")
    nu = fc.CellNormal(mesh)
    assert fc.assemble(sp.Piecewise((1, dot(plus(nu), minus(nu)) < 0), (0, True)) * dS) == pytest.approx(0.4)


def test_conormals_at_a_crease():
    n = fc.FacetNormal(mesh := folded())
    assert [fc.assemble(entry * dS) for entry in plus(n) + minus(n)] == pytest.approx([1, 0, -1])
    assert fc.assemble(dot(n, fc.CellNormal(mesh)) ** 2 * dK) == pytest.approx(0, abs=1e-25)
    u, v = arguments(fc.FunctionSpace(mesh, "DG", 2))
    exact, slope = (x + z) ** 2 - y**2, lambda w: dot(grad(w), n)
    F = dot(grad(u), grad(v)) * dx + ((90 * v - slope(v)) * (u - exact) - slope(u) * v) * ds
    F += (90 * jump(u) * jump(v) - jump(slope(u)) * jump(v) / 2 - jump(slope(v)) * jump(u) / 2) * dS
    assert fc.error_norm(fc.solve(F == 0), exact) < 1e-11


def test_a_network_obeys_kirchhoffs_law():
    mesh = star()
    u, v = arguments(V := fc.FunctionSpace(mesh, "P", 1))
    uh = fc.solve(dot(grad(u), grad(v)) * dx == 0, [fc.DirichletBC(V, x)])
    assert fc.evaluate(uh, [[0, 0, 0], [0, 0, 1]]) == pytest.approx([6 / 11, 4 / 11])
    assert [fc.assemble(1 * measure(domain=mesh)) for measure in (dx, ds, dS)] == pytest.approx([6, 3, 4])
    with pytest.raises(fc.MeshError, match=r"More than two cells meet at \[\[0.0, 0.0, 0.0"):
        fc.assemble(jump(uh) * dS)

    W = fc.FunctionSpace(mesh, "DG", 1) * fc.FunctionSpace(mesh, "Trace", 0)
    (u, m), (v, k), n = fc.TrialFunctions(W), fc.TestFunctions(W), fc.FacetNormal(mesh)
    F = dot(grad(u), grad(v)) * dx + ((30 * (u - m) - dot(grad(u), n)) * (v - k) - dot(grad(v), n) * (u - m)) * dK
    assert fc.error_norm(fc.solve(F == 0, [fc.DirichletBC(W.sub(1), x)]).split()[0], uh) < 1e-12


def test_points_on_and_off_a_surface():
    w = fc.interpolate(x + 2 * z, fc.FunctionSpace(mesh := sphere("mixed", 3, degree=2), "P", 2))
    points = np.random.default_rng(0).normal(size=(50, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    assert np.allclose(fc.evaluate(w, points, tolerance=0.01), points @ [1, 0, 2], atol=2e-3)
    assert fc.error_norm(fc.interpolate(w, w.space.on_mesh(mesh.refine())), x + 2 * z) < 1e-12
    with pytest.raises(fc.MeshError, match="outside the mesh"):
        fc.evaluate(w, 0.95 * points[0], tolerance=0.01)


MESHES = {
    "tilted": lambda: tilted(awkward("mixed square", 2)),
    "folded": folded,
    "sphere": lambda: sphere("triangle", 1),
    "curved": lambda: sphere("mixed", 0, degree=2),
    "ring": lambda: ring(5, 2),
    "star": star,
}


def reaction_diffusion(mesh, degree=2):
    (u, v), f = arguments(fc.FunctionSpace(mesh, "P", degree)), sp.Function("f")(*X[: mesh.points.shape[1]])
    return u, f, ((2 + x) * dot(grad(u), grad(v)) + (u - f) * v) * dx


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.slow
def test_manufactured_solutions(name):
    u, f, F = reaction_diffusion(MESHES[name]())
    exact = {u: sp.sin(x + y) + (z**3 if len(f.args) == 3 else 0)}
    report = fc.manufacture(F, exact, strong={u: -div((2 + x) * grad(u)) + u - f}).run(levels=3)
    assert report.passed and ("kinks" in str(report)) == (name != "tilted"), report
    assert not fc.manufacture(F, exact, strong={u: -(2 + x) * laplace(u) + u - f}).run(levels=2).passed


@pytest.mark.slow
def test_a_wrong_facet_term_is_not_hidden_by_the_kinks():
    (u, v), f = arguments(fc.FunctionSpace(mesh := folded(), "DG", 1)), sp.Function("f")(x, y, z)
    n, h, g = fc.FacetNormal(mesh), fc.CellDiameter(mesh), sp.Function("g")(x, y, z)
    for sign in (1, -1):
        F = (dot(grad(u), grad(v)) + (u - f) * v) * dx - g * v * ds
        F += (40 / plus(h) * jump(u) * jump(v) - sign * jump(dot(grad(u), n)) * jump(v) / 2) * dS
        assert fc.manufacture(F, {u: sp.sin(x + y + 2 * z)}).run().passed == (sign == 1)


def test_what_is_refused():
    mesh, quadrilaterals = sphere("triangle", 0, degree=2), sphere("quadrilateral", 2)
    u, v = arguments(fc.FunctionSpace(mesh, "P", 3))
    for attempt, message in [
        (lambda: fc.FunctionSpace(mesh, "RT", 1), "RT is not supported on a surface"),
        (lambda: fc.CellNormal(star()), "surface in 3D or a curve in 2D"),
        (lambda: fc.CellNormal(fc.unit_square(1)), "neither"),
        (lambda: grad(u, 2), "an entry for each of the coordinates"),
        (lambda: fc.assemble(u.diff(x, 3) * v * dx), "third derivative"),
        (lambda: fc.assemble(dot(grad(u), grad(v)) * dS), "needs a side"),
        (lambda: fc.Mesh(quadrilaterals.points, quadrilaterals.cells), "Name their type"),
        (lambda: fc.Mesh(np.eye(3), [[0, 1, 2], [2, 1, 0]]), "listed twice"),
        (lambda: fc.Mesh([[1, 1, 1], [2, 2, 2], [3.3, 3.3, 3.3]], [[0, 1, 2]]), "flat"),
    ]:
        with pytest.raises(fc.FormcError, match=message):
            attempt()
