"""NGSolve, on as many threads as the variable THREADS says."""

import contextlib
import os

import netgen.meshing
import ngsolve as ng
import numpy as np
from scipy import sparse
from workloads import ELASTIC, by_type, diameters, displacement

VERSION = ng.__version__
THREADS = int(os.environ.get("THREADS", "1"))
ng.SetNumThreads(THREADS)
ng.SetHeapSize(100_000_000)
threads = ng.TaskManager if THREADS > 1 else contextlib.nullcontext


def mesh(points, cells, workload):
    dim = points.shape[1]
    made = netgen.meshing.Mesh(dim=dim)
    made.AddPoints(points)
    region = made.AddRegion("domain", dim=dim)
    for block in by_type(cells).values() if workload.cell == "mixed" else [cells]:
        made.AddElements(dim=dim, index=region, data=block, base=0)
    result = ng.Mesh(made)
    return result, diameters(points, cells) if workload.form == "supg" else None


def rule(shape, degree):
    return ng.dx(intrules={shape: ng.IntegrationRule(shape, degree)})


def elastic(V, form):
    """Written out, which is quicker than NGSolve's own differentiation of the energy."""
    (u, v), w = V.TnT(), ng.GridFunction(V)
    w.Set(ng.CF(tuple(displacement(ng.x, ng.y, ng.z))), dual=True)
    F = ng.Id(3) + ng.Grad(w)
    inverse, pressure = ng.Inv(F).trans, 2 * ng.log(ng.Det(F)) - 1
    stress = F + pressure * inverse
    if form == "jacobian":
        dF = ng.Grad(u)
        stress = dF + 2 * ng.InnerProduct(inverse, dF) * inverse - pressure * inverse * dF.trans * inverse
    return ng.InnerProduct(stress, ng.Grad(v)).Compile() * rule(ng.TET, 4)


def integrals(V, workload, diameter):
    if workload.form in ELASTIC:
        return elastic(V, workload.form)
    if workload.form in ("darcy", "stokes"):
        (u, p), (v, q) = V.TnT()
        first = u * v if workload.form == "darcy" else ng.InnerProduct(ng.Grad(u), ng.Grad(v))
        return (first - p * ng.div(v) - q * ng.div(u)) * ng.dx
    u, v = V.TnT()
    diffusion = ng.grad(u) * ng.grad(v)
    if workload.form == "supg":
        h = ng.GridFunction(ng.L2(V.mesh, order=0))
        h.vec.FV().NumPy()[:] = diameter
        b = ng.CF((1 + ng.y**2, 1 + ng.x * ng.y))
        residual = b * ng.grad(u) - 0.001 * ng.Trace(u.Operator("hesse"))
        integrand = 0.001 * diffusion + (b * ng.grad(u)) * v + h / (2 * ng.Norm(b)) * residual * (b * ng.grad(v))
        return integrand.Compile() * rule(ng.TRIG, 4)
    if workload.form == "load":
        return (ng.sin(np.pi * ng.x) * ng.cos(np.pi * ng.y)).Compile() * v * rule(ng.TRIG, 6)
    if workload.form == "field":
        k, points = ng.GridFunction(ng.H1(V.mesh, order=1)), V.mesh.ngmesh.Coordinates()
        k.vec.FV().NumPy()[:] = 1 + points[:, 0] + points[:, 1]
        return k * diffusion * rule(ng.TET, 3)
    if workload.form == "sipg":
        n = ng.specialcf.normal(2)
        (ju, du), (jv, dv) = ((w - w.Other(), n * (ng.grad(w) + ng.grad(w.Other())) / 2) for w in (u, v))
        return diffusion * ng.dx + (500 * ju * jv - du * jv - dv * ju).Compile() * ng.dx(skeleton=True)
    if workload.cell == "mixed":
        return diffusion * ng.dx(intrules={ng.QUAD: ng.IntegrationRule(ng.QUAD, 4)})
    return diffusion * (rule(ng.HEX, 2 * workload.degree + 2) if workload.cell == "hexahedron" else ng.dx)


class Problem:
    def __init__(self, made, workload):
        mesh, diameter = made
        with threads():
            if workload.form == "darcy":
                self.V = ng.HDiv(mesh, order=0) * ng.L2(mesh, order=0)
            elif workload.form == "stokes":
                self.V = ng.VectorH1(mesh, order=2) * ng.H1(mesh, order=1)
            elif workload.form in ELASTIC:
                self.V = ng.VectorH1(mesh, order=2)
            elif workload.form == "sipg":
                self.V = ng.L2(mesh, order=workload.degree, dgjumps=True)
            else:
                self.V = ng.H1(mesh, order=workload.degree)
            if workload.form in ("load", "residual"):
                self.form = ng.LinearForm(self.V)
            else:
                self.form = ng.BilinearForm(self.V, symmetric=workload.form != "supg", check_unused=False)
            self.form += integrals(self.V, workload, diameter)
            self.form.Assemble()

    def repeat(self):
        with threads():
            self.form.Assemble()

    def with_mass(self):
        def matrix(form):
            rows, columns, values = map(np.array, form.mat.COO())
            return sparse.csr_matrix((values, (rows, columns)), (self.V.ndof,) * 2)

        pairs = zip(*self.V.TnT()) if isinstance(self.V.TrialFunction(), list) else [self.V.TnT()]
        mass = ng.BilinearForm(sum(u * v for u, v in pairs) * ng.dx(bonus_intorder=4)).Assemble()
        is_vector = isinstance(self.form, ng.LinearForm)
        return self.form.vec.FV().NumPy().copy() if is_vector else matrix(self.form), matrix(mass)
