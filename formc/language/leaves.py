"""Coordinates and time, and the quantities that vary with them but that SymPy cannot look into."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import NoReturn, SupportsIndex, TypeAlias

import sympy as sp
from sympy.printing.printer import Printer

from formc.arrays import Array
from formc.errors import FormError
from formc.mesh.conditions import AXES as AXES
from formc.mesh.mesh import Mesh

Expr: TypeAlias = sp.Expr
Tensor: TypeAlias = sp.Expr | sp.ImmutableMatrix  # A scalar, a column or a matrix.
# What users may give for one.
ExprLike: TypeAlias = sp.Expr | sp.MatrixBase | float | Array | Sequence[sp.Expr | float | Sequence[sp.Expr | float]]
COORDINATES = sp.symbols(AXES)
TIME = "t"

# SymPy differentiates to 0 unless the very symbol is free, and assumptions make another symbol.
_ASSUMPTIONS = ("real", "positive", "nonnegative", "negative", "nonpositive", "finite", "extended_real", "nonzero")
_VARIABLES = frozenset(
    sp.Symbol(name, **assumption)
    for name in (*AXES, TIME)
    for assumption in [{}, *({key: True} for key in _ASSUMPTIONS)]
)


def is_symbol(node: Expr) -> bool:
    """Whether a node is a coordinate, time or a parameter."""
    return isinstance(node, sp.Symbol) and not isinstance(node, Dependent)


def name_of(symbol: Expr) -> str:
    return f"{symbol.name}_{symbol.dummy_index}" if symbol.is_Dummy else str(symbol.name)


def is_variable(node: Expr) -> bool:
    """Whether a node is a coordinate or time."""
    return bool(is_symbol(node) and not node.is_Dummy and (node.name in AXES or node.name == TIME))


def axis_of(node: Expr) -> int | None:
    return AXES.index(node.name) if is_variable(node) and node.name != TIME else None


def identifies(printer: sp.StrPrinter) -> bool:
    """Whether this is the printer by whose text `sp.Subs` tells points apart. Equal names must differ there."""
    return type(printer).__name__ == "CustomStrPrinter"


class Dependent(sp.Symbol):  # type: ignore[misc]
    """A dependent variable: a Symbol with arguments, from which SymPy's tools learn what it depends on.

    Only for a Symbol does SymPy's chain rule keep the two slots of K(w, 1 - w) apart. In all else it must be an
    ordinary expression, so it takes back the methods in which a Symbol assumes that it depends on nothing.
    """

    assumptions0, class_key, doit, xreplace = sp.Expr.assumptions0, sp.Expr.class_key, sp.Expr.doit, sp.Expr.xreplace
    as_dummy, as_real_imag, is_constant = sp.Expr.as_dummy, sp.Expr.as_real_imag, sp.Expr.is_constant
    _eval_derivative_n_times = sp.Expr._eval_derivative_n_times  # noqa: SLF001
    is_Function = True  # Otherwise `solve` hides it, with all that it depends on.

    def _is_plain_in(self, symbols: set[Expr]) -> bool | None:
        return None if (self.free_symbols - {self}) & set(symbols) else True

    _eval_is_polynomial = _eval_is_algebraic_expr = _is_plain_in

    def _eval_is_rational_function(self, symbols: set[Expr]) -> bool | None:
        """`integrate` asks this, and would go on to take any Symbol for the variable of integration."""
        if not self._is_plain_in(symbols) and self not in symbols:
            raise FormError(
                f"SymPy cannot look into {self}, and would need it away from the point of integration. For a function, "
                "use evaluate or assemble; for a name, the expression itself or an unevaluated sp.Integral."
            )
        return True


class Atom(sp.Expr):  # type: ignore[misc]
    """A real quantity at which formc's walks stop. Two are equal if their keys are."""

    is_Atom = True
    is_commutative = True
    is_real = True
    is_number = False
    _diff_wrt = True
    matches = sp.Atom.matches  # Otherwise any two with equal arguments match each other.
    key: tuple[Hashable, ...]

    def __new__(cls, key: tuple[Hashable, ...], *args: Expr, **attributes: object) -> Expr:
        atom = sp.Expr.__new__(cls, *args)
        vars(atom).update(attributes, key=key)
        return atom

    def _hashable_content(self) -> tuple[Hashable, ...]:
        return self.key

    def sort_key(self, order: str | None = None) -> tuple[Hashable, ...]:
        return (2, 1, "Atom"), (1, (repr(self.key),)), sp.S.One.sort_key(), sp.S.One

    @property
    def func(self) -> Callable[..., Expr]:
        return lambda: self

    def __deepcopy__(self, memo: dict[int, object]) -> Atom:
        return self

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Hashable, ...]:
        raise FormError(f"{self} cannot be pickled. Meshes, spaces and Fields can: build the form from those again.")

    def _sympyrepr(self, printer: Printer) -> str:
        return str(self)


class Leaf(Atom):
    """A quantity that varies over a mesh: a component of a function, or a piece of geometry."""

    mesh: Mesh
    side: str  # "+" or "-" on an interior facet, and otherwise "".
    has_complex_values = False

    @property
    def free_symbols(self) -> set[Expr]:
        return set(_VARIABLES)

    @property
    def is_slope(self) -> bool:
        """Whether this is a function's derivative in space."""
        return False

    def partial(self, variable: str) -> Expr:
        """The derivative by "x", "y", "z" or "t"."""
        raise NotImplementedError

    def restricted(self, side: str) -> Leaf:
        raise NotImplementedError

    def _eval_derivative(self, symbol: Expr) -> Expr:
        if is_variable(symbol):
            return self.partial(symbol.name)
        return sp.S.One if symbol == self else sp.S.Zero


class StandIn(sp.Expr):  # type: ignore[misc]
    """A node that hides a function from SymPy's algorithms, until formc takes the expression in."""

    is_commutative = True
    is_number = False

    def settled(self) -> Expr:
        raise NotImplementedError


class Moved(StandIn):
    """A `value` with something else in place of its coordinates, such as w.subs(x, 1).

    A function has values at the point of integration only. So this is defined where the two points coincide, as
    they do along the wall x = 1, and nowhere else.
    """

    value: Expr  # A leaf, or 1 once it is `settled`.
    owner: Leaf

    def __new__(cls, value: Expr, owner: Leaf, *point: Expr) -> Expr:
        point = tuple(map(sp.sympify, point))
        if [axis_of(coordinate) for coordinate in point] == list(range(len(point))):
            return value
        moved = sp.Expr.__new__(cls, *point)
        moved.value, moved.owner = value, owner
        return moved

    @property
    def func(self) -> Callable[..., Expr]:
        return lambda *point: Moved(self.value, self.owner, *point)

    def _hashable_content(self) -> tuple[Expr, ...]:
        return self.value, self.owner, *self.args

    def _eval_is_real(self) -> bool | None:
        return self.value.is_real or None

    def settled(self) -> Expr:
        """The leaf in plain sight, times a factor that is 1 where it is defined."""
        return self.value * Moved(sp.S.One, self.owner, *self.args)

    @property
    def free_symbols(self) -> set[Expr]:
        """The value's own coordinates are gone, but it still depends on its function and on time."""
        kept = {symbol for symbol in self.value.free_symbols if axis_of(symbol) is None}
        return kept.union(*(coordinate.free_symbols for coordinate in self.args))

    @property
    def fault(self) -> str:
        return (
            f"{self.owner} is needed at {self.args}, away from the point of integration. SymPy's subs, integrate, "
            "limit and series cannot look into a function: use evaluate, assemble or dP."
        )

    def refuse(self, *args: object, **options: object) -> NoReturn:
        raise FormError(self.fault)

    _eval_nseries = _eval_as_leading_term = _eval_rewrite_as_tractable = refuse

    def _eval_derivative(self, symbol: Expr) -> Expr:
        if axis_of(symbol) is not None or any(coordinate.has(symbol) for coordinate in self.args):
            self.refuse()
        return self.value.diff(symbol) * Moved(sp.S.One, self.owner, *self.args)

    def _sympystr(self, printer: sp.StrPrinter) -> str:
        name = "at" if self.value == 1 else printer.doprint(self.value)
        return f"{name}({', '.join(map(printer.doprint, self.args))})"


def sided_text(text: str, side: str) -> str:
    return f"{'plus' if side == '+' else 'minus'}({text})" if side else text


def sided_latex(text: str, side: str) -> str:
    return f"{{{{{text}}}^{{{side}}}}}" if side else text


def symbol_latex(name: str, below: str, side: str, exponent: str | None) -> str:
    """SymPy leaves it to a function to place its own exponent."""
    text = sided_latex(f"{{{name}}}_{{{below}}}" if below else name, side)
    if exponent is None:
        return text
    return f"{{{text}}}^{{{exponent}}}" if "^" in name else f"{text}^{{{exponent}}}"
