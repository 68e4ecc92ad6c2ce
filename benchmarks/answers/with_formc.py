"""formc, with the defaults of `solve` and `evolve`."""

import pyamg  # noqa: F401  Imports are outside the timing, for every contender.
import sympy as sp
from sympy.abc import t, x, y, z

import formc as fc
from formc import curl, div, dot, dx, grad, inner, laplace, sym


class Answer:
    def __init__(self, case, data, method):
        self.case, self.mesh, self.k = case, fc.Mesh(data["points"], data["cells"]), 1
        self.f = sp.Matrix([y**2, -x * y, x][: self.mesh.dim])
        if case.rough:
            self.k = fc.Field(fc.FunctionSpace(self.mesh, "DG", 0), "k")
            self.k.values = data["coefficient"]
        self.field = getattr(self, case.form)()
        self.method, self.unknowns = self.field.info.solver, self.field.space.num_dofs

    def square(self):
        u = self.field.split()[0] if len(self.field.space.parts) > 1 else self.field
        return fc.assemble(inner(u, u) * dx)

    def functions(self, family, shape=()):
        V = fc.FunctionSpace(self.mesh, family, self.case.degree, shape)
        return fc.TrialFunction(V), fc.TestFunction(V), fc.DirichletBC(V, 0)

    def poisson(self):
        u, v, bc = self.functions("P")
        return fc.solve((self.k * dot(grad(u), grad(v)) - v) * dx == 0, bc)

    def elasticity(self):
        u, v, bc = self.functions("P", self.mesh.dim)
        strains = 2 * inner(sym(grad(u)), sym(grad(v))) + 1.5 * div(u) * div(v)
        return fc.solve((self.k * strains - dot(self.f, v)) * dx == 0, bc)

    def supg(self):
        u, v, bc = self.functions("P")
        eps, b = 1e-4, sp.Matrix([1 + y, 1 - x / 2])
        tau, transport = fc.CellDiameter(self.mesh) / (4 * sp.sqrt(dot(b, b))), dot(b, grad(u)) - 1
        F = eps * dot(grad(u), grad(v)) + transport * v + tau * (transport - eps * laplace(u)) * dot(b, grad(v))
        return fc.solve(F * dx(degree=2 * self.case.degree) == 0, bc)

    def flow(self, viscosity):
        mesh, degree = self.mesh, self.case.degree
        W = fc.FunctionSpace(mesh, "P", degree, mesh.dim) * fc.FunctionSpace(mesh, "P", degree - 1)
        (u, p), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
        F = viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - dot(self.f, v)
        walls = [sp.Eq(x, 0), *(sp.Eq(axis, side) for axis in [y, z][: mesh.dim - 1] for side in (0, 1))]
        return W, F, dot(grad(u) * u, v), fc.DirichletBC(W.sub(0), 0, walls)

    def stokes(self):
        _, F, _, bc = self.flow(self.k)
        return fc.solve(F * dx == 0, bc)

    def navier_stokes(self):
        W, F, inertia, bc = self.flow(sp.Rational(1, 40))
        return fc.solve((F + inertia) * dx == 0, bc, unknown=fc.Field(W))

    def darcy(self):
        degree = self.case.degree
        W = fc.FunctionSpace(self.mesh, "RT", degree) * fc.FunctionSpace(self.mesh, "DG", degree - 1)
        (u, p), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
        return fc.solve((self.k * dot(u, v) - p * div(v) - q * div(u) + q) * dx == 0)

    def maxwell(self):
        u, v, bc = self.functions("N1curl")
        return fc.solve((self.k * dot(curl(u), curl(v)) + dot(u - self.f, v)) * dx == 0, bc)

    def neo_hooke(self):
        V = fc.FunctionSpace(self.mesh, "P", self.case.degree, 3)
        w = fc.Field(V)
        F = sp.eye(3) + grad(w)
        energy = (inner(F, F) - 3) / 2 - sp.log(F.det()) + sp.log(F.det()) ** 2 - 4 * dot(self.f, w)
        return fc.solve(fc.derivative(energy * dx(degree=4), w) == 0, fc.DirichletBC(V, 0), unknown=w)

    def heat(self):
        u, v, bc = self.functions("P")
        F = (u.diff(t) * v + dot(grad(u), grad(v)) - v) * dx
        for _, uh in fc.evolve(F, 0, bc, dt=0.001, t_end=0.2, scheme="backward-euler"):
            last = uh
        return last
