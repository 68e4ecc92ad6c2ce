"""Stage 3. Products of physical factors in; {(test derivative, trial derivative): coefficient} on the
reference cell out, with the measure's scale included.
"""

from collections.abc import Callable
from functools import cache, reduce

import sympy as sp

from formc.compiler.check import Checked, Group
from formc.compiler.factorise import Factor, Products, collect
from formc.compiler.reference import ComplexReference, Geometry, OpenCall, Reference
from formc.elements.bases import Derivative
from formc.elements.element import Element
from formc.language.calculus import differentiate, partial
from formc.language.functions import Component
from formc.language.geometry import Geometric
from formc.language.leaves import AXES, COORDINATES, Expr, Leaf, Moved, axis_of
from formc.language.naming import Named
from formc.language.sides import SWITCHES, Limit, from_inside, restrict
from formc.language.slots import OpenData
from formc.language.walks import nodes, rewrite
from formc.mesh.geometry import is_affine

ReferenceProducts = dict[tuple[Reference | None, Reference | None], Expr]
Expansion = dict[tuple[int, Derivative], Expr]  # The coefficient of each (component, reference derivative).
_GEOMETRY = {"diameter": "h", "volume": "cell_volume", "area": "facet_area"}
_ARGUMENT_NUMBERS = {"test": -1, "trial": -2}


def _raised(derivative: Derivative, axis: int) -> Derivative:
    return tuple(order + (k == axis) for k, order in enumerate(derivative))


class Map:
    """The map from the reference cell to the cell on one side, and how it carries functions along."""

    def __init__(self, geometry: Element, side: int, dim: int) -> None:
        self.geometry, self.side = geometry, side
        self.axes, self.directions = range(geometry.cell.dim), range(dim)  # Of the reference cell, and of space.
        self.is_embedded = dim > geometry.cell.dim
        self.zero = (0,) * geometry.cell.dim
        self.det = Geometry("det_J", (), side)

    def x(self, axis: int, derivative: Derivative) -> Expr:
        vanishes = self.geometry.derivative_degree(derivative) < 0
        return sp.S.Zero if vanishes else Geometry("x", (axis, *derivative), self.side)

    def J(self, axis: int, k: int) -> Expr:
        return self.x(axis, _raised(self.zero, k))

    def K(self, k: int, axis: int) -> Expr:
        return Geometry("K", (k, axis), self.side)

    def P(self, a: int, b: int) -> Expr:
        """The projector on the tangents."""
        return sp.Add(*(self.J(a, k) * self.K(k, b) for k in self.axes))

    def nu(self, axis: int) -> Expr:
        return Geometry("nu", (axis,), self.side)

    def along(self, m: int, expression: Expr) -> Expr:
        """The derivative of a geometric expression by X_m. It is zero on an affine cell."""

        def of_atom(atom: Expr) -> Expr:
            if not isinstance(atom, Geometry):
                return 0
            if atom.quantity == "x":
                return self.x(atom.indices[0], _raised(atom.indices[1:], m))
            dJ = [(a, k, of_atom(self.J(a, k))) for a in self.directions for k in self.axes]
            if atom.quantity == "nu":
                return -sp.Add(*(self.nu(a) * d * self.K(k, atom.indices[0]) for a, k, d in dJ))
            if atom.quantity != "K":
                return self.det * sp.Add(*(self.K(k, a) * d for a, k, d in dJ))
            row, column = atom.indices
            within = -sp.Add(*(self.K(row, a) * d * self.K(k, column) for a, k, d in dJ))
            return within + (self._turning(row, column, dJ) if self.is_embedded else 0)

        return differentiate(expression, of_atom)

    def _turning(self, row: int, column: int, dJ: list[tuple[int, int, Expr]]) -> Expr:
        """The part of the derivative of K that points off the surface: K K.T dJ.T (I - P)."""
        metric = [sp.Add(*(self.K(row, a) * self.K(k, a) for a in self.directions)) for k in self.axes]
        return sp.Add(*(metric[k] * d * (int(a == column) - self.P(a, column)) for a, k, d in dJ))

    def slope(self, expression: Expr, axis: int) -> Expr:
        """The derivative of a geometric expression by a coordinate."""
        return sp.Add(*(self.K(k, axis) * self.along(k, expression) for k in self.axes))

    def value(self, mapping: str, component: int) -> Expansion:
        if mapping == "contravariant":
            return {(k, self.zero): self.J(component, k) / self.det for k in self.axes}
        if mapping == "covariant":
            return {(k, self.zero): self.K(k, component) for k in self.axes}
        return {(0, self.zero): sp.S.One}

    def inverse_value(self, mapping: str, vector: list[Expr]) -> list[Expr]:
        """The reference components of a physical vector."""
        if mapping == "contravariant":
            return [self.det * sp.Add(*(self.K(k, a) * vector[a] for a in self.axes)) for k in self.axes]
        if mapping == "covariant":
            return [sp.Add(*(self.J(a, k) * vector[a] for a in self.axes)) for k in self.axes]
        return vector

    def derivative(self, expansion: Expansion, axis: int) -> Expansion:
        """The chain rule, d/dx = K d/dX, applied to the functions and to their coefficients."""
        items = []
        for (component, derivative), coefficient in expansion.items():
            for k in self.axes:
                items.append(((component, _raised(derivative, k)), self.K(k, axis) * coefficient))
                items.append(((component, derivative), self.K(k, axis) * self.along(k, coefficient)))
        return collect(items)

    def divergence(self) -> Expansion:
        """Piola's identity: the geometry cancels from the divergence of a contravariant function."""
        return {(k, _raised(self.zero, k)): 1 / self.det for k in self.axes}


@cache
def _map(geometry: Element, side: int, dim: int) -> Map:
    return Map(geometry, side, dim)


@cache
def _expansion(chart: Map, mapping: str, component: int, orders: Derivative) -> Expansion:
    axes, value = [axis for axis, order in enumerate(orders) for _ in range(order)], chart.value(mapping, component)
    expansion = reduce(chart.derivative, axes, value)
    if len(axes) != 2 or not chart.is_embedded or is_affine(chart.geometry):
        return expansion
    # Those were tangential derivatives. See `language.tangential` for what they lack on a curved surface.
    across = [
        (key, (int(k == axes[1]) - chart.P(axes[1], k)) * weight)
        for k in chart.directions
        for key, weight in reduce(chart.derivative, (k, axes[0]), value).items()
    ]
    return collect([*expansion.items(), *across])


def is_geometric_equality(node: Expr) -> bool:
    if not isinstance(node, sp.Eq | sp.Ne) or any(isinstance(inner, Leaf | OpenData) for inner in nodes(node)):
        return False
    return any(axis_of(inner) is not None for inner in nodes(node))


class PullBack:
    """Pulls back the terms of one kernel. `names` remembers what the results stand for."""

    def __init__(self, checked: Checked, group: Group) -> None:
        self.checked, self.kind, geometry = checked, group.measure.kind, checked.mesh.geometry
        self.maps = [
            _map(geometry.element.on(cell), side, geometry.dim) for side, cell in enumerate(group.setting.cells)
        ]
        self.map = self.maps[0]
        self.names: dict[Expr, str] = {sp.Abs(self.map.det): "abs_det_J"}
        self._done: dict[Expr, Expr] = {}

    def products(self, products: Products) -> ReferenceProducts:
        scale = {"dx": sp.Abs(self.map.det), "dP": sp.S.One}.get(self.kind, Geometry("stretch"))
        factor = cache(self._factor)
        # One function at a time: with n derivatives that takes n^3 products, not n^4.
        half = collect(
            ((test, u), self.coefficient(coefficient) * weight)
            for (test, trial), coefficient in products.items()
            for u, weight in factor(trial).items()
        )
        return collect(
            ((v, u), sp.Mul(scale, weight, value))
            for (test, u), value in half.items()
            for v, weight in factor(test).items()
        )

    def values(self, expressions: list[Expr]) -> list[Expr]:
        return self.map.inverse_value(self.checked.mapping, [self.coefficient(e) for e in expressions])

    def coefficient(self, expression: Expr) -> Expr:
        return rewrite(expression, self._rule, self._done)

    def _rule(self, node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if isinstance(node, Component):
            value = sp.Add(*(weight * leaf for leaf, weight in self._references(node, self._expand(node)).items()))
            if value.args:
                self.names[value] = str(node)
            return value
        if isinstance(node, Geometric):
            return self._geometric(node, self.maps[node.side == "-"])
        if isinstance(node, sp.Derivative):  # Of open data: what it is taken by stays a label.
            return OpenCall.of(node, [visit(arg) for arg in node.expr.args])
        if isinstance(node, OpenData):
            return OpenCall.of(node, [visit(arg) for arg in node.args])
        if isinstance(node, Named):
            value = visit(node.value)
            return value if value == 0 else Named(node.label, value)
        if isinstance(node, Moved):
            coincide = sp.And(*map(sp.Eq, COORDINATES, node.args))
            return visit(sp.Piecewise((1, coincide), (sp.nan, True)))
        if isinstance(node, Limit):
            inner = node.args[0]
            if (axis := axis_of(inner)) is not None:
                return Geometry("inside", (axis,), int(node.side == "-"))
            if not isinstance(inner, OpenData | sp.Derivative):
                return visit(inner)
            call = inner.expr if isinstance(inner, sp.Derivative) else inner
            near = [visit(from_inside(restrict(arg, node.side), node.side)) for arg in call.args]
            on_facet = [rewrite(a, self._back_on_the_facet) for a in near]
            further = [2 * a - b for a, b in zip(near, on_facet)]
            # Extrapolating back to the facet keeps smooth data accurate.
            return 2 * OpenCall.of(inner, near) - OpenCall.of(inner, further)
        if (axis := axis_of(node)) is not None:
            return self.map.x(axis, self.map.zero)
        if is_geometric_equality(node):
            # A point that should be on a line is only there up to rounding.
            gap = node.lhs - node.rhs
            if (slope := sp.Add(*(sp.Abs(partial(gap, axis)) for axis in AXES))) != 0:
                compare = sp.Le if isinstance(node, sp.Eq) else sp.Gt
                return compare(sp.Abs(visit(gap)), 1e-9 * Geometry("h") * visit(slope))
        return None

    def _geometric(self, node: Geometric, chart: Map) -> Expr:
        if node.quantity == "normal":
            is_opposite = chart.side and not chart.is_embedded
            return -Geometry("n", (node.index,)) if is_opposite else Geometry("n", (node.index,), chart.side)
        if node.quantity == "position":
            return chart.x(node.index, chart.zero)
        if node.quantity == "circumcentre":
            # Positions are those of the plus side. Across a periodic seam, the other cell lies a period away.
            period = self.map.x(node.index, chart.zero) - chart.x(node.index, chart.zero) if self.checked.gluings else 0
            return Geometry("circumcentre", (node.index,), chart.side) + period
        if node.quantity in _GEOMETRY:
            return Geometry(_GEOMETRY[node.quantity], (), chart.side)
        value = chart.P(*divmod(node.index, 3)) if node.quantity == "projector" else chart.nu(node.index)
        value = chart.slope(value, AXES.index(node.by)) if node.by else value
        if value.args:
            self.names[value] = str(node)
        return value

    def _back_on_the_facet(self, node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        """Each side has its own coordinates, which differ on a periodic seam. A switch keeps its side."""
        if isinstance(node, Geometry) and node.quantity == "inside":
            return Geometry("x", (*node.indices, *self.map.zero), node.side)
        return node if isinstance(node, SWITCHES) else None

    def _expand(self, leaf: Component) -> Expansion:
        element = leaf.home.element
        component = leaf.index if element.value_size > 1 else 0
        chart = self.maps[leaf.side == "-"]
        expansion = _expansion(chart, element.mapping, component, leaf.orders[:3])
        if not (leaf.home.on_facets and leaf.is_slope):
            return expansion
        # Only its values on the facet mean anything, so the normal part of the gradient goes.
        n = [self._geometric(Geometric(leaf.mesh, "normal", axis), chart) for axis in chart.directions]
        across = [
            (key, -n[leaf.orders.index(1)] * n[axis] * weight)
            for axis in chart.directions
            for key, weight in chart.derivative(chart.value("identity", 0), axis).items()
        ]
        return collect([*expansion.items(), *across])

    def _references(self, leaf: Component, expansion: Expansion) -> dict[Reference, Expr]:
        element = leaf.home.element.on(self.maps[leaf.side == "-"].geometry.cell)
        number = _ARGUMENT_NUMBERS.get(leaf.role) or self.checked.fields.index(leaf.function)
        copy, side = leaf.index if element.value_size == 1 else 0, int(leaf.side == "-")
        labels = [leaf.function.names[leaf.part], str(copy) * (leaf.home.copies > 1), "minus" * side]
        slot, owner = (leaf.part, copy, side), "_".join(filter(None, labels))
        kind = ComplexReference if leaf.has_complex_values else Reference
        return {
            kind(number, slot, element, component, derivative, owner): weight
            for (component, derivative), weight in expansion.items()
            if element.derivative_degree(derivative) >= 0
        }

    def _factor(self, factor: Factor) -> dict[Reference | None, Expr]:
        if not factor:
            return {None: sp.S.One}
        terms, expansions = dict(factor), []
        for leaf, coefficient in factor:
            if leaf.home.element.mapping == "contravariant" and (leaf.index, leaf.orders) == (0, (1, 0, 0, 0)):
                plain = leaf.function.components[leaf.part]
                diagonal = [c.partial(axis).restricted(leaf.side) for c, axis in zip(plain, AXES)]
                if all(terms.get(entry) == coefficient for entry in diagonal):
                    terms = {other: value for other, value in terms.items() if other not in diagonal}
                    expansions.append((leaf, coefficient, self.maps[leaf.side == "-"].divergence()))
        expansions += [(leaf, coefficient, self._expand(leaf)) for leaf, coefficient in terms.items()]
        return collect(
            (reference, self.coefficient(coefficient) * weight)
            for leaf, coefficient, expansion in expansions
            for reference, weight in self._references(leaf, expansion).items()
        )
