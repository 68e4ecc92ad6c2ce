"""Spaces on a region, and Quadrature spaces."""

import pickle

import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
import sympy as sp
from meshes import awkward, shuffled, tag_sides, unit_mesh
from sympy.abc import t, x, y

import formc as fc
from formc import div, dot, dP, dS, ds, dx, grad, inner, jump, minus, plus, sym


def halves(cell="triangle", n=4):
    mesh = tag_sides(shuffled(unit_mesh(cell, n))).tag_cells("a", x < 0.5).tag_cells("b", x > 0.5)
    return mesh.tag_facets("joint", sp.Eq(x, 0.5))


def two_bodies(mesh, degree=2):
    W = fc.FunctionSpace(mesh, "P", degree, on=dx("a")) * fc.FunctionSpace(mesh, "P", degree, on=dx("b"))
    (p, q), (v, w) = fc.TrialFunctions(W, "p q"), fc.TestFunctions(W)
    F = dot(grad(p), grad(v)) * dx("a") + 2 * dot(grad(q), grad(w)) * dx("b") + 4 * (p - q) * (v - w) * dS("joint")
    return W, F, [fc.DirichletBC(W.sub(0), 0, "left"), fc.DirichletBC(W.sub(1), 1, "right")]


@pytest.mark.parametrize("cell", ["interval", "triangle", "mixed square", "hexahedron", "mixed cube"])
def test_two_bodies_with_a_contact_resistance(cell):
    _, F, bcs = two_bodies(halves(cell, 2))
    solution = fc.solve(F == 0, bcs)  # The resistances 1/2, 1/4 and 1/4 in series let a unit flux pass.
    assert fc.error_norm(solution, [x, (1 + x) / 2], "H1") < 1e-12
    on_the_joint = [0.5, 0.3, 0.4][: F.mesh.dim]
    assert [fc.evaluate(part, on_the_joint) for part in solution.split()] == pytest.approx([0.5, 0.75])
    assert fc.assemble(solution.split()[1] * dP(on_the_joint)) == pytest.approx(0.75)


def test_large_ones_with_every_solver():
    W, F, bcs = two_bodies(halves(n=30))
    assert W.num_dofs == 2 * 31 * 61
    for options in ({}, {"solver": "cg"}, {"solver": "gmres", "preconditioner": "amg"}):
        assert fc.error_norm(fc.solve(F == 0, bcs, **options), [x, (1 + x) / 2]) < 1e-8


@pytest.mark.parametrize(("family", "degree"), [("P", 3), ("DG", 1), ("RT", 2), ("N1curl", 1)])
def test_a_space_on_a_region_is_that_on_a_mesh_of_it(family, degree):
    whole = halves("quadrilateral")
    part = fc.Mesh(whole.points, whole.cells[whole.cell_tags["b"]])
    found = []
    for V, measure in (
        (fc.FunctionSpace(whole, family, degree, on=dx("b")), dx("b")),
        (fc.FunctionSpace(part, family, degree), dx),
    ):
        u, v = fc.TrialFunction(V), fc.TestFunction(V)
        bcs = [] if family == "DG" else [fc.DirichletBC(V, 0)]
        a, m = (inner(grad(u), grad(v)) + x * dot(u, v)) * measure, dot(u, v) * measure
        found.append([V.num_dofs, *fc.eigenpairs(a, m, bcs, k=3)[0]])
    assert found[0] == pytest.approx(found[1])


@pytest.mark.parametrize(
    ("family", "degree", "cell"), [("P", 1, "triangle"), ("DG", 0, "triangle"), ("P", 2, "mixed cube")]
)
def test_a_multiplier_on_the_boundary_returns_the_flux(family, degree, cell):
    mesh = halves(cell, 2)
    W = fc.FunctionSpace(mesh, "P", 2) * fc.FunctionSpace(mesh, family, degree, on=ds(["left", "right"]))
    (u, m), (v, k), walls = fc.TrialFunctions(W), fc.TestFunctions(W), ds(["left", "right"])
    uh, flux = fc.solve((dot(grad(u), grad(v)) + 2 * v) * dx - (m * v + (u - x**2 - x) * k) * walls == 0).split()
    assert fc.error_norm(uh, x**2 + x) < 1e-12 and fc.error_norm(flux, 4 * x - 1) < 1e-11
    assert fc.evaluate(flux, [[1, 0.3, 0.2][: mesh.dim], [0] * mesh.dim]) == pytest.approx([3, -1])


def test_the_flux_converges():
    exact, errors = sp.exp(x) * sp.cos(sp.pi * y), []
    for mesh in (fc.unit_square(8), fc.unit_square(16)):
        W = fc.FunctionSpace(mesh, "P", 2) * fc.FunctionSpace(mesh, "P", 1, on=ds("right"))
        (u, m), (v, k) = fc.TrialFunctions(W), fc.TestFunctions(W)
        F = (dot(grad(u), grad(v)) + fc.laplace(exact) * v) * dx - (m * v + (u - exact) * k) * ds("right")
        errors.append(fc.error_norm(fc.solve(F == 0, [fc.DirichletBC(W.sub(0), exact, "left")]).split()[1], exact))
    assert np.log2(errors[0] / errors[1]) > 1.9


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_diffusion_along_an_interface(cell):
    V = fc.FunctionSpace(halves(cell, 2), "P", 2, on=dS("joint"))
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    assert V.num_dofs == 5 ** (V.mesh.dim - 1)
    for where in (None, ["bottom", "top"]):
        uh = fc.solve((dot(grad(u), grad(v)) + 2 * v) * dS("joint") == 0, [fc.DirichletBC(V, y**2 + x, where)])
        assert fc.error_norm(uh, y**2 + x, "H1") < 1e-12


def test_stokes_over_a_darcy_bed():
    """A channel of height 1 on a bed with k = 1/100, with Beavers, Joseph and Saffman's condition u' = 10 u."""
    mesh = fc.rectangle((0, -1), (1, 1), (2, 4)).tag_cells("fluid", y > 0).tag_cells("bed", y < 0)
    fluid, bed, joint = dx("fluid"), dx("bed"), dS(sp.Eq(y, 0), plus="fluid")
    W = (
        fc.FunctionSpace(mesh, "P", 2, 2, on=fluid)
        * fc.FunctionSpace(mesh, "P", 1, on=fluid)
        * fc.FunctionSpace(mesh, "P", 1, on=bed)
    )
    (u, p, head), (v, q, r), n = fc.TrialFunctions(W), fc.TestFunctions(W), fc.FacetNormal(mesh)
    F = (2 * inner(sym(grad(u)), grad(v)) - p * div(v) - q * div(u)) * fluid - dot(grad(head), grad(r)) / 100 * bed
    F += (head * dot(v, plus(n)) + r * dot(u, plus(n)) + 10 * u[0] * v[0]) * joint + v[0] * n[0] * ds(
        sp.Eq(x, 0) & (y > 0)
    )
    bcs = [fc.DirichletBC(W.sub(0).sub(1), 0, ["left", "right"]), fc.DirichletBC(W.sub(0), 0, "top")]
    solution = fc.solve(F == 0, [*bcs, fc.DirichletBC(W.sub(2), 1 - x, ["left", "right"])])
    assert fc.error_norm(solution, [(1 + 10 * y) / 22 - y**2 / 2, 0, 1 - x, 1 - x]) < 1e-12


def test_sides_are_needed_only_where_a_function_has_two():
    mesh = halves()
    w = fc.interpolate(sp.Piecewise((1, y < 0.5), (3, True)), fc.FunctionSpace(mesh, "DG", 0, on=dx("a")), name="w")
    assert fc.assemble(w * dS("joint")) == fc.assemble(minus(w) * dS("joint", plus="b")) == pytest.approx(2)
    assert fc.assemble(jump(w) ** 2 * dS(x < 0.5)) == pytest.approx(2)
    with pytest.raises(fc.FormError, match="needs a side"):
        fc.assemble(w * dS(x < 0.6))


def test_what_does_not_live_there_is_named():
    mesh = halves()
    w = fc.interpolate(x, fc.FunctionSpace(mesh, "P", 1, on=dx("a")), name="heat")
    m = fc.interpolate(y, fc.FunctionSpace(mesh, "P", 1, on=ds("left")), name="flux")
    whole = fc.FunctionSpace(mesh, "P", 1)
    for name, attempt in [
        ("heat", lambda: fc.assemble(w * dx)),
        ("heat", lambda: fc.assemble(w * ds("top"))),
        ("heat", lambda: fc.assemble(w * dS(x > 0.7))),
        ("heat", lambda: fc.assemble(plus(w) * dS("joint", plus="b"))),
        ("heat", lambda: fc.assemble(w * dP((0.9, 0.9)))),
        ("heat", lambda: fc.evaluate(w, [0.9, 0.9])),
        ("heat", lambda: fc.interpolate(w, whole)),
        ("'u'", lambda: fc.assemble(fc.TrialFunction(w.space) * fc.TestFunction(whole) * dx)),
        ("flux", lambda: fc.assemble(m * dx("a"))),
        ("flux", lambda: fc.assemble(m * ds)),
        ("flux", lambda: fc.evaluate(m, [0.01, 0.4])),
        ("flux", lambda: fc.interpolate(m, whole)),
    ]:
        with pytest.raises(fc.FormError, match=f"{name}.* lives on"):
            attempt()
    with pytest.raises(fc.FormError, match="no dofs at right"):
        fc.DirichletBC(w.space, 0, "right")


def test_fields_on_regions_move_and_are_shown(tmp_path):
    mesh = halves()
    w = fc.interpolate(x * y, fc.FunctionSpace(mesh, "P", 2, on=dx("b")), name="w")
    m = fc.interpolate(w.diff(x), fc.FunctionSpace(mesh, "DG", 1, on=dS("joint")), name="m")
    assert fc.error_norm(m, y) < 1e-14 and fc.error_norm(pickle.loads(pickle.dumps(m)), y) < 1e-14
    for W in (w.space.on_mesh(mesh.refine()), fc.FunctionSpace(mesh, "DG", 2, on=dx(x > 0.75))):
        assert np.allclose(fc.interpolation_matrix(w.space, W) @ w.values, fc.interpolate(x * y, W).values)
        assert fc.error_norm(fc.interpolate(w, W), x * y) < 1e-14
    fc.save_field(tmp_path / "w.npz", w)
    assert np.array_equal(fc.load_field(tmp_path / "w.npz", w.space).values, w.values)
    with pytest.raises(fc.FormError, match="different space"):
        fc.load_field(tmp_path / "w.npz", fc.FunctionSpace(mesh, "P", 2, on=dx("a")))
    fc.write(tmp_path / "w.vtu", w, m)
    written = meshio.read(tmp_path / "w.vtu")
    for name, exact in (("w", written.points[:, 0] * written.points[:, 1]), ("m", written.points[:, 1])):
        shown = np.isfinite(written.point_data[name])
        assert shown.any() and np.allclose(written.point_data[name][shown], exact[shown])
    assert [(block.type, len(block.data)) for block in written.cells] == [("triangle", 64), ("line", 4)]
    assert [fc.plot(own).collections[0].get_array().max() for own in (w, m)] == pytest.approx([1, 0.875])
    plt.close("all")


def test_time_steps_and_zero_means_on_a_region():
    u, v = fc.TrialFunction(V := fc.FunctionSpace(halves(), "P", 2, on=dx("b"))), fc.TestFunction(V)
    *_, (_, last) = fc.evolve((u.diff(t) * v + dot(grad(u), grad(v))) * dx("b"), x, dt=0.5, t_end=20)
    assert fc.error_norm(last, 0.75) < 1e-8
    assert fc.error_norm(fc.solve(dot(grad(u - x), grad(v)) * dx("b") == 0, zero_mean=True), x - 0.75) < 1e-12


@pytest.mark.parametrize("cell", ["interval", "triangle", "mixed square", "mixed cube"])
def test_a_quadrature_space_holds_the_values_of_its_rule(cell):
    Q = fc.FunctionSpace(mesh := unit_mesh(cell, 2), "Quadrature", 3, shape=(2, 2))
    history = fc.interpolate(sp.exp(x) * sp.eye(2), Q)
    for _ in range(2):
        history.values = fc.interpolate(history * history, Q).values
    assert fc.assemble(history[1, 1] * dx) == pytest.approx(fc.assemble(sp.exp(4 * x) * dx(mesh, degree=3)), rel=1e-13)
    assert fc.error_norm(history, sp.exp(4 * x) * sp.eye(2)) < 1e-12
    assert np.allclose(fc.project(sp.exp(4 * x) * sp.eye(2), Q).values, history.values)


def test_a_quadrature_space_has_no_other_values(tmp_path):
    Q = fc.FunctionSpace(mesh := fc.unit_square(2), "Quadrature", 2)
    p, other = fc.interpolate(x, Q, name="p"), fc.Field(fc.FunctionSpace(mesh, "Quadrature", 4))
    assert fc.assemble(p * dx(degree=2)) == pytest.approx(0.5)
    for attempt in [
        lambda: fc.assemble(p * dx(degree=5)),
        lambda: fc.assemble(p * dx(rule="vertex")),
        lambda: fc.assemble(p * other * dx),
        lambda: fc.assemble(p * ds),
        lambda: fc.assemble(p.diff(x) * dx),
        lambda: fc.evaluate(p, [0.2, 0.1]),
        lambda: fc.interpolate(p, fc.FunctionSpace(mesh, "P", 1)),
    ]:
        with pytest.raises(fc.FormError, match="p.* (values .*at the points of the rule|Quadrature space)"):
            attempt()
    assert fc.error_norm(fc.project(p, fc.FunctionSpace(mesh, "P", 1)), x) < 1e-13
    fc.save_field(tmp_path / "p.npz", p)
    fc.write(tmp_path / "p.vtu", fc.load_field(tmp_path / "p.npz", Q))
    assert np.allclose(meshio.read(tmp_path / "p.vtu").cell_data["p"][0], mesh.points[mesh.cells, 0].mean(axis=1))


@pytest.mark.parametrize(
    ("cell", "rule", "degree"), [("triangle", 1, 2), ("quadrilateral", 1, 1), ("tetrahedron", 2, 3)]
)
def test_projection_keeps_what_the_rule_can_hold(cell, rule, degree):
    mesh, exact = awkward(cell, 2), sp.Matrix([1 + rule // 2 * x, 0])
    stored = fc.interpolate(exact, fc.FunctionSpace(mesh, "Quadrature", rule, shape=2))
    assert fc.error_norm(fc.project(stored, fc.FunctionSpace(mesh, "P", degree, shape=2)), exact) < 1e-12
