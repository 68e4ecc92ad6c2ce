"""scikit-fem. It keeps its bases between assemblies, and mixed problems are assembled block by block."""

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import div, dot, grad, jump
from workloads import ELASTIC, diameters

VERSION = skfem.__version__
LAGRANGE = {
    ("triangle", 1): skfem.ElementTriP1,
    ("triangle", 2): skfem.ElementTriP2,
    ("triangle", 4): skfem.ElementTriP4,
    ("tetrahedron", 1): skfem.ElementTetP1,
    ("tetrahedron", 2): skfem.ElementTetP2,
    ("hexahedron", 2): skfem.ElementHex2,
}
laplace = skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v)))
mass = skfem.BilinearForm(lambda u, v, w: dot(u, v) if u.ndim == 3 else u * v)


def mesh(points, cells, workload):
    if (workload.cell, workload.degree) not in LAGRANGE or workload.form in ELASTIC:
        raise NotImplementedError
    if workload.cell == "hexahedron":
        return skfem.MeshHex(points.T.copy(), cells[:, [0, 4, 3, 1, 7, 5, 2, 6]].T.copy())
    return (skfem.MeshTri if workload.cell == "triangle" else skfem.MeshTet)(points.T.copy(), cells.T.copy())


def boundary(mesh):
    return mesh.boundary_facets()


def supg(basis):
    # Its P2 element has no second derivatives. They are constant on a cell, so they follow from the gradients.
    X = np.column_stack([np.ones(basis.X.shape[1]), basis.X.T])
    slopes, inverse = np.linalg.pinv(X)[1:], basis.mapping.invDF(basis.X)[..., 0]
    for (function,) in basis.basis:
        function.laplacian = np.einsum("ack,kac->c", function.grad @ slopes.T, inverse)[:, None]
    h = diameters(basis.mesh.p.T, basis.mesh.t.T)[:, None]

    @skfem.BilinearForm
    def form(u, v, w):
        along = dot(w.b, grad(u))
        return 0.001 * dot(grad(u), grad(v)) + along * v + w.tau * (along - 0.001 * u.laplacian) * dot(w.b, grad(v))

    def assemble():
        x, y = basis.global_coordinates()
        b = np.array([1 + y**2, 1 + x * y])
        return form.assemble(basis, b=b, tau=h / (2 * np.sqrt(dot(b, b))))

    return assemble


def sipg(basis):
    sides = [skfem.InteriorFacetBasis(basis.mesh, basis.elem, side=side, intorder=4) for side in (0, 1)]

    @skfem.BilinearForm
    def form(u, v, w):
        ju, jv = jump(w, u, v)
        return 500 * ju * jv - dot(grad(u), w.n) * jv / 2 - dot(grad(v), w.n) * ju / 2

    return lambda: laplace.assemble(basis) + skfem.asm(form, sides, sides)


def saddle_point(basis, pressure, form):
    if form == "stokes":  # One scalar Laplacian serves the three components.
        blocks = [skfem.BilinearForm(lambda u, q, w, k=k: -q * u.grad[k]) for k in range(3)]

    def assemble():
        if form == "darcy":
            A, B = mass.assemble(basis), skfem.BilinearForm(lambda s, q, w: -q * div(s)).assemble(basis, pressure)
        else:
            A = sparse.block_diag([laplace.assemble(basis)] * 3, format="csr")
            B = sparse.hstack([block.assemble(basis, pressure) for block in blocks], format="csr")
        return sparse.bmat([[A, B.T.tocsr()], [B, sparse.csr_matrix((B.shape[0],) * 2)]], format="csr")

    return assemble


class Problem:
    def __init__(self, mesh, workload):
        form, degree = workload.form, workload.degree
        element = skfem.ElementTetRT0() if form == "darcy" else LAGRANGE[workload.cell, degree]()
        order = 2 * degree + 2 if workload.cell == "hexahedron" else max(2 * degree - 2, 1)
        order = {"supg": 4, "load": 6, "field": 3, "darcy": 2}.get(form, order)
        basis = skfem.Basis(mesh, skfem.ElementDG(element) if form == "sipg" else element, intorder=order)
        self.bases = [basis] * (3 if form == "stokes" else 1)
        if form in ("darcy", "stokes"):
            self.bases.append(basis.with_element(skfem.ElementTetP0() if form == "darcy" else skfem.ElementTetP1()))
            self.repeat = saddle_point(basis, self.bases[-1], form)
        elif form == "load":
            load = skfem.LinearForm(lambda v, w: w.f * v)
            x, y = basis.global_coordinates()
            self.repeat = lambda: load.assemble(basis, f=np.sin(np.pi * x) * np.cos(np.pi * y))
        elif form == "field":
            linear, k = basis.with_element(skfem.ElementTetP1()), 1 + mesh.p[0] + mesh.p[1]
            weighted = skfem.BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v)))
            self.repeat = lambda: weighted.assemble(basis, k=linear.interpolate(k))
        else:
            self.repeat = (
                {"supg": supg, "sipg": sipg}[form](basis) if form != "poisson" else lambda: laplace.assemble(basis)
            )
        self.result = self.repeat()

    def with_mass(self):
        exact = [
            skfem.Basis(basis.mesh, basis.elem, intorder=8 if basis.mesh.dim() == 2 else 6) for basis in self.bases
        ]
        return self.result, sparse.block_diag([mass.assemble(basis) for basis in exact])
