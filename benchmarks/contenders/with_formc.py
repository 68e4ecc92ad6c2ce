"""formc. Like DOLFINx and NGSolve, it assembles again into the matrix that it has."""

import sympy as sp
from sympy.abc import x, y, z
from workloads import ELASTIC, by_type, displacement

import formc as fc
from formc import avg, div, dot, dS, dx, grad, inner, jump, laplace

VERSION = fc.__version__


def mesh(points, cells, workload):
    return fc.Mesh(points, by_type(cells) if workload.cell == "mixed" else cells)


def boundary(mesh):
    return mesh.topology.boundary


def space(mesh, workload):
    if workload.form == "darcy":
        return fc.FunctionSpace(mesh, "RT", 1) * fc.FunctionSpace(mesh, "DG", 0)
    if workload.form == "stokes":
        return fc.FunctionSpace(mesh, "P", 2, (3,)) * fc.FunctionSpace(mesh, "P", 1)
    if workload.form in ELASTIC:
        return fc.FunctionSpace(mesh, "P", 2, (3,))
    return fc.FunctionSpace(mesh, "DG" if workload.form == "sipg" else "P", workload.degree)


def form(V, workload):
    if workload.form in ("darcy", "stokes"):
        (u, p), (v, q) = fc.TrialFunctions(V), fc.TestFunctions(V)
        return ((dot(u, v) if workload.form == "darcy" else inner(grad(u), grad(v))) - p * div(v) - q * div(u)) * dx
    if workload.form in ELASTIC:
        w = fc.interpolate(displacement(x, y, z), V)
        F = sp.eye(3) + grad(w)
        residual = fc.derivative((inner(F, F) / 2 - sp.log(F.det()) + sp.log(F.det()) ** 2) * dx(degree=4), w)
        return residual if workload.form == "residual" else fc.derivative(residual, w)
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    diffusion = dot(grad(u), grad(v))
    if workload.form == "supg":
        eps, b = 0.001, sp.Matrix([1 + y**2, 1 + x * y])
        tau = fc.CellDiameter(V.mesh) / (2 * sp.sqrt(dot(b, b)))
        residual = dot(b, grad(u)) - eps * laplace(u)
        return (eps * diffusion + dot(b, grad(u)) * v + tau * residual * dot(b, grad(v))) * dx(degree=4)
    if workload.form == "load":
        return sp.sin(sp.pi * x) * sp.cos(sp.pi * y) * v * dx(degree=6)
    if workload.form == "field":
        return fc.interpolate(1 + x + y, fc.FunctionSpace(V.mesh, "P", 1)) * diffusion * dx
    if workload.form == "sipg":
        n = fc.FacetNormal(V.mesh)
        ju, jv = jump(u, n), jump(v, n)
        return diffusion * dx + (500 * dot(ju, jv) - dot(avg(grad(u)), jv) - dot(avg(grad(v)), ju)) * dS
    if workload.cell == "mixed":
        return diffusion * dx(degree=4)
    return diffusion * (dx(degree=2 * workload.degree + 2) if workload.cell == "hexahedron" else dx)


class Problem:
    def __init__(self, mesh, workload):
        self.V = space(mesh, workload)
        self.form = form(self.V, workload)
        self.result = fc.assemble(self.form)

    def repeat(self):
        fc.assemble(self.form, out=self.result)

    def repeat_into_new(self):
        fc.assemble(self.form)

    def with_mass(self):
        return self.result, fc.assemble(inner(fc.TrialFunction(self.V), fc.TestFunction(self.V)) * dx)
