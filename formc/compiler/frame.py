"""The arithmetic of the map from the reference cell: Jacobians, normals and sizes."""

from fractions import Fraction
from functools import reduce
from itertools import combinations

from formc.compiler.degrees import Quadrature, determinant_degree
from formc.compiler.program import ONE, Binds, Node, Value, Varies, named
from formc.compiler.reference import Geometry
from formc.compiler.tables import Basis, Points, Tables
from formc.mesh.geometry import is_affine

_INSIDE = 1e-6  # How far towards the cell's centre a point moves to count as inside.


class Frame:
    """The geometry of the cell on one side, at one set of points."""

    def __init__(self, tables: Tables, points: Points, side: int) -> None:
        self.tables, self.program, self.points, self.side = tables, tables.program, points, side
        self.element = tables.elements[0]
        self.axes = list(range(tables.cell.dim))
        size = self.element.size * len(self.axes)
        self.nodes = self.program.given(
            ("nodes", side), "nodes" + "_minus" * side, ("nodes", side), Varies.BY_CELL, size
        )

    def get(self, quantity: str, *indices: int) -> Value:
        value = getattr(self, f"_{quantity}")(*indices)
        if quantity in ("x", "det_J", "K") and value.scale != 1:
            value = Value(Fraction(1), self.program.node(value))  # So that each has its name in the code.
        return named(value, Geometry(quantity, indices, self.side).name)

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
        if is_affine(self.element) and any(derivative):
            return self._edge(0, 1 + derivative.index(1), axis)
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
        return self.program.total(
            self.program.product(self._cofactor(axis, k), self.tables.normal(k)) for k in self.axes
        )

    def _length_squared(self, vector: list[Value]) -> Value:
        return self.program.total(self.program.power(component, 2) for component in vector)

    def _stretch(self) -> Value:
        return self.program.call("np.sqrt({0})", self._length_squared([self._conormal(axis) for axis in self.axes]))

    def _n(self, axis: int) -> Value:
        sign = self.program.call("np.sign({0})", self.get("det_J"))
        return self.program.product(
            self._conormal(axis), self.program.ratio([(sign, False), (self.get("stretch"), True)])
        )

    def _h(self) -> Value:
        pairs = combinations(range(len(self.tables.cell.vertices)), 2)
        squares = [self._length_squared([self._edge(*pair, axis) for axis in self.axes]) for pair in pairs]
        longest = reduce(lambda a, b: self.program.call("np.maximum({0}, {1})", a, b), squares)
        return self.program.call("np.sqrt({0})", named(longest, "longest_edge_squared" + "_minus" * self.side))

    def _cell_volume(self) -> Value:
        frame = Frame(self.tables, Points("cell", Quadrature(determinant_degree(self.element))), self.side)
        return frame._integral(self.program.call("np.abs({0})", frame.get("det_J")))

    def _facet_area(self) -> Value:
        frame = Frame(self.tables, Points("facet", Quadrature(4 * determinant_degree(self.element))), 0)
        return frame._integral(frame.get("stretch"))

    def _integral(self, density: Value) -> Value:
        if density.varies < Varies.BY_POINT:
            return density.times(float(self.tables.rule(self.points).weights.sum()))
        operands = [self.tables.weights(self.points), self.program.node(density)]
        node = self.program.operation("{0} @ {1}", operands, Binds.SUM, varies=Varies.BY_CELL, size=1)
        return Value(Fraction(1), node)
