"""The matrices that formc's operators return."""

from __future__ import annotations

import random
from collections.abc import Callable
from contextlib import suppress
from functools import cache, reduce
from operator import add, mul

import sympy as sp
from sympy.matrices.exceptions import NonInvertibleMatrixError

from formc.errors import FormError
from formc.language.leaves import Dependent, Expr

_LARGEST = 6  # Expansion by minors takes 2**n steps.


class FormMatrix(sp.ImmutableMatrix):  # type: ignore[misc]
    """An ImmutableMatrix whose determinant, inverse and powers are never multiplied out or simplified.

    SymPy spends seconds on that, to prove that a pivot is not zero, and the result makes a far longer kernel.
    What is computed from a FormMatrix is one too, so `(sp.eye(3) + grad(w)).inv()` comes here.
    """

    _class_priority = sp.ImmutableMatrix._class_priority + 1  # noqa: SLF001

    def __hash__(self) -> int:
        return hash(sp.ImmutableMatrix(*self.shape, list(self)))  # The two are equal.

    def __add__(self, other: object) -> Expr:
        return super().__add__(_as_matrix(other))

    def __radd__(self, other: object) -> Expr:
        return super().__radd__(_as_matrix(other))

    def __mul__(self, other: object) -> Expr:
        return super().__mul__(_as_matrix(other))

    def __rmul__(self, other: object) -> Expr:
        return super().__rmul__(_as_matrix(other))

    @property
    def _holds_functions(self) -> bool:
        return bool(self.is_square and 0 < self.rows <= _LARGEST and any(entry.has(Dependent) for entry in self))

    def det(self, *args: object, **options: object) -> Expr:
        return _minors(self)(*[tuple(range(self.rows))] * 2) if self._holds_functions else super().det(*args, **options)

    def _eval_determinant(self) -> Expr:
        return self.det()

    def cofactor_matrix(self, *args: object, **options: object) -> Expr:
        if not self._holds_functions:
            return super().cofactor_matrix(*args, **options)
        minor = _minors(self)
        without = [tuple(k for k in range(self.rows) if k != i) for i in range(self.rows)]
        return FormMatrix(*self.shape, lambda i, j: (-1) ** (i + j) * minor(without[i], without[j]))

    def inv(self, *args: object, **options: object) -> Expr:
        if not self._holds_functions:
            return super().inv(*args, **options)
        if _is_always_singular(self):
            raise NonInvertibleMatrixError("Matrix det == 0; not invertible.")
        return self.cofactor_matrix().T / self.det()

    def pow(self, exponent: Expr, method: str | None = None) -> Expr:
        if not (self._holds_functions and sp.sympify(exponent).is_Integer and 0 < abs(exponent) <= 16):
            return super().pow(exponent, method)
        return reduce(mul, [self if exponent > 0 else self.inv()] * abs(exponent))


def has_matrix_branch(node: object) -> bool:
    return isinstance(node, sp.Piecewise) and any(isinstance(value, sp.MatrixExpr) for value, _ in node.args)


def _holds_matrix_branch(node: Expr) -> bool:
    return any(map(has_matrix_branch, node.atoms(sp.Piecewise)))


def _as_matrix(operand: object) -> object:
    """A matrix does not commute, which is the quick test."""
    is_suspect = isinstance(operand, sp.Expr) and not (operand.is_commutative or operand.is_Matrix)
    return by_entry(operand) if is_suspect else operand


def by_entry(node: Expr) -> Expr:
    """Turn a Piecewise of matrices, which SymPy takes for a scalar, into a matrix of Piecewise."""
    if not _holds_matrix_branch(node):
        return node.doit().as_explicit() if isinstance(node, sp.MatrixExpr) else node
    if isinstance(node, sp.Piecewise):
        values, conditions = zip(*((by_entry(value), condition) for value, condition in node.args))
        shapes = {_shape(value) for value in values if _shape(value) or not value.is_zero}  # Zero fits any.
        if len(shapes) > 1:
            raise FormError(f"The branches of {node} have different shapes: {sorted(shapes)}.")
        (shape,) = shapes
        branches = [value if _shape(value) else sp.zeros(*shape) for value in values]
        return FormMatrix(*shape, [sp.Piecewise(*zip(entry, conditions)) for entry in zip(*branches)])
    if node.is_Add or node.is_Mul:
        parts = [by_entry(arg) for arg in node.args]
        if node.is_Mul or len(set(map(_shape, parts))) == 1:
            with suppress(sp.ShapeError):
                return reduce(add if node.is_Add else mul, parts)
    raise FormError(
        f"SymPy has taken a vector-valued Piecewise for a scalar in {node}. Make it a matrix first, as fc.named does."
    )


def _shape(value: Expr) -> tuple[int, ...]:
    return tuple(value.shape) if value.is_Matrix else ()


def _minors(matrix: FormMatrix) -> Callable[[tuple[int, ...], tuple[int, ...]], Expr]:
    """The determinant of some rows and columns, by Laplace's expansion along the first row."""

    @cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Expr:
        terms = [
            (-1) ** k * matrix[rows[0], column] * minor(rows[1:], columns[:k] + columns[k + 1 :])
            for k, column in enumerate(columns)
        ]
        return sp.Add(*terms) if rows else sp.S.One

    return minor


def _is_always_singular(matrix: FormMatrix) -> bool:
    """Whether the determinant is zero but for rounding, at arbitrary values of all that the matrix holds."""
    arbitrary = random.Random(0)
    symbols = sorted(matrix.atoms(sp.Symbol), key=sp.default_sort_key)
    for scale in (1, -100):
        sample = matrix.xreplace({symbol: sp.Float(scale * arbitrary.uniform(0.1, 0.9), 40) for symbol in symbols})
        if not all(entry.is_Number and entry.is_finite for entry in sample):
            return False
        if abs(sample.det()) > 1e-30 * sample.applyfunc(abs).per():
            return False
    return True
