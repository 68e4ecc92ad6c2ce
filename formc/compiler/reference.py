"""The quantities that integrands are made of on the reference cell, whose coordinates are X, Y and Z."""

from __future__ import annotations

from collections.abc import Callable

import sympy as sp
from sympy.printing.printer import Printer

from formc.elements.bases import Derivative
from formc.elements.element import Element
from formc.language.leaves import AXES, Atom, Expr, axis_of, is_variable
from formc.language.naming import unnamed
from formc.language.walks import rewrite

Slot = tuple[int, int, int]  # A part of a space, a copy of its element, and a side: 0 for plus, 1 for minus.


def derivative_letters(derivative: Derivative) -> str:
    return "".join(letter * order for letter, order in zip("XYZ", derivative))


class Reference(Atom):
    """A reference derivative of the function that one slot of a trial function, test function or field holds."""

    number: int  # Which field; -1 for the test function and -2 for the trial function.
    slot: Slot
    element: Element
    component: int
    derivative: Derivative
    owner: str  # The name of the slot.

    def __new__(
        cls, number: int, slot: Slot, element: Element, component: int, derivative: Derivative, owner: str
    ) -> Expr:
        key = (number, slot, component, sum(derivative), derivative[::-1], owner, repr(element))
        described = {"element": element, "component": component, "derivative": derivative, "owner": owner}
        return super().__new__(cls, key, number=number, slot=slot, **described)

    @property
    def name(self) -> str:
        component = str(self.component) if self.element.value_size > 1 else ""
        return "_".join(filter(None, [self.owner, component, derivative_letters(self.derivative)]))

    def _sympystr(self, printer: Printer) -> str:
        return self.name


class ComplexReference(Reference):
    is_real = None  # type: ignore[assignment]
    is_complex = True


class Geometry(Atom):
    """A quantity of the map x(X) from the reference cell.

    "x" with indices (axis, *derivative), which covers the Jacobian J; its inverse "K" and "det_J"; the
    unit normal "n", and that of a surface, "nu"; a facet's size over the reference facet's, "stretch"; "h",
    "cell_volume", "facet_area" and "circumcentre"; and "inside", a coordinate just inside the cell.
    """

    quantity: str
    indices: tuple[int, ...]
    side: int

    def __new__(cls, quantity: str, indices: tuple[int, ...] = (), side: int = 0) -> Expr:
        return super().__new__(cls, (quantity, indices, side), quantity=quantity, indices=indices, side=side)

    @property
    def name(self) -> str:
        stem, digits = self.quantity, "".join(map(str, self.indices))
        if self.quantity in ("x", "inside"):
            axis, *derivative = self.indices
            stem, digits = AXES[axis], "inside" if self.quantity == "inside" else derivative_letters(tuple(derivative))
            if sum(derivative) == 1:
                stem, digits = "J", f"{axis}{derivative.index(1)}"
        return "_".join(filter(None, [stem, digits, "minus" * self.side]))

    def _sympystr(self, printer: Printer) -> str:
        return self.name


class OpenCall(sp.Expr):  # type: ignore[misc]
    """A call of open data, or of a derivative of them, that the kernel takes as a callable."""

    is_commutative = True
    is_complex = True
    is_number = False

    @staticmethod
    def of(node: Expr, arguments: list[Expr]) -> OpenCall:
        call, variables = (node.expr, node.variables) if isinstance(node, sp.Derivative) else (node, ())
        final = call.args[-1]
        last = "coordinate" if axis_of(final) is not None else "time" if is_variable(final) else "value"
        labels = call.func.__name__, "".join(map(str, variables)), last
        return OpenCall(*map(sp.core.symbol.Str, labels), *arguments)

    @property
    def name(self) -> str:
        return "_".join(filter(None, map(str, self.args[:2])))

    def _sympystr(self, printer: Printer) -> str:
        return f"{self.name}({', '.join(map(printer._print, self.args[3:]))})"  # noqa: SLF001


def with_symbols(expression: Expr) -> Expr:
    """The expression in plain symbols, for people to read and work with."""

    def rule(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if isinstance(node, OpenCall):
            return sp.Function(node.name)(*map(visit, node.args[3:]))
        return sp.Symbol(node.name) if isinstance(node, Reference | Geometry) else None

    return rewrite(unnamed(expression), rule)
