"""DOLFINx 0.5, as Debian ships it: with MUMPS, by Cholesky's method for a symmetric matrix, or with CG and hypre."""

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc
from ufl import curl, div, dot, dx, grad, inner, sym

JIT = {"cffi_extra_compile_args": ["-O3", "-march=native"]}


def compiled(form):
    return fem.form(form, jit_params=JIT)


class Answer:
    def __init__(self, case, data, method):
        self.case, self.method, self.dim = case, method, data["points"].shape[1]
        domain = ufl.Mesh(ufl.VectorElement("Lagrange", case.cell, 1))
        self.mesh = dolfinx.mesh.create_mesh(MPI.COMM_WORLD, data["cells"].astype(np.int64), data["points"], domain)
        self.x = x = ufl.SpatialCoordinate(self.mesh)
        self.f, self.k = ufl.as_vector([x[1] ** 2, -x[0] * x[1], x[0]][: self.dim]), 1
        if case.rough:
            self.k = fem.Function(fem.FunctionSpace(self.mesh, ("DG", 0)))
            self.k.x.array[:] = data["coefficient"][self.mesh.topology.original_cell_index]
        self.field = getattr(self, case.form)()
        self.unknowns = len(self.field.x.array)

    def square(self):
        u = ufl.split(self.field)[0] if self.case.is_flow or self.case.form == "darcy" else self.field
        return fem.assemble_scalar(compiled(inner(u, u) * dx))

    def element(self, family, degree, vector=False):
        return (ufl.VectorElement if vector else ufl.FiniteElement)(family, self.mesh.ufl_cell(), degree)

    def functions(self, family, vector=False):
        V = fem.FunctionSpace(self.mesh, self.element(family, self.case.degree, vector))
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        facets = dolfinx.mesh.exterior_facet_indices(self.mesh.topology)
        bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, self.dim - 1, facets))
        return V, ufl.TrialFunction(V), ufl.TestFunction(V), [bc]

    def solver(self, A):
        ksp = PETSc.KSP().create(MPI.COMM_WORLD)
        ksp.setOperators(A)
        if self.method == "cg":
            options = {"ksp_type": "cg", "pc_type": "hypre", "ksp_rtol": 1e-10}
            options["pc_hypre_boomeramg_strong_threshold"] = 0.25 if self.dim == 2 else 0.5
        else:
            kind = "lu" if self.case.form in ("supg", "navier_stokes") else "cholesky"
            options = {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": "mumps"}
            options["mat_mumps_icntl_14"] = 100  # Room for delayed pivots.
        for name, value in options.items():
            PETSc.Options()[name] = value
        ksp.setFromOptions()
        return ksp

    def matrix(self, a, bcs):
        A = petsc.assemble_matrix(a, bcs=bcs)
        A.assemble()
        return A

    def load(self, L, bcs):
        b = petsc.assemble_vector(L)
        petsc.set_bc(b, bcs)
        return b

    def linear(self, V, F, bcs):
        uh = fem.Function(V)
        self.solver(self.matrix(compiled(ufl.lhs(F)), bcs)).solve(self.load(compiled(ufl.rhs(F)), bcs), uh.vector)
        return uh

    def newton(self, w, F, bcs):
        L, J = compiled(F), compiled(ufl.derivative(F, w))
        A, step, b = petsc.create_matrix(J), w.vector.copy(), self.load(L, bcs)
        ksp, first = self.solver(A), b.norm()
        while b.norm() > 1e-10 * first:
            A.zeroEntries()
            petsc.assemble_matrix(A, J, bcs=bcs).assemble()
            ksp.solve(b, step)
            w.vector.axpy(-1, step)
            b = self.load(L, bcs)
        return w

    def poisson(self):
        V, u, v, bcs = self.functions("Lagrange")
        return self.linear(V, (self.k * dot(grad(u), grad(v)) - v) * dx, bcs)

    def elasticity(self):
        V, u, v, bcs = self.functions("Lagrange", vector=True)
        strains = 2 * inner(sym(grad(u)), sym(grad(v))) + 1.5 * div(u) * div(v)
        return self.linear(V, (self.k * strains - dot(self.f, v)) * dx, bcs)

    def supg(self):
        V, u, v, bcs = self.functions("Lagrange")
        eps, b = 1e-4, ufl.as_vector([1 + self.x[1], 1 - self.x[0] / 2])
        tau, transport = ufl.CellDiameter(self.mesh) / (4 * ufl.sqrt(dot(b, b))), dot(b, grad(u)) - 1
        F = eps * dot(grad(u), grad(v)) + transport * v + tau * (transport - eps * div(grad(u))) * dot(b, grad(v))
        return self.linear(V, F * dx(degree=2 * self.case.degree), bcs)

    def flow_space(self):
        degree = self.case.degree
        W = fem.FunctionSpace(self.mesh, self.element("Lagrange", degree, True) * self.element("Lagrange", degree - 1))
        sides = dolfinx.mesh.locate_entities_boundary(self.mesh, self.dim - 1, lambda x: np.full(x.shape[1], True))
        outlet = dolfinx.mesh.locate_entities_boundary(self.mesh, self.dim - 1, lambda x: np.isclose(x[0], 1))
        dofs = fem.locate_dofs_topological(W.sub(0), self.dim - 1, np.setdiff1d(sides, outlet))
        return W, [fem.dirichletbc(fem.Function(W), dofs)]

    def flow(self, W, u, p, viscosity):
        v, q = ufl.TestFunctions(W)
        return viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - dot(self.f, v), dot(grad(u) * u, v)

    def stokes(self):
        W, bcs = self.flow_space()
        return self.linear(W, self.flow(W, *ufl.TrialFunctions(W), self.k)[0] * dx, bcs)

    def navier_stokes(self):
        W, bcs = self.flow_space()
        w = fem.Function(W)
        F, inertia = self.flow(W, *ufl.split(w), 1 / 40)
        return self.newton(w, F * dx + inertia * dx, bcs)

    def darcy(self):
        W = fem.FunctionSpace(
            self.mesh, self.element("RT", self.case.degree) * self.element("DG", self.case.degree - 1)
        )
        (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        return self.linear(W, (self.k * dot(u, v) - p * div(v) - q * div(u) + q) * dx, [])

    def maxwell(self):
        V, u, v, bcs = self.functions("N1curl")
        return self.linear(V, (self.k * dot(curl(u), curl(v)) + dot(u - self.f, v)) * dx, bcs)

    def neo_hooke(self):
        V, _, v, bcs = self.functions("Lagrange", vector=True)
        w = fem.Function(V)
        F = ufl.Identity(3) + grad(w)
        energy = (inner(F, F) - 3) / 2 - ufl.ln(ufl.det(F)) + ufl.ln(ufl.det(F)) ** 2 - 4 * dot(self.f, w)
        return self.newton(w, ufl.derivative(energy * dx(degree=4), w, v), bcs)

    def heat(self):
        V, u, v, bcs = self.functions("Lagrange")
        uh, dt = fem.Function(V), 0.001
        ksp = self.solver(self.matrix(compiled((u * v + dt * dot(grad(u), grad(v))) * dx), bcs))
        L = compiled((uh + dt) * v * dx)
        for _ in range(200):
            ksp.solve(self.load(L, bcs), uh.vector)
        return uh
