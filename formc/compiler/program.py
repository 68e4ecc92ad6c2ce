"""Straight-line NumPy arithmetic as a graph in which equal operations are one node.

Sums and products combine their least varying operands first, so that work is done once per cell where
it can be, and at the quadrature points only where it must be.
"""

from __future__ import annotations

import math
import re
from collections.abc import Container, Hashable, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from fractions import Fraction
from typing import Any, NamedTuple

Number = Fraction | float


class Varies(IntEnum):
    """Values have the shapes (), (cells,) and (points, cells), which broadcast against each other."""

    NEVER = 0
    BY_CELL = 1
    BY_POINT = 2


class Binds(IntEnum):
    """Python's operator precedence."""

    LOOSELY = 0
    SUM = 1
    PRODUCT = 2
    POWER = 3
    ATOM = 4


@dataclass(eq=False)
class Node:
    """An operation: `template` with the operands in its fields. An input or a table has no template."""

    serial: int
    template: str
    operands: tuple[Node, ...]
    varies: Varies
    size: int  # Numbers per cell.
    flops: int  # Per cell.
    binds: Binds = Binds.ATOM
    needs: tuple[Binds, ...] = ()  # An operand that binds less than this gets brackets.
    name: str = ""  # What it should be called, if it deserves a name.
    source: Any = None  # For an input, what the assembler passes; for a table, its values.


class Value(NamedTuple):
    """`scale * node`, or just `scale`. Numbers stay outside, to end up in the reference tensors."""

    scale: Number
    node: Node | None = None

    @property
    def varies(self) -> Varies:
        return self.node.varies if self.node else Varies.NEVER

    def times(self, number: Number) -> Value:
        return Value(self.scale * number, self.node)


ONE, ZERO = Value(Fraction(1)), Value(Fraction(0))


def is_extreme(number: Number) -> bool:
    """Whether a number is so far from 1 that a few more like it could take a product beyond the range of doubles."""
    return bool(number) and not 1e-31 <= abs(float(number)) <= 1e31 and -math.inf < number < math.inf


def literal(number: Number) -> str:
    if not math.isfinite(number):
        return "np.nan" if math.isnan(number) else "np.inf" if number > 0 else "-np.inf"
    return str(int(number)) if number == int(number) and -(2**31) < number < 2**31 else repr(float(number))


class Program:
    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}

    def _intern(
        self,
        key: Hashable,
        template: str,
        operands: tuple[Node, ...],
        varies: Varies,
        size: int,
        flops: int,
        binds: Binds = Binds.ATOM,
        needs: tuple[Binds, ...] = (),
        name: str = "",
        source: object = None,
    ) -> Node:
        if key not in self._nodes:
            serial = len(self._nodes)
            self._nodes[key] = Node(serial, template, operands, varies, size, flops, binds, needs, name, source)
        return self._nodes[key]

    def given(self, key: Hashable, name: str, source: object, varies: Varies = Varies.NEVER, size: int = 0) -> Node:
        """An input of the kernel, or a table of the module."""
        return self._intern(("given", key), "", (), varies, size, 0, name=name, source=source)

    def view(self, template: str, *operands: Node, varies: Varies | None = None, size: int = 1) -> Node:
        """Indexing, which costs nothing and is written out wherever it is used."""
        varies = max((o.varies for o in operands), default=Varies.NEVER) if varies is None else varies
        needs = (Binds.ATOM,) * len(operands)
        return self._intern((template, operands), template, operands, varies, size, 0, needs=needs)

    def operation(
        self,
        template: str,
        operands: Sequence[Node],
        binds: Binds = Binds.ATOM,
        needs: Sequence[Binds] = (),
        *,
        varies: Varies | None = None,
        size: int | None = None,
        flops: int = 1,
    ) -> Node:
        """An operation that is elementwise, unless `varies` and `size` say otherwise. `flops` is per number."""
        operands = tuple(operands)
        varies = max((o.varies for o in operands), default=Varies.NEVER) if varies is None else varies
        size = max((o.size for o in operands if o.varies), default=0) if size is None else size
        # Unless told otherwise, only the whole argument of a call goes without brackets.
        needs = tuple(needs) or tuple(
            Binds.LOOSELY if re.search(rf"(\(|, )\{{{k}\}}[,)]", template) else Binds.ATOM for k in range(len(operands))
        )
        return self._intern((template, operands), template, operands, varies, size, max(size * flops, 1), binds, needs)

    def node(self, value: Value) -> Node:
        """The value as a node, with its scale multiplied in."""
        if value.node is None:
            node = self.view(literal(value.scale))
            node.binds = Binds.SUM if value.scale < 0 else Binds.ATOM
            return node
        return value.node if value.scale == 1 else self._sum([value])

    def real(self, value: Value) -> Value:
        """A constant spelled as a float, since an array made of integers would overflow in silence."""
        if value.node is None and value.scale and math.isfinite(value.scale):
            return Value(Fraction(1), self.view(repr(float(value.scale))))
        return value if value.scale else Value(Fraction(1), self.view("0.0"))

    def under_name(self, value: Value, name: str) -> Value:
        """The value as a variable of this name, even if it is a number or has a name already."""
        node = self.node(self.real(value))
        if node.name != name and (node.name or not node.flops):
            template = "np.float64({0})" if value.node is None else "{0}"  # With Python's own floats, 1 / 0 raises.
            fields = template, (node,), node.varies, node.size, 1
            node = self._intern(("alias", name, node), *fields, needs=(Binds.LOOSELY,))
        node.name = name
        return Value(Fraction(1), node)

    def call(self, template: str, *arguments: Value) -> Value:
        return Value(Fraction(1), self.operation(template, [self.node(argument) for argument in arguments]))

    def infix(self, operator: str, left: Value, right: Value, binds: Binds, needs: Binds) -> Value:
        operands = [self.node(left), self.node(right)]
        return Value(Fraction(1), self.operation(f"{{0}} {operator} {{1}}", operands, binds, (needs, needs)))

    def total(self, values: Iterable[Value]) -> Value:
        scales: dict[Node | None, Number] = {}
        for scale, node in values:
            scales[node] = scales.get(node, 0) + scale
        terms = [Value(scale, node) for node, scale in scales.items() if scale != 0]
        terms.sort(key=lambda term: term.node.serial if term.node else math.inf)
        result = ZERO
        for level in Varies:
            if group := [term for term in terms if term.varies == level]:
                result = self._added(group + [result] * (result.scale != 0))
        return result

    def _added(self, terms: list[Value]) -> Value:
        if len(terms) == 1:
            return terms[0]
        # Taking out the sign, and a common scale, makes a - b and 2*b - 2*a one node.
        first = terms[0].scale
        common = first if all(abs(term.scale) == abs(first) for term in terms) else Fraction(1 if first > 0 else -1)
        common = common if math.isfinite(common) else Fraction(1)
        return Value(common, self._sum([Value(term.scale / common, term.node) for term in terms]))

    def _sum(self, terms: list[Value]) -> Node:
        while len(terms) > 8:  # Python's parser limits the depth of an expression.
            terms = [Value(Fraction(1), self._sum(terms[:8])), *terms[8:]]
        text, needs = "", []
        operands: list[Node] = []
        for scale, node in terms:
            size, field = scale if scale > 0 else -scale, f"{{{len(operands)}}}"
            if node is None or size == 1:
                body = field if node else literal(size)
            elif isinstance(size, Fraction) and size.numerator == 1 and 2 < size.denominator < 2**31:
                body = f"{field} / {size.denominator}"
            else:
                body = f"{literal(size)} * {field}"
            text += (" - " if scale < 0 else " + ") + body if text else "-" * (scale < 0) + body
            operands += [node] if node else []
            needs += [Binds.PRODUCT if size == 1 else Binds.POWER] if node else []
        flops = len(terms) - 1 + sum(abs(term.scale) != 1 for term in terms if term.node)
        return self.operation(text, operands, Binds.SUM, needs, flops=flops)

    def product(self, *factors: Value) -> Value:
        ordered = sorted(factors, key=lambda factor: factor.node.serial if factor.node else 0)
        return self.ratio([(factor, False) for factor in ordered])

    def ratio(self, factors: Sequence[tuple[Value, bool]]) -> Value:
        """A product of (factor, whether it divides). Within a level, they combine in the given order."""
        scale: Number = Fraction(1)
        factors = [(self._exposed(factor), divides) for factor, divides in factors]
        for factor, divides in factors:
            scale *= (1 / factor.scale if factor.scale else math.inf) if divides else factor.scale
        if scale == 0:
            return ZERO
        result: tuple[Node, bool] | None = None
        for level in Varies:
            group = [(f.node, divides) for f, divides in factors if f.node and f.varies == level]
            group += [result] if result else []
            result = group[0] if group else None
            for node, divides in group[1:]:
                assert result
                result = self._combine(result, (node, divides))
        if result and result[1]:
            return Value(scale, self.operation("1 / {0}", result[:1], Binds.PRODUCT, [Binds.POWER]))
        return Value(scale, result[0] if result else None)

    def _exposed(self, value: Value) -> Value:
        """Leave an extreme scale to NumPy, which notices an overflow. Multiplied here, it could be lost in silence."""
        if not is_extreme(value.scale):
            return value
        node = self.node(value) if value.node else self.view(f"np.float64({literal(value.scale)})")
        return Value(Fraction(1), node)

    def _combine(self, left: tuple[Node, bool], right: tuple[Node, bool]) -> tuple[Node, bool]:
        needs = (Binds.PRODUCT, Binds.POWER)
        if left[1] == right[1]:
            operands = sorted([left[0], right[0]], key=lambda node: -node.serial)
            return self.operation("{0} * {1}", operands, Binds.PRODUCT, needs), left[1]
        operands = [right[0], left[0]] if left[1] else [left[0], right[0]]
        return self.operation("{0} / {1}", operands, Binds.PRODUCT, needs), False

    def power(self, base: Value, exponent: int) -> Value:
        """A positive integer power, by squaring: NumPy's general power is far slower."""
        if exponent == 1:
            return base
        half = self.power(base, exponent // 2)
        square = self.product(half, half)
        return self.product(square, base) if exponent % 2 else square


def fields(count: int, start: int = 0) -> str:
    """The part of a template that lists so many operands: "{0}, {1}"."""
    return ", ".join(f"{{{k}}}" for k in range(start, start + count))


def named(value: Value, name: str) -> Value:
    if value.node and value.scale == 1 and not value.node.name and value.node.flops:
        value.node.name = name
    return value


def ancestry(roots: Iterable[Node], given: Container[Node] = ()) -> list[Node]:
    """The roots and all that they need, operands first. What is `given` needs nothing."""
    found, stack = set(), list(roots)
    while stack:
        if (node := stack.pop()) not in found:
            found.add(node)
            stack += () if node in given else node.operands
    return sorted(found, key=lambda node: node.serial)
