"""A slow, plain evaluator of forms, against which the compiled kernels are tested.

It shares only the reference bases, the rules and the dof numbers with formc. It visits one cell or facet
at a time, maps whole basis functions to the cell, differentiates them by finite differences, finds the
points of a facet in each neighbour by Newton's method, and hands the integrand to `sympy.lambdify`.
"""

from itertools import combinations

import numpy as np
import sympy as sp

from formc.elements.quadrature import quadrature
from formc.language.geometry import Geometric
from formc.language.leaves import Leaf

STEP = 0.003
STENCIL = {1: 4 / 5, 2: -1 / 5, 3: 4 / 105, 4: -1 / 280}  # Exact to degree 8.


def difference(function, X, axis):
    unit = STEP * np.eye(X.shape[1])[axis]
    return sum(w * (function(X + k * unit) - function(X - k * unit)) for k, w in STENCIL.items()) / STEP


class CellView:
    def __init__(self, mesh, cell):
        self.shape, span = next(block for block in mesh.topology.spans.items() if cell < block[1].stop)
        self.mesh, self.cell, self.element = mesh, cell - span.start, mesh.geometry.element.on(self.shape)
        self.numbers = mesh.geometry.nodes[self.shape][self.cell]
        self.nodes = mesh.points[self.numbers]

    def facet_shape(self, facet):
        return self.shape.entity(self.mesh.dim - 1, facet)

    def x(self, X):
        return self.element.basis.tabulate(X, (0,) * self.mesh.dim, None)[:, :, 0] @ self.nodes

    def J(self, X):
        unit = np.eye(self.mesh.dim, dtype=int)
        tables = [self.element.basis.tabulate(X, tuple(row), None)[:, :, 0] for row in unit]
        return np.stack([table @ self.nodes for table in tables], axis=2)

    def find(self, points):
        X = np.tile(self.shape.vertices.mean(axis=0), (len(points), 1))
        for _ in range(12):
            X = X + np.linalg.solve(self.J(X), (points - self.x(X))[:, :, None])[:, :, 0]
        return X

    def basis(self, space, X, orders, facet):
        """A physical derivative of the element's basis: [point, dof, component]."""
        element = space.element.on(self.shape)
        if any(orders):
            axis = next(a for a, order in enumerate(orders) if order)
            lower = tuple(order - (a == axis) for a, order in enumerate(orders))
            K = np.linalg.inv(self.J(X))
            slopes = [difference(lambda Y: self.basis(space, Y, lower, facet), X, k) for k in range(self.mesh.dim)]
            return sum(K[:, k, axis, None, None] * slope for k, slope in enumerate(slopes))
        values = element.basis.tabulate(X, (0,) * self.mesh.dim, facet)
        if element.mapping == "contravariant":
            return np.einsum("qak,qik->qia", self.J(X), values) / np.linalg.det(self.J(X))[:, None, None]
        if element.mapping == "covariant":
            return np.einsum("qka,qik->qia", np.linalg.inv(self.J(X)), values)
        return values

    def global_basis(self, leaf, X, facet):
        """The leaf of every global basis function: [point, dof]."""
        whole, space = leaf.function.space, leaf.home
        piola = space.element.mapping != "identity"
        local = self.basis(space, X, leaf.orders, facet)[:, :, leaf.index if piola else 0]
        if space.dofmap.signs:
            local = local * space.dofmap.signs[self.shape][self.cell]
        dofs = space.dofmap.dofs[self.shape][self.cell] * space.copies + (0 if piola else leaf.index)
        return local @ np.eye(whole.num_dofs)[whole.offsets[leaf.part] + dofs]

    def on_facet(self, facet, rule):
        """The points, the weights times the facet's stretch, and the outward normals."""
        corners = self.shape.vertices[self.shape.facets[facet]]
        X = self.facet_shape(facet).embed(rule.points, corners)
        tangents = self.J(X) @ self.facet_shape(facet).axes(corners).T
        stretch = np.sqrt(np.linalg.det(tangents.transpose(0, 2, 1) @ tangents))
        normals = np.linalg.svd(tangents)[0][:, :, -1] if self.mesh.dim > 1 else np.ones((1, 1))
        outward = self.J(X) @ (corners.mean(axis=0) - self.shape.vertices.mean(axis=0))
        return X, rule.weights * stretch, normals * np.sign((normals * outward).sum(axis=1))[:, None]

    def volume(self):
        rule = quadrature(self.shape, 8)
        return rule.weights @ abs(np.linalg.det(self.J(rule.points)))

    def diameter(self):
        return max(np.linalg.norm(a - b) for a, b in combinations(self.nodes[: len(self.shape.vertices)], 2))


def places(mesh, kind):
    """Each cell or facet of a measure, as a list of (cell, local facet)."""
    if kind == "dx":
        return [[(cell, None)] for cell in range(mesh.num_cells)]
    facets = {}
    for cell in range(mesh.num_cells):
        view = CellView(mesh, cell)
        for f, local in enumerate(view.shape.facets):
            facets.setdefault(frozenset(view.numbers[local].tolist()), []).append((cell, f))
    if kind == "dK":
        return [[side] for sides in facets.values() for side in sides]
    return [sides for sides in facets.values() if len(sides) == (1 if kind == "ds" else 2)]


def evaluate_form(form, params=None):
    """The dense tensor of a form over whole measures, each with a stated degree."""
    mesh, shape = form.mesh, [argument.space.num_dofs for argument in form.arguments]
    total = np.zeros((*shape, 1, 1)[:2])
    for integral in form.integrals:
        leaves = list(integral.integrand.atoms(Leaf))
        dummies = [sp.Dummy(real=True) for _ in leaves]
        plain = integral.integrand.xreplace(dict(zip(leaves, dummies))).xreplace(params or {})
        function = sp.lambdify([*sp.symbols("x y z")[: mesh.dim], *dummies], plain, ["scipy", "numpy"])
        for sides in places(mesh, integral.measure.kind):
            total += _integrate(function, leaves, mesh, sides, integral.measure.degree)
    return total.reshape(shape)


def _integrate(function, leaves, mesh, sides, degree):
    views, facet = [CellView(mesh, cell) for cell, _ in sides], sides[0][1]
    rule = quadrature(views[0].shape if facet is None else views[0].facet_shape(facet), degree)
    if facet is None:
        X, weights, normals = rule.points, rule.weights * abs(np.linalg.det(views[0].J(rule.points))), None
    else:
        X, weights, normals = views[0].on_facet(facet, rule)
    points = views[0].x(X)

    def value(leaf):
        side = int(leaf.side == "-")
        view = views[side]
        if isinstance(leaf, Geometric):
            if leaf.quantity == "normal":
                return (-1) ** side * normals[:, leaf.index, None, None]
            if leaf.quantity == "area":
                return view.on_facet(facet, quadrature(view.facet_shape(facet), 20))[1].sum()
            return view.volume() if leaf.quantity == "volume" else view.diameter()
        table = view.global_basis(leaf, view.find(points) if side else X, sides[side][1])
        if leaf.role == "field":
            return (table @ leaf.function.values)[:, None, None]
        return table[:, :, None] if leaf.role == "test" else table[:, None, :]

    values = function(*points.T[:, :, None, None], *map(value, leaves))
    return (weights[:, None, None] * values).sum(axis=0)
