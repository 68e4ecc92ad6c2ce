"""Expressions under a name. Printing and generated code keep the name, and all else sees through it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from formc.language.leaves import Dependent, Expr, identifies, sided_text, symbol_latex
from formc.language.realness import is_surely_real
from formc.language.totality import is_total
from formc.language.walks import nodes, rewrite


class Label(NamedTuple):
    name: str
    entry: tuple[int, ...] = ()  # Its place in a vector or matrix of this shape.
    shape: tuple[int, ...] = ()
    side: str = ""
    brief: bool = False  # Whether the last branch of a Piecewise defines it, and the others only guard its limits.
    gist: tuple[str, ...] = ()  # The function that made it, and the name within it that says most about it.

    def __str__(self) -> str:
        return sided_text(self.name + (f"[{','.join(map(str, self.entry))}]" if self.entry else ""), self.side)


class Named(Dependent):
    """A scalar under a label. SymPy's `diff` can differentiate by it, and through it."""

    is_Atom = False
    is_commutative = True
    label: Label
    # What this was rebuilt from. `simplify` rewrites the values inside an energy, and they are still the same F.
    origin: Named | None

    def __new__(cls, label: Label, value: Expr, origin: Named | None = None) -> Expr:
        node = sp.Expr.__new__(cls, sp.sympify(value))
        node.label, node.origin = label, origin
        return node

    @property
    def value(self) -> Expr:
        return self.args[0]

    @property
    def name(self) -> str:
        return str(self.label)

    @property
    def func(self) -> Callable[[Expr], Expr]:
        return self._with_value

    def _with_value(self, value: Expr) -> Expr:
        """A substitution that leaves only a number leaves no name. Nor does one by which `solve` checks a root."""
        if (value := sp.sympify(value)) == self.value:
            return self
        return value if value.is_number or value.is_Dummy else Named(self.label, value, self.origin or self)

    def _hashable_content(self) -> tuple[Label, Expr]:
        return self.label, self.value

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        return Named, (self.label, self.value)

    def sort_key(self, order: str | None = None) -> tuple[object, ...]:
        return tuple(sp.Symbol(self.name).sort_key(order))

    @property
    def free_symbols(self) -> set[Expr]:
        return set(self._free_symbols)

    @cached_property
    def _free_symbols(self) -> frozenset[Expr]:
        return frozenset({self, self.origin or self, *self.value.free_symbols})

    def _eval_is_real(self) -> bool | None:
        return (is_total(self.value) and is_surely_real(self.value)) or None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return sp.S.One if symbol in (self, self.origin) else self.value.diff(symbol)

    def _eval_subs(self, old: Expr, new: Expr) -> Expr | None:
        if isinstance(old, sp.MatrixBase) and self in (listed := list(old)):
            return new[listed.index(self)] if isinstance(new, sp.MatrixBase) else new
        return None

    def _eval_nseries(self, *args: object, **options: object) -> Expr:
        return self if args[0] == self else self.value._eval_nseries(*args, **options)  # noqa: SLF001

    def _eval_rewrite_as_tractable(self, value: Expr, **hints: object) -> Expr:
        return value  # For `limit`.

    def inverse(self) -> Expr:
        return sp.Id  # For `solve`.

    def _eval_evalf(self, precision: int) -> Expr | None:
        return None if self.value.free_symbols else self.value.evalf(precision)

    def _sympystr(self, printer: sp.StrPrinter) -> str:
        return f"{self.name}:({printer.doprint(self.value)})" if identifies(printer) else self.name

    def _sympyrepr(self, printer: sp.StrPrinter) -> str:
        return f"named({self.name!r}, {printer.doprint(self.value)})"

    def _latex(self, printer: sp.printing.latex.LatexPrinter, exp: str | None = None) -> str:
        name, index = printer._print(sp.Symbol(self.label.name)), "".join(map(str, self.label.entry))  # noqa: SLF001
        return symbol_latex(name, index, self.label.side, exp)

    def _pythoncode(self, printer: sp.StrPrinter) -> str:
        return f"({printer._print(self.value)})"  # noqa: SLF001

    _numpycode = _mpmathcode = _lambdacode = _pythoncode  # For `lambdify`.


def unnamed(expression: Expr, keep: Callable[[Named], bool] = lambda _: False) -> Expr:
    """The expression with its names written out, but for those to `keep`."""

    def rule(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if isinstance(node, Named):
            return node if keep(node) else visit(node.value)
        return None

    return rewrite(expression, rule)


def summands(expression: Expr) -> list[Expr]:
    """The terms of a sum, each of which gets a quadrature rule of its own.

    A name must not change those rules. So a named sum comes apart, into psi.1, psi.2 and so on, unless it is a
    polynomial, for which every rule is exact.
    """
    found = []
    for term in sp.Add.make_args(expression):
        number, rest = term.as_coeff_Mul()
        if not isinstance(rest, Named) or _is_polynomial(rest) or len(inner := summands(rest.value)) == 1:
            found.append(term)
            continue
        polynomial = sp.Add(*filter(_is_polynomial, inner))
        others = [part for part in inner if not _is_polynomial(part)]
        parts = others if polynomial == 0 else [polynomial, *others]
        found += [number * Named(Label(f"{rest.name}.{k}"), part) for k, part in enumerate(parts, 1)]
    return found


def _is_polynomial(expression: Expr) -> bool:
    def is_allowed(node: Expr) -> bool:
        is_power = node.is_Pow and node.exp.is_Integer and node.exp > 0
        return bool(node.is_Atom or is_power or isinstance(node, sp.Add | sp.Mul | Named))

    return all(map(is_allowed, nodes(expression)))
