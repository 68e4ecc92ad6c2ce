"""Walking and rebuilding expressions.

A derived form is a graph with many shared branches, so every walk here visits a node once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import sympy as sp

from formc.language.leaves import Expr
from formc.language.matrices import FormMatrix
from formc.language.slots import open_derivative, slots_of

_SLOW_TO_BUILD = (sp.Max, sp.Min, sp.Abs, sp.sign, sp.Heaviside, sp.Rel)
_LARGE = 40  # Nodes.


def operands(node: Expr) -> tuple[Expr, ...]:
    """A node's arguments. Those of an atom are for SymPy's eyes only."""
    return () if node.is_Atom else node.args


def nodes(*roots: Expr, stop_at: type | tuple[type, ...] = ()) -> Iterator[Expr]:
    """Every distinct subexpression, parents first. Nodes of the types to `stop_at` are not entered."""
    seen, stack = set(), [entry for root in reversed(roots) for entry in reversed(entries(root))]
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            yield node
            stack.extend(() if isinstance(node, stop_at) else reversed(operands(node)))


def rewrite(
    expression: Expr,
    rule: Callable[[Expr, Callable[[Expr], Expr]], Expr | None],
    memory: dict[Expr, Expr] | None = None,
) -> Expr:
    """Replace nodes from the top down. `rule(node, visit)` returns a replacement, or None to descend."""
    done = {} if memory is None else memory

    def visit(node: Expr) -> Expr:
        if node not in done:
            result = rule(node, visit)
            done[node] = rebuilt(node, visit) if result is None else result
        return done[node]

    return each(visit, expression)


def rebuilt(node: Expr, visit: Callable[[Expr], Expr]) -> Expr:
    """The node with each operand visited. A derivative of open data stays one by the same slots."""
    call, orders = slots_of(node) or (node, ())
    args = tuple(visit(arg) for arg in operands(call))
    if args == operands(call):
        return node
    if any(orders):
        return open_derivative(call.func(*args), orders)
    if isinstance(node, sp.Piecewise):
        return piecewise(args)
    if isinstance(node, sp.re | sp.im | sp.conjugate):  # SymPy would take x for complex, and multiply all out.
        return node.func(*args, evaluate=args[0].is_Atom)
    return built(node.func, *args) if isinstance(node, _SLOW_TO_BUILD) else node.func(*args)


def built(kind: Callable[..., Expr], *args: Expr) -> Expr:
    """`kind(*args)`, unevaluated if the arguments are large. SymPy would try for seconds to find their signs."""
    return kind(*args, evaluate=sum(map(tree_size, args)) < _LARGE)


def piecewise(branches: Iterable[tuple[Expr, Expr]]) -> Expr:
    """A Piecewise of (value, condition) pairs. Large conditions are left as they are, for the same reason."""
    pairs = [(value, condition) for value, condition in branches]
    values, conditions = zip(*pairs)
    if conditions[-1] is sp.true and len(set(values)) == 1:
        return sp.sympify(values[0])
    return sp.Piecewise(*pairs, evaluate=sum(map(tree_size, conditions)) < _LARGE)


def each(function: Callable[[Expr], Expr], value: Expr) -> Expr:
    """Apply a function to a scalar, or to every entry of a matrix."""
    if isinstance(value, sp.MatrixBase):
        return FormMatrix(*value.shape, [function(entry) for entry in value])
    return function(value)


def entries(value: Expr) -> list[Expr]:
    return list(value) if isinstance(value, sp.MatrixBase) else [value]


def tree_size(expression: Expr, stop_at: type | tuple[type, ...] = ()) -> int:
    """The number of nodes that printing the expression would visit."""
    sizes: dict[Expr, int] = {}

    def size(node: Expr) -> int:
        if node not in sizes:
            sizes[node] = 1 if isinstance(node, stop_at) else 1 + sum(map(size, operands(node)))
        return sizes[node]

    return size(expression)


def depth_of(expression: Expr) -> int:
    """The levels of nesting, counted without recursion."""
    depths: dict[int, int] = {}  # By id, since even hashing recurses.
    roots = entries(expression)
    pending = list(roots)
    while pending:
        children = operands(pending[-1])
        if unknown := [child for child in children if id(child) not in depths]:
            pending += unknown
        else:
            depths[id(pending.pop())] = 1 + max((depths[id(child)] for child in children), default=0)
    return max((depths[id(root)] for root in roots), default=0)
