"""NGSolve on one thread: with its sparse Cholesky method or UMFPACK, or with CG and BDDC."""

import netgen.meshing
import ngsolve as ng
import numpy as np
from ngsolve import Grad, InnerProduct, curl, div, dx, grad, x, y
from workloads import diameters

ng.SetNumThreads(1)
ng.SetHeapSize(100_000_000)
SHIFT = 1e-9  # Cholesky's method does not pivot, so a saddle point needs a diagonal.


class Answer:
    def __init__(self, case, data, method):
        self.case, self.data, self.method, self.dim = case, data, method, data["points"].shape[1]
        made = netgen.meshing.Mesh(dim=self.dim)
        made.AddPoints(data["points"])
        made.AddElements(dim=self.dim, index=made.AddRegion("domain", dim=self.dim), data=data["cells"], base=0)
        is_outlet = np.isclose(data["points"][data["boundary"], 0], 1).all(axis=1)
        for name, facets in {"wall": data["boundary"][~is_outlet], "outlet": data["boundary"][is_outlet]}.items():
            made.AddElements(dim=self.dim - 1, index=made.AddRegion(name, dim=self.dim - 1), data=facets, base=0)
        self.mesh, self.f = ng.Mesh(made), ng.CF((y**2, -x * y, x)[: self.dim])
        self.k = self.by_cell(data["coefficient"]) if case.rough else 1
        self.field = getattr(self, case.form)()
        self.unknowns = self.field.space.ndof

    def square(self):
        u = self.field.components[0] if self.case.is_flow or self.case.form == "darcy" else self.field
        return ng.Integrate(InnerProduct(u, u), self.mesh, order=2 * self.case.degree + 2)

    def by_cell(self, values):
        field = ng.GridFunction(ng.L2(self.mesh, order=0))
        field.vec.FV().NumPy()[:] = values
        return field

    def rule(self, degree):
        shape = ng.TRIG if self.dim == 2 else ng.TET
        return dx(intrules={shape: ng.IntegrationRule(shape, degree)})

    def space(self, family, **options):
        V = family(self.mesh, order=self.case.degree, dirichlet="wall|outlet", **options)
        return V, *V.TnT()

    def solver(self, V, integrals, symmetric=True):
        """The form, and a function that gives the inverse of its matrix as last assembled."""
        a = ng.BilinearForm(V, symmetric=symmetric, check_unused=False)
        a += integrals
        if self.method == "cg":
            bddc = ng.Preconditioner(a, "bddc")
            return a, lambda: ng.CGSolver(a.mat, bddc.mat, printrates=False, tol=1e-10, maxiter=5000)
        return a, lambda: a.mat.Inverse(V.FreeDofs(), inverse="sparsecholesky" if symmetric else "umfpack")

    def linear(self, V, integrals, load, symmetric=True):
        (a, inverse), uh = self.solver(V, integrals, symmetric), ng.GridFunction(V)
        a.Assemble()
        solve, b = inverse(), ng.LinearForm(load).Assemble().vec
        uh.vec.data = solve * b
        for _ in range(0 if self.case.is_definite or not symmetric else 2):  # For the digits that small pivots lose.
            uh.vec.data += solve * (b - a.mat * uh.vec).Evaluate()
        return uh

    def newton(self, V, integrals, symmetric):
        (a, inverse), w = self.solver(V, integrals, symmetric), ng.GridFunction(V)
        free, r, norms = ng.Projector(V.FreeDofs(), True), w.vec.CreateVector(), []
        while True:
            a.Apply(w.vec, r)
            free.Project(r)
            norms.append(r.Norm())
            if norms[-1] <= 1e-10 * norms[0]:
                return w
            a.AssembleLinearization(w.vec)
            w.vec.data -= inverse() * r

    def poisson(self):
        V, u, v = self.space(ng.H1)
        return self.linear(V, self.k * grad(u) * grad(v) * dx, v * dx)

    def elasticity(self):
        V, u, v = self.space(ng.VectorH1)
        strains = 2 * InnerProduct(ng.Sym(Grad(u)), ng.Sym(Grad(v))) + 1.5 * div(u) * div(v)
        return self.linear(V, (self.k * strains).Compile() * dx, self.f * v * dx)

    def supg(self):
        V, u, v = self.space(ng.H1)
        eps, b, rule = 1e-4, ng.CF((1 + y, 1 - x / 2)), self.rule(2 * self.case.degree)
        test = self.by_cell(diameters(self.data["points"], self.data["cells"])) / (4 * ng.Norm(b)) * (b * grad(v))
        a = eps * grad(u) * grad(v) + (b * grad(u)) * v + (b * grad(u) - eps * ng.Trace(u.Operator("hesse"))) * test
        return self.linear(V, a.Compile() * rule, (v + test).Compile() * rule, symmetric=False)

    def flow(self, viscosity):
        degree = self.case.degree
        W = ng.VectorH1(self.mesh, order=degree, dirichlet="wall") * ng.H1(self.mesh, order=degree - 1)
        (u, p), (v, q) = W.TnT()
        return W, viscosity * InnerProduct(Grad(u), Grad(v)) - p * div(v) - q * div(u)

    def stokes(self):
        W, a = self.flow(self.k)
        (_, p), (v, q) = W.TnT()
        return self.linear(W, (a - SHIFT * p * q).Compile() * dx, self.f * v * dx)

    def navier_stokes(self):
        W, a = self.flow(1 / 40)
        (u, _), (v, _) = W.TnT()
        return self.newton(W, (a + (Grad(u) * u - self.f) * v).Compile() * self.rule(5), symmetric=False)

    def darcy(self):
        order = self.case.degree - 1
        W = ng.HDiv(self.mesh, order=order, RT=True) * ng.L2(self.mesh, order=order)
        (u, p), (v, q) = W.TnT()
        a = self.k * u * v - p * div(v) - q * div(u) - SHIFT * p * q
        return self.linear(W, a.Compile() * self.rule(2 * self.case.degree), -q * dx)

    def maxwell(self):
        V = ng.HCurl(self.mesh, order=self.case.degree, type1=True, dirichlet="wall|outlet")
        if self.case.degree == 1:
            V = ng.HCurl(self.mesh, order=0, dirichlet="wall|outlet")
        u, v = V.TnT()
        return self.linear(V, (self.k * curl(u) * curl(v) + u * v) * dx, self.f * v * dx(bonus_intorder=2))

    def neo_hooke(self):
        V, u, _ = self.space(ng.VectorH1)
        F = ng.Id(3) + Grad(u)
        energy = (InnerProduct(F, F) - 3) / 2 - ng.log(ng.Det(F)) + ng.log(ng.Det(F)) ** 2 - 4 * self.f * u
        return self.newton(V, ng.Variation(energy.Compile() * self.rule(4)), symmetric=True)

    def heat(self):
        (V, u, v), dt = self.space(ng.H1), 0.001
        a, inverse = self.solver(V, (u * v + dt * grad(u) * grad(v)) * dx)
        a.Assemble()
        mass, load = ng.BilinearForm(u * v * dx).Assemble().mat, ng.LinearForm(dt * v * dx).Assemble().vec
        uh, solve, b = ng.GridFunction(V), inverse(), load.CreateVector()
        for _ in range(200):
            b.data = mass * uh.vec + load
            uh.vec.data = solve * b
        return uh
