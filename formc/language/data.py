"""`params`: the values of parameters and of open data."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import sympy as sp

from formc.arrays import Array
from formc.errors import FormError
from formc.language.calculus import by_atom, evaluated, partial
from formc.language.expressions import check_depth, scalar, tensor
from formc.language.functions import Component
from formc.language.leaves import AXES, TIME, Expr, ExprLike, Leaf, axis_of, is_symbol, is_variable, name_of
from formc.language.printing import quote
from formc.language.slots import OpenData, Orders, slots_of
from formc.language.walks import entries, nodes, rewrite
from formc.mesh.callables import Pointwise
from formc.numerics.evaluation import is_double

ParamValue: TypeAlias = ExprLike | Pointwise
# Keys are names, Symbols or open data. A Mapping is invariant in its keys, so no union of those would do.
Params: TypeAlias = Mapping[Any, ParamValue] | None
# For each name of open data that is given as a number or an expression: its formal arguments and value.
Definitions = tuple[tuple[str, tuple[Expr, ...] | None, Expr], ...]


class Constant(sp.Symbol):  # type: ignore[misc]
    """Open data that were given a number. They act as a parameter, so a new number compiles nothing."""


class Call(NamedTuple):
    """What a callable was asked, and a hash of its answer."""

    name: str
    last: str  # The name of its last argument.
    points: Array
    digest: int


@dataclass(frozen=True)
class Data:
    """A user's `params`, sorted out by name."""

    parameters: dict[str, ParamValue]
    functions: dict[str, ParamValue]
    definitions: Definitions
    log: list[Call] | None = None  # If there is one, assembly adds its calls to it.

    @staticmethod
    def of(params: Params) -> Data:
        if not isinstance(params, Mapping | None):
            raise FormError(f"`params` maps symbols to values, like {{eps: 0.01}}; got {quote(params)}.")
        parameters: dict[str, ParamValue] = {}
        functions: dict[str, ParamValue] = {}
        definitions: list[tuple[str, tuple[Expr, ...] | None, Expr]] = []
        for key, value in _scalar_items(params or {}):
            if isinstance(key, str | sp.Symbol):
                _put(parameters, key if isinstance(key, str) else name_of(key), value)
            if not isinstance(key, sp.Symbol):
                name = key if isinstance(key, str) else (key.func if isinstance(key, OpenData) else key).__name__
                _put(functions, name, value)
                if isinstance(value, sp.Lambda):
                    definitions.append((name, tuple(value.variables), scalar(value.expr, f"The value of {name}")))
                elif isinstance(value, sp.Basic | sp.MatrixBase) and not _fits_a_double(value):
                    formal = key.args if isinstance(key, OpenData) else None
                    definitions.append((name, formal, scalar(value, f"The value of {name}")))
                elif isinstance(value, sp.Basic) or not callable(value):
                    definitions.append((name, None, Constant(name)))
        return Data(parameters, functions, tuple(definitions))

    def plus(self, functions: Mapping[str, Pointwise]) -> Data:
        return replace(self, functions={**self.functions, **functions}) if functions else self

    def at(self, time: float) -> Data:
        return replace(self, parameters={**self.parameters, TIME: time})

    def _table_of(self, symbol: Expr) -> dict[str, ParamValue]:
        return self.functions if isinstance(symbol, Constant) else self.parameters

    def number(self, symbol: Expr) -> np.float64 | np.complex128:
        """The value of a parameter, checked."""
        name = name_of(symbol)
        values = self._table_of(symbol)
        if name not in values:
            # Each name gets a number of its own to suggest, since 0, 1 or twins would hide mistakes.
            example = (zlib.crc32(name.encode(errors="replace")) % 773 + 113) / 1000
            raise self._missing("parameter", name, f"{{{name}: {example}}}")
        value: sp.Expr = values[name]  # Or whatever else was given.
        try:
            if isinstance(value, str | bytes) or np.ndim(value):
                raise TypeError
            number = np.complex128(complex(value)) if _is_complex(value) else np.float64(float(value))
        except (TypeError, ValueError, OverflowError):
            if isinstance(symbol, Constant):
                raise FormError(
                    f"The open data {name!r} need a number, an expression, a Field or a callable, not "
                    f"{quote(value, 60)}. Put an array of dofs, or a value per material, in the values of a Field."
                ) from None
            raise FormError(
                f"{name!r} needs a number, not {quote(value, 60)}. For a value that varies in space, write "
                f'sp.Function("{name}")(x, y) in the form, and give it an expression, a Field or a callable.'
            ) from None
        if number == 0 and value:
            raise FormError(f"The parameter {name!r} is {value}, which no double can hold. Write it into the form.")
        if not np.isfinite(number):
            raise FormError(f"The parameter {name!r} must be finite, not {number}.")
        # SymPy may have simplified the form on the strength of these.
        if isinstance(number, complex):
            if symbol.is_real or name == TIME:
                raise FormError(f"The parameter {name!r} is {number}, but its Symbol stands for a real number.")
            return number
        if (
            (symbol.is_nonnegative and number < 0)
            or (symbol.is_nonpositive and number > 0)
            or (symbol.is_nonzero and not number)
        ):
            raise FormError(f"The parameter {name!r} is {number}, against the sign that its Symbol assumes.")
        if symbol.is_integer and number != round(number):
            raise FormError(f"The parameter {name!r} is {number}, but its Symbol assumes an integer.")
        return number

    def numbers(self) -> dict[str, complex]:
        return {name: self.number(sp.Symbol(name)).item() for name in self.parameters}

    def complex_among(self, symbols: list[Expr]) -> frozenset[str]:
        """The names of those parameters that are given complex values."""
        values = {name_of(s): self._table_of(s).get(name_of(s)) for s in symbols}
        return frozenset(name for name, value in values.items() if type(value) is not float and _is_complex(value))

    def function(self, name: str) -> Pointwise:
        if name not in self.functions:
            raise self._missing("open data", name, f"{{{name}: an expression, a Field or a callable}}")
        return cast(Pointwise, self.functions[name])

    def _missing(self, kind: str, name: str, example: str) -> FormError:
        given = sorted({*self.parameters, *self.functions} - {TIME})
        if name in given:
            hint = f" `params` has {name!r} as {'a Symbol' if kind == 'open data' else 'a Function'}: use the same key."
        else:
            hint = f" `params` has only {', '.join(map(repr, given))}: is one misspelt?" if given else ""
        hint += {"pi": " For the number, write sp.pi.", "e": " For the exponential, write exp(...)."}.get(name, "")
        return FormError(f"The {kind} {name!r} has no value. Pass params={example}.{hint}")


def _is_complex(value: sp.Expr) -> bool:
    return bool(value.has(sp.I) or value.is_real is False if isinstance(value, sp.Basic) else np.iscomplexobj(value))


def _fits_a_double(value: Expr) -> bool:
    return bool(getattr(value, "is_number", False)) and not value.has(sp.I) and is_double(value.evalf())


def _put(values: dict[str, sp.Expr], name: str, value: sp.Expr) -> None:
    if values.setdefault(name, value) is not value and not np.array_equal(values[name], value):
        raise FormError(f"`params` gives two values for the name {name!r}. Symbols of one name are one symbol.")


def _scalar_items(params: Mapping[sp.Basic, ParamValue]) -> list[tuple[sp.Basic, ParamValue]]:
    items = []
    for key, value in params.items():
        if isinstance(key, sp.MatrixBase):
            if len(entries(tensor(value))) != len(key):
                raise FormError(f"{quote(key)} has {len(key)} entries, but its value {quote(value)} has not.")
            items += list(zip(key, entries(tensor(value))))
        else:
            items.append((key, value))
    for key, _ in items:
        if not (is_symbol(key) or isinstance(key, str | OpenData | sp.core.function.UndefinedFunction)):
            raise FormError(f"A key of `params` is a Symbol, open data or a name, not {quote(key)}.")
        if key in AXES or (isinstance(key, sp.Symbol) and axis_of(key) is not None):
            raise FormError(f"{key} is a coordinate, so it cannot be a parameter. Give the parameter another name.")
    return items


def fill(expression: Expr, definitions: Definitions) -> Expr:
    """Put in the open data that are known, and carry out their derivatives."""
    known = {name: (formal, value) for name, formal, value in definitions}

    def rule(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        call, orders = slots_of(node) or (None, ())
        if call is None or (name := call.func.__name__) not in known:
            return None
        formal, value = known[name]
        value = fill(value, tuple(entry for entry in definitions if entry[0] != name))
        if any(isinstance(n, OpenData) and n.func.__name__ == name for n in nodes(value)):
            raise FormError(f"The open data {name!r} are defined in terms of themselves.")
        return _apply(call, orders, formal, value, [visit(arg) for arg in call.args])

    plain = evaluated(expression)
    if not known:
        return plain
    check_depth(result := rewrite(plain, rule))
    return evaluated(result)


def refuse_hidden_slopes(expression: Expr, definitions: Definitions) -> None:
    """The chain rule has taken K(w) to vary through w alone. Refuse a value that varies in space or time besides."""
    found = list(nodes(expression)) if definitions else []
    differentiated = {call for call, orders in filter(None, map(slots_of, found)) if any(orders)}
    for name, formal, value in definitions:
        for call in (call for call in differentiated if formal and call.func.__name__ == name):
            inside = list(nodes(*call.args))
            own = {node.identity for node in inside if isinstance(node, Component)}
            slopes = [node for node in found if isinstance(node, Component) and node.identity in own]
            for k, variable in enumerate((*AXES, TIME)):
                was_taken = any(leaf.orders[k] for leaf in slopes) or variable in map(_label, inside)
                if was_taken and variable not in map(_label, formal or ()) and _varies_with(value, variable):
                    raise FormError(
                        f"{quote(call)} is differentiated, and its value depends on {variable} other than through its "
                        "arguments. Make the coordinate, time or Field in it one more argument."
                    )


def _label(node: Expr) -> object:
    return node.name if is_variable(node) else node


def _varies_with(value: Expr, variable: str) -> bool:
    is_spatial = variable in AXES
    return any(_label(node) == variable or (is_spatial and isinstance(node, Component)) for node in nodes(value))


def _axes_in(value: Expr) -> Iterator[str]:
    """The coordinates that a value holds, itself or through a leaf."""
    for node in nodes(value):
        if isinstance(node, Leaf):
            yield from AXES[: node.mesh.geometry.dim]
        elif axis_of(node) is not None:
            yield node.name


def _apply(call: Expr, orders: Orders, formal: tuple[Expr, ...] | None, value: Expr, actual: list[Expr]) -> Expr:
    """The value of open data, or of a derivative by slots, at the arguments that a form calls them with."""
    if isinstance(value, Constant):
        return sp.S.Zero if any(orders) else value
    if formal is None:
        axes = [axis for axis in map(axis_of, actual) if axis is not None]
        if not all(map(is_variable, actual)) or axes != sorted(set(axes)):
            raise FormError(f"Say what the arguments of {quote(call)} are: give its value as an sp.Lambda.")
        formal = tuple(actual)
    if len(formal) != len(actual):
        raise FormError(f"{quote(call)} is called with {len(actual)} arguments, and defined with {len(formal)}.")

    moved = {_label(old): new for old, new in zip(formal, actual) if _label(old) != _label(new)}
    if any(axis in moved for axis in AXES) and any(isinstance(node, Leaf) for node in nodes(value)):
        raise FormError(f"{quote(call)} would need a Field away from the point of integration. Use a callable.")
    # SymPy takes the derivative of f(x) by y to be 0, so f(x) must not depend on y.
    if all(map(is_variable, formal)):
        for name in _axes_in(value):
            if name not in map(_label, formal):
                raise FormError(f"The value of {quote(call)} depends on {name}, which is not among its arguments.")
    for variable, order in zip(formal, orders):
        for _ in range(order):
            value = partial(value, variable.name) if is_variable(variable) else by_atom(value, variable)
    return rewrite(value, lambda node, visit: moved.get(_label(node)))
