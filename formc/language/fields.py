"""Fields: discrete functions that are SymPy expressions too."""

from __future__ import annotations

import dataclasses
from copy import deepcopy
from itertools import count
from typing import TYPE_CHECKING, NoReturn, SupportsIndex, cast

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, DTypeLike

from formc.arrays import Array, number_array
from formc.errors import FormError
from formc.language.expressions import shaped
from formc.language.functions import ComplexComponent, Component, Function
from formc.language.leaves import Expr
from formc.language.matrices import FormMatrix
from formc.spaces.space import Space, Subspace, as_space

_serials = count(1)
_HABITS = {
    **dict.fromkeys(["x", "vector", "dat", "vec", "value"], " Its dofs are in `.values`."),
    "assign": " Write w.values = other.values.",
    "interpolate": " Write w.values = interpolate(expr, w.space).values.",
    "sub": " Its parts are in `.split()`.",
    "dx": " Write w.diff(x).",
    "function_space": " Its space is `.space`.",
}


if TYPE_CHECKING:  # Every Field is one of SymPy's objects, by the subclasses below.
    _Symbolic = sp.Expr
else:
    _Symbolic = object


@dataclasses.dataclass
class Info:
    """How a Field was reached: `field.info`."""

    solver: str = ""
    iterations: int = 0  # Of the Krylov method, over all linear solves; 0 for a direct solver.
    residual: float = 0.0  # Of the last linear solve, relative to its right side.
    history: list[float] = dataclasses.field(default_factory=list)  # The residual norms of a nonlinear iteration.
    factorisations: int = 0  # How many matrices were factorised, or given a preconditioner.
    velocity: Field | None = None  # The time derivative, as a Field, in problems of second order.


class Field(_Symbolic):  # type: ignore[misc, valid-type, unused-ignore]
    """A discrete function, zero at first. It can stand in any form, and its `values` can change freely.

    For a mixed space, `name` may hold a word for each part: "u p". `dtype=complex` gives it complex values.
    A scalar Field is a `sympy.Expr`. A vector, tensor or mixed one is a `sympy.ImmutableMatrix`.

    >>> w = fc.Field(V, name="w")
    >>> w.values[:] = 3
    >>> round(fc.assemble(w**2 * dx), 12)
    9.0
    """

    function: Function
    _name: str
    view: Subspace | None  # Set on the pieces that `split` returns.
    info: Info | None  # How a solver reached this Field, or None.

    def __new__(cls, space: Space | Subspace, name: str | None = None, dtype: DTypeLike = float) -> Field:
        space, name = as_space(space), "w" if name is None else name
        if not isinstance(name, str):
            raise FormError(
                "The second argument of Field is its name. To fill one, set its values, or use interpolate."
            )
        names = tuple(name.split()) if len(space.parts) > 1 else (name,)
        if len(names) != len(space.parts):
            names = tuple(f"{name}{p}" for p in range(len(space.parts)))
        if dtype not in (float, complex, np.float64, np.complex128, "float", "complex", "float64", "complex128"):
            raise FormError(f"The dtype of a Field is float or complex, not {dtype!r}.")
        return new_field(space, names, name, dtype)

    @property
    def space(self) -> Space:
        return self.view.collapse() if self.view else self.function.space

    @property
    def name(self) -> str:
        return self._name

    @property
    def names(self) -> tuple[str, ...]:
        return self.function.names if len(self.space.parts) > 1 else (self.name,)

    @property
    def values(self) -> Array:
        """The degrees of freedom. Assigning to them copies into the same array."""
        return self.function.values[self.view.span] if self.view else self.function.values

    @values.setter
    def values(self, values: ArrayLike) -> None:
        values = number_array(values, "The values of a Field", FormError)
        if values.dtype.kind == "c":
            self.require_complex("it is given complex values")
        if values.shape not in ((), self.values.shape):
            raise FormError(f"This Field has {len(self.values)} values; got an array of shape {values.shape}.")
        self.values[:] = values

    def require_complex(self, reason: str) -> None:
        if not self.function.is_complex:
            raise FormError(f"The Field {self.name!r} is real, but {reason}. Make it with Field(V, dtype=complex).")

    def split(self) -> tuple[Field, ...]:
        """The parts of a mixed Field, or the components of a vector one. They share its values."""
        function, space = self.function, self.space
        if len(space.parts) > 1:
            return tuple(_part(function, p) for p in range(len(space.parts)))
        if space.shape and space.parts[0].element.mapping == "identity":
            return tuple(function.components[self.view.part if self.view else 0])
        return (self,)

    def copy(self, name: str | None = None) -> Field:
        """An independent Field with the same values."""
        names = self.names if name is None else Field(self.space, name).names
        return restored(self.space, names, name or self.name, self.values)

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"A Field has no attribute {name!r}.{_HABITS.get(name, '')}")

    def _meant_for_values(self, *args: object, **options: object) -> NoReturn:
        raise FormError("A Field is a SymPy expression, and its numbers are in `.values`. Use those.")

    # NumPy would hand the Field itself back, and an assignment to `value` would change nothing.
    max = min = mean = sum = _meant_for_values
    value = property(None, _meant_for_values)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:
        return restored, (self.space, self.names, self.name, self.values)

    def __copy__(self) -> Field:
        return self.copy()

    def __deepcopy__(self, memo: dict[int, object]) -> Field:
        function, view = deepcopy(self.function, memo), self.view
        if view is None:
            return _whole(function, self.name)
        return _part(function, view.part) if view.component is None else function.components[view.part][view.component]


class _FieldFunction(Function):
    def __deepcopy__(self, memo: dict[int, object]) -> Function:
        twin = _new_function(self.space, self.names, self.values.dtype)
        twin.values[:] = self.values
        return twin


class ScalarField(Field, Component):
    def __new__(cls, function: Function, part: int, index: int) -> Expr:
        return Component.__new__(cls, function, part, index)


class ComplexScalarField(ScalarField, ComplexComponent):
    is_real = None
    is_complex = True


def _from_plain_matrix(name: str) -> property:
    return property(lambda self: getattr(FormMatrix(self.tolist()), name))


class MatrixField(Field, FormMatrix):
    """Whatever SymPy computes from a Field is a plain matrix."""

    def __new__(cls, *args: object, **options: object) -> sp.ImmutableMatrix:
        return FormMatrix(*args, **options)

    _new = FormMatrix._new  # noqa: SLF001
    _fromrep = FormMatrix._fromrep  # noqa: SLF001
    # These call the method `values` of matrices, which a Field hides.
    atoms, free_symbols, kind, norm = map(_from_plain_matrix, ("atoms", "free_symbols", "kind", "norm"))
    exp, log = map(_from_plain_matrix, ("exp", "log"))


def new_field(space: Space, names: tuple[str, ...], name: str | None = None, dtype: DTypeLike = float) -> Field:
    """A zero Field whose parts have these names."""
    return _whole(_new_function(space, names, dtype), name or "_".join(names))


def _new_function(space: Space, names: tuple[str, ...], dtype: DTypeLike) -> Function:
    """A zero function whose components are Fields, wherever they have dofs of their own."""
    function = _FieldFunction("field", space, names, next(_serials), np.zeros(space.num_dofs, dtype))
    mixed, kind = len(space.parts) > 1, ComplexScalarField if function.is_complex else ScalarField
    if function.is_complex:
        space.mesh.ranks.require_one_process("A complex value")
    for p, part in enumerate(space.parts):
        if not part.shape:
            leaf = kind(function, p, 0)
            function.components[p] = [_attach(leaf, function, Subspace(space, p) if mixed else None, names[p])]
        elif part.element.mapping == "identity":
            function.components[p] = [
                _attach(kind(function, p, i), function, Subspace(space, p, i), f"{names[p]}_{i}")
                for i in range(part.copies)
            ]
    return function


def _whole(function: Function, name: str) -> Field:
    return _attach(function.whole, function, None, name) if function.space.shape else function.components[0][0]


def restored(space: Space, names: tuple[str, ...], name: str, values: Array) -> Field:
    field = new_field(space, names, name, complex if np.iscomplexobj(values) else float)
    field.values[:] = values
    return field


def _part(function: Function, part: int) -> Expr:
    value = shaped(function.components[part], function.space.parts[part].shape)
    if isinstance(value, Field):
        return value
    return _attach(value, function, Subspace(function.space, part), function.names[part])


def _attach(value: Expr, function: Function, view: Subspace | None, name: str) -> Field:
    if isinstance(value, sp.MatrixBase):
        value.__class__ = MatrixField
    value.__dict__.update(function=function, view=view, _name=name, info=None)
    return cast(Field, value)
