"""Trial and test functions, and the leaves that every function is made of."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property
from math import prod

import numpy as np
import sympy as sp
from sympy.printing.printer import Printer

from formc.arrays import Array
from formc.errors import FormError
from formc.language.expressions import shaped, tensor
from formc.language.leaves import (
    AXES,
    COORDINATES,
    TIME,
    Dependent,
    Expr,
    Leaf,
    Moved,
    StandIn,
    Tensor,
    axis_of,
    identifies,
    sided_text,
    symbol_latex,
)
from formc.language.lifetimes import note_new
from formc.language.printing import quote
from formc.language.sides import restrict
from formc.language.tangential import of_the_extension
from formc.language.walks import entries, rewrite
from formc.spaces.space import FunctionSpace, Space, Subspace, as_space

_DEFAULT_NAMES = {"trial": ("u", "p"), "test": ("v", "q")}


@dataclass(eq=False)
class Function:
    """A trial function, a test function or a field. Expressions hold its components."""

    role: str
    space: Space
    names: tuple[str, ...]  # One per part.
    serial: int = 0  # Tells fields apart. All trial functions of a space are one function.
    values: Array = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        note_new(self.values.nbytes, self.space.mesh)

    @property
    def is_complex(self) -> bool:
        return self.values.dtype.kind == "c"

    @cached_property
    def components(self) -> list[list[Component]]:
        """The plain leaves of each part."""
        return [[Component(self, p, i) for i in range(prod(part.shape))] for p, part in enumerate(self.space.parts)]

    @property
    def parts(self) -> tuple[Expr, ...]:
        return tuple(shaped(leaves, part.shape) for leaves, part in zip(self.components, self.space.parts))

    @property
    def whole(self) -> Expr:
        return shaped([leaf for leaves in self.components for leaf in leaves], self.space.shape)


class Component(Leaf, Dependent):
    """A derivative of one component of a function, perhaps on one side of a facet.

    The arguments of a plain component are the coordinates. That of a derivative or a side is the plain component.
    """

    function: Function
    part: int
    index: int
    orders: tuple[int, ...]  # In x, y, z and t.

    def __new__(
        cls, function: Function, part: int, index: int, orders: tuple[int, ...] = (0, 0, 0, 0), side: str = ""
    ) -> Expr:
        owner = (function.names[part], function.role, function.serial, function.space.key)
        key = (*owner, part, index, sum(orders), orders[::-1], side)
        mesh, is_constant = function.space.mesh, function.space.parts[part].family == "R"
        coordinates = () if is_constant else COORDINATES[: mesh.geometry.dim]
        args = (function.components[part][index],) if any(orders) or side else coordinates
        described = {"function": function, "part": part, "index": index, "orders": orders, "side": side}
        kind = ComplexComponent if function.is_complex and cls is Component else cls
        return Leaf.__new__(kind, key, *args, mesh=mesh, **described)

    @property
    def func(self) -> Callable[..., Expr]:
        return self._with_arguments

    def _with_arguments(self, *args: Expr) -> Expr:
        if args == self.args:
            return self
        if any(self.orders) or self.side:
            return self.applied_to(sp.sympify(args[0], strict=True))
        return Moved(self, self, *args)

    @property
    def free_symbols(self) -> set[Expr]:
        return super().free_symbols | self._relatives

    @cached_property
    def _relatives(self) -> set[Expr]:
        """What SymPy's chain rule must not take for independent of this, as it would the arguments of K(w, w_x)."""
        slopes = {self.partial(variable) for variable in (*AXES[: self.mesh.geometry.dim], TIME)} - {0}
        return {self, self.function.components[self.part][self.index], *slopes}

    @property
    def name(self) -> str:
        return str(self)

    @property
    def role(self) -> str:
        return self.function.role

    @property
    def is_slope(self) -> bool:
        return any(self.orders[:3])

    @property
    def home(self) -> FunctionSpace:
        """The part of the space that this component belongs to."""
        return self.function.space.parts[self.part]

    @property
    def identity(self) -> tuple[Hashable, ...]:
        """Which component of which function this is, whatever its name, derivative and side."""
        return self.key[1:6]

    def derived(self, orders: tuple[int, ...], side: str) -> Expr:
        if not any(orders) and not side:
            return self.function.components[self.part][self.index]
        return Component(self.function, self.part, self.index, orders, side)

    def partial(self, variable: str) -> Expr:
        if variable == TIME and self.role == "test":
            return sp.S.Zero
        orders = tuple(order + (name == variable) for name, order in zip((*AXES, TIME), self.orders))
        return self.derived(orders, self.side)

    def restricted(self, side: str) -> Expr:
        return self.derived(self.orders, side)

    def applied_to(self, value: Expr) -> Expr:
        """The same derivative and side of another expression."""
        if (any(self.orders) or self.side) and any(symbol.is_Dummy for symbol in value.free_symbols):
            return _Pending(self, value)
        return self.applied_now(value)

    def applied_now(self, value: Expr) -> Expr:
        return restrict(of_the_extension(value, self.differentiated_by, self.mesh), self.side)

    def _eval_subs(self, old: Expr, new: Expr) -> Expr:
        """Substituting for a function substitutes for its derivatives too."""
        if axis_of(old) is not None:
            point = [new if axis.name == old.name else axis for axis in self.derived((0, 0, 0, 0), "").args]
            return Moved(self, self, *point)
        values = entries(new) if new != 0 else [new] * len(entries(old))
        if len(values) != len(entries(old)):
            raise FormError(
                f"subs needs a value for each of the {len(entries(old))} components of {quote(old)}. With "
                "simultaneous=True, give them one by one, as in dict(zip(old, new))."
            )
        for before, after in zip(entries(old), values):
            if isinstance(before, Component) and before.identity == self.identity and before.side in ("", self.side):
                orders = tuple(own - other for own, other in zip(self.orders, before.orders))
                if min(orders) >= 0:
                    return self.derived(orders, self.side).applied_to(after)
        return self

    def __deepcopy__(self, memo: dict[int, object]) -> Component:
        """A copy of an expression holds one copy of each Field, for the Field and its derivatives alike."""
        if self.role != "field":
            return self
        plain = deepcopy(self.function, memo).components[self.part][self.index]
        twin: Component = plain.derived(self.orders, self.side)
        return twin

    @property
    def differentiated_by(self) -> str:
        return "".join(name * order for name, order in zip((*AXES, TIME), self.orders))

    @property
    def subscripts(self) -> list[str]:
        return [str(i) for i in np.unravel_index(self.index, self.home.shape)] if self.home.shape else []

    def _sympystr(self, printer: Printer) -> str:
        if identifies(printer):
            return repr(self.key)
        indices = f"[{','.join(self.subscripts)}]" if self.subscripts else ""
        slope = f"_{self.differentiated_by}" if any(self.orders) else ""
        return sided_text(f"{self.key[0]}{indices}{slope}", self.side)

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        name = printer._print(sp.Symbol(self.key[0]))  # noqa: SLF001
        below = ",".join(filter(None, ["".join(self.subscripts), self.differentiated_by]))
        return symbol_latex(name, below, self.side, exp)


class ComplexComponent(Component):
    """SymPy keeps assumptions by class, and must not drop the conjugate or the modulus of this."""

    is_real = None  # type: ignore[assignment]
    is_complex = True
    has_complex_values = True


class _Pending(StandIn):
    """The derivative and side of a `model`, to be taken of a value that holds a dummy.

    SymPy passes dummies through an expression, as in a simultaneous substitution, and replaces them afterwards.
    """

    model: Component

    def __new__(cls, model: Component, value: Expr) -> Expr:
        pending = sp.Expr.__new__(cls, value)
        pending.model = model
        return pending

    @property
    def func(self) -> Callable[[Expr], Expr]:
        return self.model.applied_to

    def _hashable_content(self) -> tuple[object, ...]:
        return self.model.orders, self.model.side, *self.args

    def settled(self) -> Expr:
        """The result, if the dummy turns out to be a parameter."""
        return self.model.applied_now(self.args[0])


def replace_functions(expression: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """Put expressions in place of functions, derivatives included, all at once."""
    values = replacement_table(replacements)

    def rule(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if isinstance(node, Component) and node.identity in values:
            return node.applied_now(values[node.identity])
        return None

    return rewrite(expression, rule)


def replacement_table(replacements: Mapping[Expr, Expr]) -> dict[object, Expr]:
    """The replacement of each component, by its identity."""
    table: dict[object, Expr] = {}
    for old, new in replacements.items():
        before, after = components_of(old), entries(tensor(new))
        if len(before) != len(after):
            raise FormError(f"{quote(old)} has {len(before)} components, but {quote(new)} has {len(after)}.")
        table.update({leaf.identity: value for leaf, value in zip(before, after)})
    return table


def components_of(function: Expr) -> list[Component]:
    """The leaves of a trial function, a test function or a Field, or of a part of one."""
    leaves = entries(function)
    if not all(isinstance(leaf, Component) and not any(leaf.orders) and not leaf.side for leaf in leaves):
        raise FormError(f"A trial function, a test function or a Field is needed here, not {quote(function)}.")
    return leaves


def argument(role: str, space: Space | Subspace, names: str | Sequence[str] | None = None) -> Function:
    space = as_space(space)
    count = len(space.parts)
    if names is None:
        first, second = _DEFAULT_NAMES[role]
        names = [first, second, *(f"{first}{k}" for k in range(2, count))][:count]
    elif isinstance(names, str):
        names = [names] if count == 1 else names.replace(",", " ").split()
    if len(names) != count:
        raise FormError(f"This space has {count} parts, so give {count} names, not {list(names)}.")
    return Function(role, space, tuple(map(str, names)))


def TrialFunction(space: Space | Subspace, name: str | None = None) -> Tensor:
    """The unknown of a bilinear form: a SymPy scalar, or a matrix if the space has a shape.

    >>> fc.TrialFunction(V, "T").diff(x)
    T_x
    """
    return argument("trial", space, name).whole


def TestFunction(space: Space | Subspace, name: str | None = None) -> Tensor:
    """The function that a linear or bilinear form is tested with.

    >>> fc.TestFunction(fc.FunctionSpace(mesh, "P", 1, shape=(2,))).T
    Matrix([[v[0], v[1]]])
    """
    return argument("test", space, name).whole


def TrialFunctions(space: Space, names: str | Sequence[str] | None = None) -> tuple[Tensor, ...]:
    """One trial function for each part of a mixed space.

    >>> fc.TrialFunctions(V * V, "c T")
    (c, T)
    """
    return argument("trial", space, names).parts


def TestFunctions(space: Space, names: str | Sequence[str] | None = None) -> tuple[Tensor, ...]:
    """One test function for each part of a mixed space.

    >>> fc.TestFunctions(V * V)
    (v, q)
    """
    return argument("test", space, names).parts


# Users import these into test modules, where pytest would take them for tests.
TestFunction.__test__ = TestFunctions.__test__ = False  # type: ignore[attr-defined]
