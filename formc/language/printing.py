"""Expressions as people read them: in their own symbols, with each name defined once."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain, count
from math import prod

import sympy as sp
from sympy.core.symbol import Str

from formc.language.leaves import Expr, is_symbol
from formc.language.matrices import FormMatrix
from formc.language.naming import Label, Named
from formc.language.walks import entries, nodes, rewrite, tree_size

_LONGEST_PRINTED = 600  # Nodes. Printing is slow, and sees each shared branch anew.


class _Call(sp.Expr):  # type: ignore[misc]
    is_commutative = True

    def _sympystr(self, printer: sp.StrPrinter) -> str:
        return f"{self.args[0]}({self.args[1]}={printer.doprint(self.args[2])})"


class Legend:
    """The names in some expressions. Different things that were given one name are told apart: F, F_2."""

    def __init__(self, *expressions: Expr) -> None:
        found = list(nodes(*expressions))
        self._labels: dict[Named, Label] = {}
        taken = {node.name for node in found if is_symbol(node)}
        for node in (node for node in found if isinstance(node, Named)):
            numbered = (node.label._replace(name=f"{node.label.name}_{k}") for k in count(2))
            candidates = chain([node.label], numbered)
            self._labels[node] = next(label for label in candidates if str(label) not in taken)
            taken.add(str(self._labels[node]))
        self._expressions = expressions

    def shown(self, expression: Expr) -> Expr:
        """The expression under the legend's names."""

        def rule(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
            return Named(self._labels[node], visit(node.value)) if node in self._labels else None

        is_renamed = any(node.label != label for node, label in self._labels.items())
        return rewrite(expression, rule) if is_renamed else expression

    def definitions(self, whole: bool = False) -> list[tuple[Expr, Expr]]:
        """Each name with its value, in the order of reading. A matrix that is there whole is defined whole.

        Branches that only guard a formula's limits are left out, unless the `whole` is asked for.
        """
        definition = (lambda node: node.value) if whole else _definition
        wholes: dict[Label, dict[tuple[int, ...], Named]] = {}
        pending, seen = [self.shown(expression) for expression in self._expressions], set()
        while pending:
            for node in _outermost_names(pending.pop(0)):
                if node not in seen:
                    seen.add(node)
                    wholes.setdefault(node.label._replace(entry=()), {})[node.label.entry] = node
                    pending.append(definition(node))
        listed = []
        for label, members in wholes.items():
            ordered = [members[index] for index in sorted(members)]
            if label.shape and len(ordered) == prod(label.shape):
                matrix = FormMatrix(*(*label.shape, 1)[:2], [node.value for node in ordered])
                listed.append((Named(label, sp.S.Zero), matrix))
            else:
                listed += [(node, definition(node)) for node in ordered]
        return listed

    def terse(self) -> list[str]:
        """Like `where`, but a name that has a `gist` is told by that alone, with its brief names written out."""

        def rule(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
            if not (isinstance(node, Named) and node.label.gist):
                return None
            maker, name = node.label.gist
            found = [inner for inner in nodes(node.value) if isinstance(inner, Named) and inner.label.name == name]
            if not found:
                return None
            value = rewrite(found[0].value, lambda n, _: n.value if isinstance(n, Named) and n.label.brief else None)
            return Named(Label(node.label.name, side=node.label.side), _Call(Str(maker), Str(name), value))

        return Legend(*(rewrite(expression, rule) for expression in self._expressions)).where()

    def lines(self, limit: int | None = None, whole: bool = False) -> list[str]:
        return [f"{name} = {text(value, limit)}" for name, value in self.definitions(whole)]

    def where(self, limit: int | None = None, whole: bool = False) -> list[str]:
        """The lines that follow what holds the names."""
        return [f"  {'where' if k == 0 else '     '} {line}" for k, line in enumerate(self.lines(limit, whole))]

    def latex(self, printer: sp.printing.latex.LatexPrinter) -> list[str]:
        return [f"{printer._print(name)} = {printer._print(value)}" for name, value in self.definitions()]  # noqa: SLF001


def _outermost_names(expression: Expr) -> list[Named]:
    return [node for node in nodes(expression, stop_at=Named) if isinstance(node, Named)]


def _definition(node: Named) -> Expr:
    return node.value.args[-1].expr if node.label.brief and isinstance(node.value, sp.Piecewise) else node.value


def text(value: object, limit: int | None = None) -> str:
    """A value on one line, with its names as they are, cut short at `limit` characters."""
    if not isinstance(value, sp.Basic):
        written = repr(value)
    elif limit and (size := sum(tree_size(entry, stop_at=Named) for entry in entries(value))) > _LONGEST_PRINTED:
        return f"<an expression of {size} nodes>"
    else:
        written = sp.sstr(value, full_prec=False)
    written = " ".join(written.split()).replace("Matrix([ [", "Matrix([[")
    return written if not limit or len(written) <= limit else written[: limit - 3] + "..."


def quote(value: object, limit: int = 240) -> str:
    """A value for a message: short enough, and with its names explained."""
    if not isinstance(value, sp.Basic):
        return text(value, limit)
    legend = Legend(value)
    where = ", ".join(legend.lines(limit)[:4])
    return text(legend.shown(value), limit) + (f" (where {where})" if where else "")
