"""The words of vector calculus, in text and LaTeX, and the components that each stands for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, product

import sympy as sp
from sympy.printing.printer import Printer

from formc.language.functions import Component
from formc.language.geometry import Geometric
from formc.language.leaves import AXES, Expr, Leaf, sided_text
from formc.language.naming import Named
from formc.language.walks import nodes, rewrite

_LATEX = {
    "grad": r"\nabla {0}",
    "div": r"\nabla \cdot {0}",
    "curl": r"\nabla \times {0}",
    "dot": r"\left({0} \cdot {1}\right)",
    "inner": r"\left({0} : {1}\right)",
    "outer": r"{0} \otimes {1}",
    "det": r"\det {0}",
    "tr": r"\operatorname{{tr}} {0}",
    "cof": r"\operatorname{{cof}} {0}",
    "sym": r"\operatorname{{sym}} {0}",
    "jump": r"[\![{0}]\!]",
    "avg": r"\{{{0}\}}",
}


class Word(sp.Expr):  # type: ignore[misc]
    """Something that is only printed. `parts` are the expressions in its text."""

    is_Atom = True
    is_commutative = True
    text: str
    latex: str
    parts: tuple[Expr, ...]

    def __new__(cls, text: str, latex: str, *parts: Expr) -> Expr:
        word = sp.Expr.__new__(cls)
        word.text, word.latex, word.parts = text, latex, parts
        return word

    def _hashable_content(self) -> tuple[str]:
        return (self.text,)

    def sort_key(self, order: str | None = None) -> tuple[object, ...]:
        return (9, 0, "Word"), (1, (self.text,)), sp.S.One.sort_key(), sp.S.One  # After its factors.

    def _sympystr(self, printer: Printer) -> str:
        return self.text

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        return rf"\left({self.latex}\right)^{{{exp}}}" if exp else self.latex


class Normal(Word):
    pass


class Sided(Word):
    """The jump or the mean of a `leaf`. It is an entry of a tensor that may yet be found whole."""

    leaf: Expr
    kind: str


def _text(expression: Expr) -> str:
    return str(sp.sstr(expression, full_prec=False))


def _tight(expression: Expr) -> str:
    latex = sp.latex(expression)
    is_loose = expression.is_Add or expression.is_Mul or r"\otimes" in latex
    return rf"\left({latex}\right)" if is_loose else str(latex)


def call(name: str, *arguments: Expr) -> Expr:
    if name == "dot" and all(isinstance(argument, Normal) for argument in arguments):
        return sp.S.One
    brackets = sp.latex if name in ("jump", "avg") else _tight
    text, latex = f"{name}({', '.join(map(_text, arguments))})", _LATEX[name].format(*map(brackets, arguments))
    return Word(text, latex, *arguments)


def times(matrix: Expr, vector: Expr) -> Expr:
    text = f"({_text(vector)})" if vector.is_Add or vector.is_Mul else _text(vector)
    left = f"({_text(matrix)})" if matrix.is_Add else _text(matrix)
    return Word(f"{left}*{text}", rf"\left({sp.latex(matrix)}\right) {_tight(vector)}", matrix, vector)


def _matrix(entries: Sequence[Expr], shape: tuple[int, ...]) -> sp.Matrix:
    """A vector is a column."""
    return sp.Matrix(shape[0], shape[1] if shape[1:] else 1, list(entries))


def literal(entries: Sequence[Expr], shape: tuple[int, ...]) -> Expr:
    matrix = _matrix(entries, shape)
    rows = [f"[{', '.join(map(_text, row))}]" for row in (matrix.tolist() if shape[1:] else [entries])]
    return Word(f"[{', '.join(rows)}]" if shape[1:] else rows[0], sp.latex(matrix), *entries)


def _name(text: str) -> Expr:
    return Word(text, sp.latex(sp.Symbol(text)))


def _laplacian(word: Expr) -> Expr:
    return Word(f"Δ{word}", rf"\Delta {sp.latex(word)}")


def _transposed(word: Expr) -> Expr:
    return Word(f"{word}.T", rf"\left({sp.latex(word)}\right)^T")


def _sided(kind: str, leaf: Expr) -> Expr:
    model = call(kind, leaf)
    word = Sided(model.text, model.latex)
    word.leaf, word.kind = leaf, kind
    return word


def with_jumps(expression: Expr) -> Expr:
    """The two sides of each quantity, by its mean and its jump. n is the normal of the plus side."""

    def rule(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if isinstance(node, Named):
            return node
        if not (isinstance(node, Leaf) and node.side):
            return None
        plain, sign = node.restricted(""), 1 if node.side == "+" else -1
        if isinstance(node, Geometric) and node.quantity == "normal":
            return node if node.mesh.geometry.is_embedded else sign * plain
        return _sided("avg", plain) + sign * _sided("jump", plain) / 2

    return rewrite(expression, rule)


@dataclass(frozen=True)
class Known:
    """A vector or a matrix, with its entries row by row."""

    word: Expr
    entries: tuple[Expr, ...]
    shape: tuple[int, ...]

    @property
    def matrix(self) -> sp.Matrix:
        return _matrix(self.entries, self.shape)

    @property
    def is_plain(self) -> bool:
        return not any(entry.is_Add or entry.is_Number for entry in self.entries)


def _known(word: Expr, value: sp.Matrix) -> Known:
    entries = tuple(sp.expand(entry, deep=False) for entry in value)
    return Known(word, entries, (value.rows,) if value.cols == 1 else value.shape)


class Words:
    """All that can be said of the functions, the normal and the named tensors in some expressions."""

    def __init__(self, expressions: Sequence[Expr]) -> None:
        found = list(nodes(*expressions, stop_at=Named))
        self._present = set(found)
        leaves = [node.leaf if isinstance(node, Sided) else node for node in nodes(*expressions)]
        self.dim = next((leaf.mesh.geometry.dim for leaf in leaves if isinstance(leaf, Leaf)), 1)
        self.identity = _name("I")
        self.vectors: list[Known] = []
        self.matrices: list[Known] = []
        self.gradients: list[Known] = []  # Of scalars.
        self.divergences: dict[Expr, Expr] = {}  # Of those tensors whose divergence has a word of its own.
        self._own: list[tuple[Expr, Expr]] = []  # Scalars that are linear in one function.
        if self.dim == 1:
            return
        seen = [(node.leaf, node.kind) if isinstance(node, Sided) else (node, "") for node in found]
        functions = {
            (n.function, n.part, n.side, n.orders[3], kind): None for n, kind in seen if isinstance(n, Component)
        }
        for function, part, side, rate, kind in functions:
            plain = [leaf.derived((0, 0, 0, rate), side) for leaf in function.components[part]]
            name = function.names[part]
            self._add_function(f"{name}_{'t' * rate}" if rate else name, plain, side, kind)
        for normal in {n.side: n for n in found if isinstance(n, Geometric) and n.quantity == "normal"}.values():
            entries = [Geometric(normal.mesh, "normal", axis, normal.side) for axis in range(self.dim)]
            self._add(_on_side(Normal("n", "n"), normal.side), sp.Matrix(entries))
        self._add_names([node for node in nodes(*expressions) if isinstance(node, Named) and node.label.shape])

    def _add(self, word: Expr, value: sp.Matrix) -> Known | None:
        if not any(node in self._present for node in nodes(*value, stop_at=Named) if not node.is_Number):
            return None
        (self.vectors if value.cols == 1 else self.matrices).append(known := _known(word, value))
        return known

    def _add_function(self, name: str, leaves: list[Component], side: str, kind: str) -> None:
        axes, shape, u = AXES[: self.dim], leaves[0].home.shape, _name(name)

        def said(word: Expr) -> Expr:
            return call(kind, word) if kind else _on_side(word, side)

        def d(leaf: Component, *along: str) -> Expr:
            for axis in along:
                leaf = leaf.partial(axis)
            return _sided(kind, leaf) if kind and leaf != 0 else leaf

        if leaves[0].home.family == "R" or len(shape) > 1:
            if shape:
                self._add(said(u), _matrix([d(leaf) for leaf in leaves], shape))
            return
        gradient = sp.Matrix([[d(leaf, axis) for axis in axes] for leaf in leaves])
        laplacians = sp.Matrix([sum(d(leaf, axis, axis) for axis in axes) for leaf in leaves])
        grad_u = said(call("grad", u))
        self.divergences[grad_u] = said(_laplacian(u))
        if not shape:
            self.gradients += filter(None, [self._add(grad_u, gradient.T)])
            hessian = sp.Matrix([[d(leaves[0], a, b) for b in axes] for a in axes])
            self._add(said(call("grad", call("grad", u))), hessian)
            fourth = sum(d(leaves[0], a, a, b, b) for a, b in product(axes, axes))
            self._own += [(said(_laplacian(_laplacian(u))), fourth), (said(_laplacian(u)), laplacians[0])]
            return
        self._add(said(u), sp.Matrix([d(leaf) for leaf in leaves]))
        self._add(said(_laplacian(u)), laplacians)
        self._own += [(said(_laplacian(leaf.restricted(""))), value) for leaf, value in zip(leaves, laplacians)]
        if shape != (self.dim,):
            self._add(grad_u, gradient)
            return
        self.divergences[said(u)] = said(call("div", u))
        self._own.append((said(call("div", u)), gradient.trace()))
        if self.dim == 2:
            self._own.append((said(call("curl", u)), gradient[1, 0] - gradient[0, 1]))
        else:
            curl = [gradient[j, i] - gradient[i, j] for i, j in ((1, 2), (2, 0), (0, 1))]
            self._add(said(call("curl", u)), sp.Matrix(curl))
        self._add(2 * said(call("sym", call("grad", u))), gradient + gradient.T)
        self._add(grad_u, gradient)
        self._add(_transposed(grad_u), gradient.T)
        grad_div = [sum(d(leaf, a, b) for leaf, b in zip(leaves, axes)) for a in axes]
        self._add(said(call("grad", call("div", u))), sp.Matrix(grad_div))

    def _add_names(self, found: list[Named]) -> None:
        for label in dict.fromkeys(node.label._replace(entry=()) for node in found):
            members = {node.label.entry: node for node in found if node.label._replace(entry=()) == label}
            if len(members) == sp.prod(label.shape):
                value = _matrix([members[index] for index in sorted(members)], label.shape)
                word = _on_side(_name(label.name), label.side)
                word.parts = tuple(value)
                self._add(word, value)
                if value.is_square:
                    self._add(_transposed(word), value.T)
                    self._add(call("cof", word), value.cofactor_matrix())
                    self._own += [(call("det", word), value.det()), (call("tr", word), value.trace())]

    def of_shape(self, shape: tuple[int, ...]) -> Iterator[Known]:
        if len(shape) == 1:
            for A, b in product(self.matrices, self.vectors):
                if A.is_plain and b.is_plain and A.shape == (*shape, *b.shape):
                    yield _known(times(A.word, b.word), A.matrix * b.matrix)
        else:
            for a, b in product(self.vectors, repeat=2):
                if a.is_plain and b.is_plain and a.shape + b.shape == shape:
                    yield _known(call("outer", a.word, b.word), a.matrix * b.matrix.T)
        yield from (known for known in self.vectors + self.matrices if known.shape == shape)
        if shape == (self.dim, self.dim):
            yield _known(self.identity, sp.eye(self.dim))

    @cached_property
    def scalars(self) -> list[tuple[Expr, Expr]]:
        """Words, and the sums that they stand for. The longer sums come first."""
        found = list(self._own)
        plain = [known for known in self.vectors + self.matrices if known.is_plain]
        for a, b in combinations_with_replacement(plain, 2):
            if a.shape == b.shape:
                value = sp.Add(*map(sp.Mul, a.entries, b.entries))
                found.append((call("inner" if a.shape[1:] else "dot", a.word, b.word), value))
        for A, a, b in product(plain, repeat=3):
            if A.shape == b.shape + a.shape and not A.word.text.endswith(".T"):
                value = sp.expand((b.matrix.T * A.matrix * a.matrix)[0], deep=False)
                found.append((call("dot", times(A.word, a.word), b.word), value))
        expanded = [(word, value if value.has(Named) else sp.expand_mul(value)) for word, value in found if value != 0]
        return sorted(expanded, key=lambda pair: -len(sp.Add.make_args(pair[1])))


def _on_side(word: Expr, side: str) -> Expr:
    return Word(sided_text(str(word), side), f"{{{_tight(word)}}}^{{{side}}}") if side else word
