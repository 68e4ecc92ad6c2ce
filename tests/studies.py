"""Forms to verify. Each builder can plant a `mistake`, and returns the arguments of `manufacture`."""

import sympy as sp
from meshes import awkward

import formc as fc
from formc import avg, div, dot, dS, ds, dx, grad, inner, jump, laplace, sym, tr

x, y, z = COORDINATES = sp.symbols("x y z")


def data(name, dim, length=None):
    if length:
        return sp.ImmutableMatrix([data(f"{name}{k}", dim) for k in range(length)])
    return sp.Function(name)(*COORDINATES[:dim])


def smooth(dim, k=0):
    return sp.sin(k + 1 + sum((1 + (i + k) % 2) * c for i, c in enumerate(COORDINATES[:dim]))) * sp.exp(x / 2)


def solenoidal(dim):
    if dim == 2:
        return fc.curl(sp.sin(x + 2 * y) * sp.exp(x / 2))
    return sp.ImmutableMatrix([sp.sin(y + z), sp.cos(x - z), sp.exp((x - y) / 2)])


def functions(*spaces):
    W = spaces[0] if len(spaces) == 1 else spaces[0] * spaces[1]
    return (*fc.TrialFunctions(W), *fc.TestFunctions(W))


def diffusion(mesh, degree=2, family="P", mistake=None):
    """A tensor coefficient that is not symmetric, with Dirichlet, Neumann and Robin boundaries."""
    dim, (u, v) = mesh.dim, functions(fc.FunctionSpace(mesh, family, degree))
    K = sp.Matrix(dim, dim, lambda i, j: 2 + x if i == j else x / 2 if i < j else 0)
    f, g, r, n = data("f", dim), data("g", dim), data("r", dim), fc.FacetNormal(mesh)
    measure = dx(degree=1) if mistake == "quadrature" else dx
    F = (dot((K.T if mistake == "transposed tensor" else K) * grad(u), grad(v)) - f * v) * measure
    if mistake != "dropped boundary term":
        F += (1 if mistake == "sign of the flux" else -1) * g * v * ds("right")
    if dim > 1:
        F += (3 * u - r) * v * ds("top")
    held = [side for side in mesh.facet_tags if side not in ("right", "top")]
    strong = {u: -div(K * grad(u)) - f} | (
        {} if mistake == "dropped boundary term" else {"right": dot(K * grad(u), n) - g}
    )
    return {"F": F, "exact": {u: smooth(dim)}, "dirichlet": held, "strong": strong}


def advection(mesh, degree=2, method=None, mistake=None):
    dim, V = mesh.dim, fc.FunctionSpace(mesh, "P", degree)
    (u, v), f, eps = functions(V), data("f", dim), sp.Symbol("epsilon")
    b = sp.Matrix([1 + x, 2 - x, 1][:dim])

    def L(w):
        return -eps * laplace(w) + dot(b, grad(w)) + w

    transport = (-1 if mistake == "flipped sign" else 1) * dot(b, grad(u))
    F = (eps * dot(grad(u), grad(v)) + (transport + int(mistake != "dropped reaction") * u - f) * v) * dx
    residual = L(u) - f + {"no Laplacian": eps * laplace(u), "no source": f}.get(mistake, 0) if method else 0
    F += fc.supg_tau(b, eps, V) * residual * (L(v) if method == "GLS" else dot(b, grad(v))) * dx
    return {"F": F, "exact": {u: smooth(dim)}, "strong": {u: L(u) - f}, "params": {eps: 0.5}}


def elasticity(mesh, degree=2, mistake=None):
    dim, (u, v) = mesh.dim, functions(fc.FunctionSpace(mesh, "P", degree, (mesh.dim,)))
    f, g = data("f", dim, dim), data("g", dim, dim)
    stress = 2 * sym(grad(u)) + 3 * tr(grad(u)) * sp.eye(dim)
    typed = stress - sym(grad(u)) if mistake == "missing factor" else stress
    F = (inner(typed, grad(v)) - dot(f, v)) * dx - dot(g, v) * ds(["right", "top"])
    return {"F": F, "exact": {u: [smooth(dim, k) for k in range(dim)]}, "strong": {u: -div(stress) - f}}


def darcy(mesh, degree=1, family="RT", mistake=None):
    dim, n = mesh.dim, fc.FacetNormal(mesh)
    s, p, t, q = functions(fc.FunctionSpace(mesh, family, degree), fc.FunctionSpace(mesh, "DG", degree - 1))
    f, g, k = data("f", dim), data("g", dim), 1 + x**2
    resistance = k if mistake == "permeability for its inverse" else 1 / k
    F = (resistance * dot(s, t) - p * div(t) - q * div(s) + f * q) * dx + g * dot(t, n) * ds(["left", "right"])
    exact = {s: -k * grad(smooth(dim), dim), p: smooth(dim)}
    return {"F": F, "exact": exact, "strong": {s: s / k + grad(p), p: div(s) - f}}


def stokes(mesh, velocity=("P", 2), pressure=("P", 1), gls=False, mistake=None):
    dim = mesh.dim
    u, p, v, q = functions(fc.FunctionSpace(mesh, *velocity, (dim,)), fc.FunctionSpace(mesh, *pressure))
    f, b = data("f", dim, dim), sp.Matrix([1 + y, x, 1][:dim]) if mistake == "transposed gradient" else sp.zeros(dim, 1)
    F = (inner(grad(u), grad(v)) + dot(grad(u).T * b - f, v) - p * div(v) - q * div(u)) * dx
    if gls:
        residual = -laplace(u) + grad(p) - (0 if mistake == "no source" else 1) * f
        F -= fc.CellDiameter(mesh) ** 2 / 100 * dot(residual, -laplace(v) + grad(q)) * dx
    strong = {u: -laplace(u) + grad(u) * b + grad(p) - f, p: div(u)}
    return {"F": F, "exact": {u: solenoidal(dim), p: smooth(dim, 1)}, "strong": strong}


def sipg(mesh, degree=2, mistake=None):
    dim, (u, v) = mesh.dim, functions(fc.FunctionSpace(mesh, "DG", degree))
    f, g, n, h = data("f", dim), data("g", dim), fc.FacetNormal(mesh), fc.CellDiameter(mesh)
    ju, jv, penalty = jump(u, n), jump(v, n), 15 * degree**2
    consistency = 0 if mistake == "no consistency term" else dot(avg(grad(u)), jv)
    symmetry = (-1 if mistake == "sign of the symmetry term" else 1) * dot(avg(grad(v)), ju)
    F = (dot(grad(u), grad(v)) - f * v) * dx + (penalty / avg(h) * dot(ju, jv) - consistency - symmetry) * dS
    F += (penalty / h * (u - g) * v - dot(grad(u), n) * v - dot(grad(v), n) * (u - g)) * ds
    return {"F": F, "exact": {u: smooth(dim)}, "strong": {u: -laplace(u) - f}}


def maxwell(mesh, degree=1):
    dim, (u, v) = mesh.dim, functions(fc.FunctionSpace(mesh, "N1curl", degree))
    F = (inner(fc.curl(u), fc.curl(v)) + dot(u - data("f", dim, dim), v)) * dx
    return {"F": F, "exact": {u: [smooth(dim, k) for k in range(dim)]}}


def report(builder, cell, n, levels, *arguments, curved=False, **options):
    return fc.manufacture(**builder(awkward(cell, n, curved), *arguments, **options)).run(levels)
