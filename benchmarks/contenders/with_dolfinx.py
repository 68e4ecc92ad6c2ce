"""DOLFINx 0.5, as Debian ships it. Mixed problems are assembled block by block, which skips the empty ones."""

import os

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from mpi4py import MPI
from scipy import sparse
from ufl import avg, div, dot, dS, dx, grad, inner, jump
from workloads import ELASTIC, displacement

VERSION = dolfinx.__version__
JIT = {"cffi_extra_compile_args": ["-O3", "-march=native"]}
# Its own CSR matrix is the faster one, but it cannot hold the blocks of vector elements.
NATIVE = os.environ.get("DOLFINX_MATRIX", "native") == "native"


def mesh(points, cells, workload):
    if workload.cell == "mixed":
        raise NotImplementedError
    cells = cells[:, [0, 1, 3, 2, 4, 5, 7, 6]] if workload.cell == "hexahedron" else cells
    domain = ufl.Mesh(ufl.VectorElement("Lagrange", workload.cell, 1))
    return dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells.astype(np.int64), points, domain)


def boundary(mesh):
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return dolfinx.mesh.exterior_facet_indices(mesh.topology)


def spaces(mesh, workload):
    if workload.form in ELASTIC:
        return [fem.VectorFunctionSpace(mesh, ("Lagrange", 2))]
    if workload.form == "darcy":
        return [fem.FunctionSpace(mesh, ("RT", 1)), fem.FunctionSpace(mesh, ("DG", 0))]
    if workload.form == "stokes":
        return [fem.VectorFunctionSpace(mesh, ("Lagrange", 2)), fem.FunctionSpace(mesh, ("Lagrange", 1))]
    return [fem.FunctionSpace(mesh, ("DG" if workload.form == "sipg" else "Lagrange", workload.degree))]


def forms(parts, workload):
    u, v, mesh = ufl.TrialFunction(parts[0]), ufl.TestFunction(parts[0]), parts[0].mesh
    x, diffusion = ufl.SpatialCoordinate(mesh), inner(grad(u), grad(v))
    if len(parts) == 2:
        p, q = ufl.TrialFunction(parts[1]), ufl.TestFunction(parts[1])
        return [(dot(u, v) if workload.form == "darcy" else diffusion) * dx, -p * div(v) * dx, -q * div(u) * dx]
    if workload.form in ELASTIC:
        w = fem.Function(parts[0])
        w.interpolate(lambda p: np.array(displacement(*p)))
        F = ufl.Identity(3) + grad(w)
        logarithm = ufl.ln(ufl.det(F))
        residual = ufl.derivative((inner(F, F) / 2 - logarithm + logarithm**2) * dx(degree=4), w, v)
        return [residual if workload.form == "residual" else ufl.derivative(residual, w, u)]
    if workload.form == "supg":
        b = ufl.as_vector([1 + x[1] ** 2, 1 + x[0] * x[1]])
        tau, residual = ufl.CellDiameter(mesh) / (2 * ufl.sqrt(dot(b, b))), dot(b, grad(u)) - 0.001 * div(grad(u))
        return [(0.001 * diffusion + dot(b, grad(u)) * v + tau * residual * dot(b, grad(v))) * dx(degree=4)]
    if workload.form == "load":
        return [ufl.sin(np.pi * x[0]) * ufl.cos(np.pi * x[1]) * v * dx(degree=6)]
    if workload.form == "field":
        k = fem.Function(fem.FunctionSpace(mesh, ("Lagrange", 1)))
        k.interpolate(lambda x: 1 + x[0] + x[1])
        return [k * diffusion * dx]
    if workload.form == "sipg":
        ju, jv = (jump(w, ufl.FacetNormal(mesh)) for w in (u, v))
        return [diffusion * dx + (500 * dot(ju, jv) - dot(avg(grad(u)), jv) - dot(avg(grad(v)), ju)) * dS]
    return [diffusion * (dx(degree=2 * workload.degree + 2) if workload.cell == "hexahedron" else dx)]


class Block:
    def __init__(self, form):
        self.form = fem.form(form, jit_params=JIT)
        self.native = NATIVE and all(V.dofmap.index_map_bs == 1 for V in self.form.function_spaces)
        if self.form.rank == 1:
            self.result = fem.assemble_vector(self.form).array.copy()
        elif self.native:
            self.result = fem.assemble_matrix(self.form)
            self.result.finalize()
        else:
            self.result = petsc.assemble_matrix(self.form)
            self.result.assemble()

    def repeat(self):
        if self.form.rank == 1:
            self.result[:] = 0
            fem.assemble_vector(self.result, self.form)
        elif self.native:
            self.result.set(0.0)
            fem.assemble_matrix(self.result, self.form).finalize()
        else:
            self.result.zeroEntries()
            petsc.assemble_matrix(self.result, self.form).assemble()

    def plain(self):
        if self.form.rank == 1:
            return self.result
        if self.native:
            return sparse.csr_matrix(self.result.to_dense())
        return sparse.csr_matrix(self.result.getValuesCSR()[::-1], self.result.size)


class Problem:
    def __init__(self, mesh, workload):
        self.parts = spaces(mesh, workload)
        self.blocks = [Block(form) for form in forms(self.parts, workload)]

    def repeat(self):
        for block in self.blocks:
            block.repeat()

    def with_mass(self):
        masses = [Block(inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx).plain() for V in self.parts]
        A, *B = (block.plain() for block in self.blocks)
        return sparse.bmat([[A, B[0]], [B[1], None]]) if B else A, sparse.block_diag(masses)
