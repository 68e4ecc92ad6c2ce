"""The arithmetic of the map from the reference cell: Jacobians, normals and sizes."""

from __future__ import annotations

from fractions import Fraction
from functools import reduce
from itertools import combinations

from formc.compiler.degrees import Quadrature, determinant_degree
from formc.compiler.program import ONE, Binds, Node, Value, Varies, named
from formc.compiler.reference import Geometry
from formc.compiler.tables import Basis, Points, Tables
from formc.elements.cells import Setting
from formc.mesh.geometry import is_affine

_INSIDE = 1e-6  # How far towards the cell's centre a point moves to count as inside.


class Frame:
    """The geometry of the cell on one side, at one set of points."""

    is_straightened = False  # If so, J is that of the simplex on the edges at vertex 0.

    def __init__(self, tables: Tables, points: Points, setting: Setting, side: int, dim: int) -> None:
        self.tables, self.program, self.points, self.setting, self.side = tables, tables.program, points, setting, side
        self.cell = setting.cells[side]
        self.element = tables.elements[0].on(self.cell)
        self.axes, self.directions = list(range(self.cell.dim)), range(dim)  # Of the reference cell, and of space.
        source, size = ("nodes", side), self.element.size * dim
        self.nodes = self.program.given((source, self.cell), "nodes" + "_minus" * side, source, Varies.BY_CELL, size)

    def get(self, quantity: str, *indices: int) -> Value:
        value = getattr(self, f"_{quantity}")(*indices)
        if quantity in ("x", "det_J", "K") and value.scale != 1:
            value = Value(Fraction(1), self.program.node(value))  # So that each has its name in the code.
        return named(value, Geometry(quantity, indices, self.side).name)

    def inverse_jacobian(self) -> list[Node]:
        """The entries of K, and the modulus of det J."""
        entries = [self.get("K", k, axis) for k in self.axes for axis in self.directions]
        modulus = named(self.program.call("np.abs({0})", self.get("det_J")), "abs_det_J")
        return [self.program.node(value) for value in (*entries, modulus)]

    def _coordinates(self, axis: int) -> Node:
        return self.program.view(f"{{0}}[{axis}]", self.nodes, size=self.element.size)

    def _vertex(self, vertex: int, axis: int) -> Value:
        return Value(Fraction(1), self.program.view(f"{{0}}[{vertex}]", self._coordinates(axis)))

    def _x(self, axis: int, *derivative: int) -> Value:
        program, tables, coordinates = self.program, self.tables, self._coordinates(axis)
        basis, count = Basis(self.element, derivative, 0, self.side), tables.count(self.points)
        if not any(derivative) and self.points.on == "given":
            position = program.given("position", "position", ("position",), Varies.BY_POINT)
            return Value(Fraction(1), program.view(f"{{0}}[{axis}]", position))
        if not any(derivative) and self.points.on == "facet":
            operands = [tables.table(basis, self.points), coordinates]
            node = program.operation("on_facet({0}, {1})", operands, varies=Varies.BY_POINT, size=count, flops=8)
            return Value(Fraction(1), node)
        if (is_affine(self.element) or self.is_straightened) and any(derivative):
            return self._edge(0, self.cell.axis_ends[derivative.index(1)], axis)
        if any(derivative):  # Far from the origin, only differences of coordinates keep their digits.
            coordinates = program.operation("{0} - {0}[0]", [coordinates], Binds.SUM)
            coordinates.name = f"{'xyz'[axis]}_offsets{'_minus' * self.side}"
        return tables.evaluate(basis, self.points, coordinates)

    def _edge(self, start: int, end: int, axis: int) -> Value:
        return self.program.infix("-", self._vertex(end, axis), self._vertex(start, axis), Binds.SUM, Binds.ATOM)

    def _inside(self, axis: int) -> Value:
        centre = self.program.operation("{0}.mean(axis=0)", [self._coordinates(axis)], size=1)
        position = self.get("x", axis, *[0] * len(self.axes))
        inward = self.program.total([Value(Fraction(1), centre), position.times(-1)])
        return self.program.total([position, inward.times(_INSIDE)])

    def _minor(self, rows: list[int], columns: list[int]) -> Value:
        terms = [
            self.program.product(
                self.get("x", rows[0], *(int(k == column) for k in self.axes)),
                self._minor(rows[1:], columns[:j] + columns[j + 1 :]),
            ).times((-1) ** j)
            for j, column in enumerate(columns)
        ]
        return self.program.total(terms) if rows else ONE

    def _cofactor(self, axis: int, k: int) -> Value:
        # In 3D, cyclic order gives each cofactor its sign.
        rows, columns = ([(start + step) % len(self.axes) for step in self.axes[1:]] for start in (axis, k))
        if len(self.axes) < 3:
            return self._minor(rows, columns).times((-1) ** (axis + k))
        (a, b), (i, j) = rows, columns
        products = [self.program.product(self._minor([a], [p]), self._minor([b], [q])) for p, q in ((i, j), (j, i))]
        return self.program.infix("-", products[0], products[1], Binds.SUM, Binds.PRODUCT)

    def _det_J(self) -> Value:
        return self.program.total(self.program.product(self._minor([0], [k]), self._cofactor(0, k)) for k in self.axes)

    def _K(self, k: int, axis: int) -> Value:
        inverse = named(self.program.ratio([(self.get("det_J"), True)]), "inverse_det" + "_minus" * self.side)
        return self.program.product(self._cofactor(axis, k), inverse)

    def _conormal(self, axis: int) -> Value:
        """Nanson's formula, up to the sign of det J: the normal times the stretch of its facet."""
        assert self.setting.facet
        normal = [self.tables.normal(k, self.cell, self.setting.facet, self.side) for k in self.axes]
        return self.program.total(self.program.product(self._cofactor(axis, k), normal[k]) for k in self.axes)

    def _length_squared(self, vector: list[Value]) -> Value:
        return self.program.total(self.program.power(component, 2) for component in vector)

    def _length(self, vector: list[Value]) -> Value:
        return self.program.call("np.sqrt({0})", self._length_squared(vector))

    def _stretch(self) -> Value:
        return self._length([self._conormal(axis) for axis in self.directions])

    def _n(self, axis: int) -> Value:
        sign = self.program.call("np.sign({0})", self.get("det_J"))
        return self.program.product(
            self._conormal(axis), self.program.ratio([(sign, False), (self.get("stretch"), True)])
        )

    def _h(self) -> Value:
        pairs = combinations(range(len(self.cell.vertices)), 2)
        squares = [self._length_squared([self._edge(*pair, axis) for axis in self.directions]) for pair in pairs]
        longest = reduce(lambda a, b: self.program.call("np.maximum({0}, {1})", a, b), squares)
        return self.program.call("np.sqrt({0})", named(longest, "longest_edge_squared" + "_minus" * self.side))

    def _circumcentre(self, axis: int) -> Value:
        """Seen from vertex 0, it lies halfway along each edge. Squares of coordinates would lose their digits."""
        frame = self._at(self.points)
        frame.is_straightened = True
        edges = [[self._edge(0, end, a) for a in self.directions] for end in self.cell.axis_ends]
        squares = list(map(self._length_squared, edges))
        offset = self.program.total(self.program.product(frame.get("K", k, axis), squares[k]) for k in self.axes)
        return self.program.total([self._vertex(0, axis), offset.times(Fraction(1, 2))])

    def _cell_volume(self) -> Value:
        frame = self._at(Points("cell", Quadrature(self._degree), self.cell))
        return frame.integral(self.program.call("np.abs({0})", frame.get("det_J")))

    def _facet_area(self) -> Value:
        frame = self._at(Points("facet", Quadrature(4 * determinant_degree(self.element)), self.setting.facet))
        return frame.integral(frame.get("stretch"))

    @property
    def _degree(self) -> int:
        return determinant_degree(self.element, len(self.directions) > len(self.axes))

    def _at(self, points: Points) -> Frame:
        return type(self)(self.tables, points, self.setting, self.side, len(self.directions))

    def integral(self, density: Value) -> Value:
        if density.varies < Varies.BY_POINT:
            return density.times(float(self.tables.rule(self.points).weights.sum()))
        operands = [self.tables.weights(self.points), self.program.node(density)]
        node = self.program.operation("{0} @ {1}", operands, Binds.SUM, varies=Varies.BY_CELL, size=1)
        return Value(Fraction(1), node)


class EmbeddedFrame(Frame):
    """Of a surface or a curve. There det J is the size of the cell's tangents, and K is J's pseudo-inverse."""

    def _tangent(self, k: int) -> list[Value]:
        return [self._minor([axis], [k]) for axis in self.directions]

    def _cross(self, a: list[Value], b: list[Value], axis: int) -> Value:
        i, j = (axis + 1) % 3, (axis + 2) % 3
        products = self.program.product(a[i], b[j]), self.program.product(a[j], b[i])
        return self.program.infix("-", *products, Binds.SUM, Binds.PRODUCT)

    def _span(self) -> list[Value]:
        """The tangent of a curve, or the cross product of those of a surface."""
        if self.cell.dim == 1:
            return self._tangent(0)
        return [self._cross(self._tangent(0), self._tangent(1), axis) for axis in self.directions]

    def _unit(self) -> list[Value]:
        return [self.program.ratio([(entry, False), (self.get("det_J"), True)]) for entry in self._span()]

    def _det_J(self) -> Value:
        return self._length(self._span())

    def _cofactor(self, axis: int, k: int) -> Value:
        if self.cell.dim == 1:
            return self._unit()[axis]
        return self._cross(self._tangent(1 - k), self._unit(), axis).times((-1) ** k)

    def _nu(self, axis: int) -> Value:
        source = "orientation", self.side
        sign = self.program.given(source, "orientation" + "_minus" * self.side, source, Varies.BY_CELL, 1)
        entry = self._unit()[axis] if self.cell.dim == 2 else self._unit()[1 - axis].times((-1) ** axis)
        return self.program.product(Value(Fraction(1), sign), entry)
