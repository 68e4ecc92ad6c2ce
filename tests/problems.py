"""The reference problems. Each returns its two numbers, given a mesh and the tags D of its essential boundary."""

import numpy as np
import sympy as sp

import formc as fc
from formc import avg, div, dot, dS, ds, dx, grad, inner, jump, laplace

x, y = sp.symbols("x y")
ESSENTIAL = {"annulus.msh": ["inter"], "box.msh": ["front", "top"]}


def tag_the_rest(mesh, D):
    """Tag as "N" all of the boundary that is not in D, whether it has a tag or not."""
    named = np.concatenate([mesh.facet_tags[name] for name in D])
    return mesh.tag_facets("N", np.setdiff1d(mesh.tag_facets("N", sp.true).facet_tags["N"], named))


def scalar_numbers(uh):
    return fc.assemble(uh * dx), fc.assemble(dot(grad(uh), grad(uh)) * dx)


def mixed_numbers(wh):
    vector, pressure = wh.split()
    return fc.assemble(pressure * dx), fc.assemble(dot(vector, vector) * dx)


def diffusion(mesh, D, degree, **options):
    V = fc.FunctionSpace(mesh, "P", degree)
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    a = ((1 + x**2) * dot(grad(u), grad(v)) + u * v) * dx + 2 * u * v * ds("N")
    L = (1 + x * y) * v * dx + y * v * ds("N")
    return scalar_numbers(fc.solve(a == L, [fc.DirichletBC(V, x + y, D)], **options))


def stabilised(mesh, D, degree, least_squares, **options):
    V = fc.FunctionSpace(mesh, "P", degree)
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    eps, b, tau = 0.01, sp.Matrix([1 + y, 2 - x, 1][: mesh.dim]), fc.CellDiameter(mesh) / 6

    def operator(w):
        return -eps * laplace(w) + dot(b, grad(w)) + w

    weight = operator(v) if least_squares else dot(b, grad(v))
    a = (eps * dot(grad(u), grad(v)) + (dot(b, grad(u)) + u) * v + tau * operator(u) * weight) * dx
    L = (1 + x) * (v + tau * weight) * dx
    return scalar_numbers(fc.solve(a == L, [fc.DirichletBC(V, 0, D)], **options))


def darcy(mesh, D, family, degree, **options):
    W = fc.FunctionSpace(mesh, family, degree) * fc.FunctionSpace(mesh, "DG", degree - 1)
    (s, p), (t, q), n = fc.TrialFunctions(W), fc.TestFunctions(W), fc.FacetNormal(mesh)
    a = ((1 + x**2) * dot(s, t) - p * div(t) - q * div(s)) * dx
    L = -(1 + y) * q * dx - x * dot(t, n) * ds(D)
    return mixed_numbers(fc.solve(a == L, [fc.DirichletBC(W.sub(0), 0, "N")], **options))


def stokes(mesh, D, family, degree, pressure_degree, least_squares=False, **options):
    W = fc.FunctionSpace(mesh, family, degree, (mesh.dim,)) * fc.FunctionSpace(mesh, "P", pressure_degree)
    (u, p), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    f = sp.Matrix([y, x**2, x * y][: mesh.dim])
    F = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - dot(f, v)) * dx
    if least_squares:
        F -= fc.CellDiameter(mesh) ** 2 / 100 * dot(-laplace(u) + grad(p) - f, -laplace(v) + grad(q)) * dx
    return mixed_numbers(fc.solve(F == 0, [fc.DirichletBC(W.sub(0), 0, D)], **options))


def sipg(mesh, D, degree, **options):
    V = fc.FunctionSpace(mesh, "DG", degree)
    u, v, n = fc.TrialFunction(V), fc.TestFunction(V), fc.FacetNormal(mesh)
    ju, jv = jump(u, n), jump(v, n)
    a = dot(grad(u), grad(v)) * dx + (500 * dot(ju, jv) - dot(avg(grad(u)), jv) - dot(avg(grad(v)), ju)) * dS
    a += (500 * u * v - v * dot(grad(u), n) - u * dot(grad(v), n)) * ds(D)
    L = (1 + x * y) * v * dx + x * (500 * v - dot(grad(v), n)) * ds(D)
    return scalar_numbers(fc.solve(a == L, **options))


PROBLEMS = {
    **{f"diffusion P{k}": (diffusion, k) for k in (1, 2, 3, 4)},
    **{f"SUPG P{k}": (stabilised, k, False) for k in (1, 2)},
    **{f"GLS P{k}": (stabilised, k, True) for k in (2, 3)},
    **{f"Darcy {family} {k}": (darcy, family, k) for family in ("RT", "BDM") for k in (1, 2)},
    "Stokes P2/P1": (stokes, "P", 2, 1),
    "Stokes MINI": (stokes, "P+B", 1, 1),
    **{f"Stokes GLS P{k}/P{k}": (stokes, "P", k, k, True) for k in (1, 2)},
    **{f"SIPG DG{k}": (sipg, k) for k in (1, 2)},
}


def numbers(name, mesh, D, **options):
    function, *arguments = PROBLEMS[name]
    return function(mesh, D, *arguments, **options)
