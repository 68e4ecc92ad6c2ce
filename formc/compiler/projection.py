"""Fewer points for a coefficient whose basis functions are of low degree.

Where it multiplies a constant or a linear function, only its projection on such functions counts. That is known from
one point, or from one for each vertex. Factors that are constant on the cell are multiplied in afterwards.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy as sp

from formc.arrays import Array
from formc.compiler.degrees import Quadrature
from formc.compiler.factorise import collect
from formc.compiler.lowering import Lowering, is_split_off
from formc.compiler.program import Binds, Value, Varies
from formc.compiler.tables import Basis, Points, Tables
from formc.language.leaves import Expr


class Projection:
    """From the rule at `source` to the smallest one that holds the polynomials of a `degree`, which is 0 or 1."""

    def __init__(self, tables: Tables, source: Points, degree: int) -> None:
        self.tables, self.degree = tables, degree
        self.points = replace(source, quadrature=Quadrature(2 * degree))
        fine, coarse = tables.rule(source), tables.rule(self.points)
        lagrange = self._monomials(fine.points) @ np.linalg.inv(self._monomials(coarse.points))
        self.matrix = lagrange.T * fine.weights / coarse.weights[:, None]

    def _monomials(self, points: Array) -> Array:
        ones = np.ones((len(points), 1))
        return np.hstack([ones, points]) if self.degree else ones

    @staticmethod
    def worthwhile(tables: Tables, points: Points, bases: tuple[Basis, ...]) -> Projection | None:
        if points.on != "cell" or not (points.shape and points.shape.is_simplex):
            return None
        if any(basis.element.is_macro or basis.element.family == "Quadrature" for basis in bases):
            return None
        degree = sum(basis.element.derivative_degree(basis.derivative) for basis in bases)
        if degree > 1 or tables.count(points) < 2 * (1 + degree * points.shape.dim):
            return None
        projection = Projection(tables, points, degree)
        keeps_constants = np.allclose(projection.matrix.sum(axis=1), 1, rtol=1e-12, atol=0)  # An odd rule may not.
        return projection if keeps_constants else None

    def __call__(self, coefficient: Expr, lower: Lowering) -> Value:
        program, parts = self.tables.program, collect(_separated(coefficient, lower))
        return program.total(
            program.product(lower(steady), self._of(lower(varying))) for varying, steady in parts.items()
        )

    def _of(self, value: Value) -> Value:
        if value.node is None or value.varies < Varies.BY_POINT:
            return value
        count, size = self.matrix.shape
        if self.degree:
            comment = f"From {size} points to the projection on linear functions, at {count} points."
            table = self.tables.constant(f"LINEAR_OF_{size}", self.matrix, comment)
        else:
            table = self.tables.constant(f"MEAN_OF_{size}", self.matrix[0], f"From {size} points to the mean.")
        varies = Varies.BY_POINT if self.degree else Varies.BY_CELL
        node = self.tables.program.operation(
            "{0} @ {1}", [table, value.node], Binds.SUM, varies=varies, size=count, flops=2 * size
        )
        return Value(value.scale, node)


def _separated(expression: Expr, lower: Lowering) -> Iterator[tuple[Expr, Expr]]:
    """The terms of a sum that all vary by point, each as a product: (what varies, what is constant on the cell)."""
    for term in sp.Add.make_args(expression):
        varying, steady = _split(term, lower)
        inner = [_split(own, lower) for own in varying.args] if varying.is_Add else []
        if inner and all(own != 1 and not factor.is_Number for own, factor in inner):
            yield from ((own, steady * factor) for own, factor in _separated(varying, lower))
        else:
            yield varying, steady


def _split(term: Expr, lower: Lowering) -> tuple[Expr, Expr]:
    factors = sp.Mul.make_args(term)
    if any(map(is_split_off, factors)):  # The lowering must see them together.
        return term, sp.S.One
    varying = [factor for factor in factors if lower(factor).varies == Varies.BY_POINT]
    return sp.Mul(*varying), sp.Mul(*(factor for factor in factors if factor not in varying))
