"""The ways to turn coefficients and tables into a local tensor, and the choice between them by cost."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from math import prod
from typing import ClassVar, NamedTuple

import numpy as np

from formc.compiler.program import Binds, Node, Number, Value, Varies, fields
from formc.compiler.tables import Basis, Points, Tables

# Writing a number to memory and reading it back takes as long as this many flops of a matrix product.
_PASS = 24
# With AVX-512, OpenBLAS does not copy the operands of a product of up to so many flops. Elsewhere, cutting a
# product into such pieces does no harm as long as each has enough cells.
_SMALL_PRODUCT, _FEWEST_CELLS = 2_000_000, 128


class Entry(NamedTuple):
    """The integral of `scale * coefficient` times the product of the `bases`."""

    coefficient: Node
    scale: Number
    points: Points
    bases: tuple[Basis, ...]


@dataclass
class Contraction:
    strategy: ClassVar[str]
    coefficients: list[Node]
    tables: list[Node]
    flops: int
    size: int  # Numbers per cell that it keeps alive.

    def step(self, cells: int) -> int | None:
        """How many of a block's cells to contract at a time, if not all."""
        return None


@dataclass
class ReferenceTensor(Contraction):
    """G.T @ R. Coefficient k fills `heights[k]` rows of G, and `tables[k]` the same rows of R."""

    strategy = "reference tensor"
    heights: list[int]
    entries: list[list[Entry]]  # For each coefficient, the products of bases that it multiplies.

    def step(self, cells: int) -> int | None:
        step = _SMALL_PRODUCT // self.flops // 8 * 8
        return step if _FEWEST_CELLS <= step <= cells / 2 and sum(self.heights) > 1 else None


@dataclass
class Sandwich(Contraction):
    """B.T @ D @ B at the points. Coefficient k goes to D at `places[k]`. `tables` are B for test and trial."""

    strategy = "B.T D B"
    places: list[tuple[int, int]]
    shape: tuple[int, int, int]  # Of D: points, trial tables, test tables.
    entries: list[Entry]


@dataclass
class SumFactorisation(Contraction):
    """On tensor-product cells, one axis at a time. The first axis comes last, and takes most of the work.

    So the terms that share their table along it are added up before, by the product along the second axis. `groups`
    has the length of each such run of coefficients. `tables` are: where each entry comes out; the groups' tables for
    the first axis, side by side; for each group, its terms' tables for the second axis, side by side; and in 3D, each
    term's table for the third. All have the axes [result, point].
    """

    strategy = "sum factorisation"
    dim: int
    groups: list[int]
    shape: tuple[int, int]  # The points and the results along one axis.


def contractions(entries: list[Entry], diagonal: bool, tables: Tables) -> list[Contraction]:
    by_points: dict[Points | None, list[Entry]] = defaultdict(list)
    for entry in entries:
        by_points[entry.points if entry.coefficient.varies == Varies.BY_POINT else None].append(entry)
    chosen: list[Contraction] = []
    rest = by_points.pop(None, [])
    for group in by_points.values():
        rank = len(group[0].bases)
        other: Contraction | None = None
        if rank == 1:
            other = _sum_factorisation(group, tables)
        elif rank == 2 and not diagonal and group[0].points.on != "given":
            options = [
                _reference_tensor(group, diagonal, tables),
                _sandwich(group, tables),
                _sum_factorisation(group, tables),
            ]
            other = min(filter(None, options), key=lambda option: option.flops + _PASS * option.size)
            other = None if other is options[0] else other
        chosen += [other] if other else []
        rest += [] if other else group
    return [_reference_tensor(rest, diagonal, tables), *chosen] if rest else chosen


def is_diagonal(entries: list[Entry], tables: Tables) -> bool:
    """Whether a matrix block couples each dof with itself alone, whatever the coefficients are."""
    for coefficient, _, points, bases in entries:
        if len(bases) < 2 or points.on != "cell" or bases[0].element != bases[1].element or bases[0].element.size == 1:
            return False
        test, trial = (tables.values(basis, points) for basis in bases)
        if coefficient.varies == Varies.BY_POINT:
            test, trial = abs(test), abs(trial)
        product = abs((test.T * tables.rule(points).weights) @ trial)
        if (product - np.diag(np.diag(product))).max() > 1e-13 * product.max():
            return False
    return True


def _reference_tensor(entries: list[Entry], diagonal: bool, tables: Tables) -> ReferenceTensor:
    program = tables.program
    rows: dict[Node, list[Value]] = defaultdict(list)  # Entries with one coefficient share their rows.
    own: dict[Node, list[Entry]] = defaultdict(list)
    heights = {}
    for entry in entries:
        coefficient, scale, points, bases = entry
        own[coefficient].append(entry)
        factors = [tables.table(basis, points) for basis in bases]
        if diagonal:
            factors = [program.operation("{0} * {1}", factors, Binds.PRODUCT)]
        pointwise = coefficient.varies == Varies.BY_POINT
        operands = fields(len(factors) + 1)
        table = program.operation(
            f"{'pointwise' if pointwise else 'integrated'}({operands})", [tables.weights(points), *factors]
        )
        rows[coefficient].append(Value(scale, table))
        heights[coefficient] = tables.count(points) if pointwise else 1
    sums = {coefficient: program.total(terms) for coefficient, terms in rows.items()}
    sums = {coefficient: value for coefficient, value in sums.items() if value.scale != 0} or sums
    height = sum(heights[coefficient] for coefficient in sums)
    width = prod(basis.element.size for basis in entries[0].bases[: 1 if diagonal else 2])
    parts = [program.node(value) for value in sums.values()]
    listed = [own[coefficient] for coefficient in sums]
    return ReferenceTensor(list(sums), parts, 2 * height * width, height + width, [heights[c] for c in sums], listed)


def _sandwich(entries: list[Entry], tables: Tables) -> Sandwich:
    program, points = tables.program, entries[0].points
    tests, trials = (list(dict.fromkeys(entry.bases[k] for entry in entries)) for k in (0, 1))

    def stacked(bases: list[Basis]) -> Node:
        operands = fields(len(bases))
        return program.operation(f"np.stack([{operands}], axis=1)", [tables.table(basis, points) for basis in bases])

    weighted = program.operation("{0}[:, None, None] * {1}", [tables.weights(points), stacked(trials)], Binds.PRODUCT)
    coefficients = [program.node(Value(entry.scale, entry.coefficient)) for entry in entries]
    places = [(trials.index(entry.bases[1]), tests.index(entry.bases[0])) for entry in entries]
    shape = (tables.count(points), len(trials), len(tests))
    rows, columns = tests[0].element.size, trials[0].element.size
    fluxes = shape[0] * len(tests) * columns
    flops, size = 2 * fluxes * (rows + len(trials)), prod(shape) + fluxes + 2 * rows * columns
    return Sandwich(coefficients, [stacked(tests), weighted], flops, size, places, shape, entries)


def _sum_factorisation(entries: list[Entry], tables: Tables) -> SumFactorisation | None:
    program, points = tables.program, entries[0].points
    factors = [[tables.factors(basis, points) for basis in entry.bases] for entry in entries]
    line = tables.rule(points).line
    dim = entries[0].bases[0].element.cell.dim
    if line is None or dim == 1 or any(factor is None for listed in factors for factor in listed):
        return None
    weights = tables.constant(f"LINE_WEIGHTS_{len(line.weights)}", line.weights, f"The {points.quadrature} in 1D.")
    operands = fields(len(entries[0].bases) + 1)
    groups: dict[Node, list[tuple[Entry, list[Node]]]] = defaultdict(list)
    for entry, listed in zip(entries, factors):
        by_axis = zip(*(factor[0] for factor in listed if factor))
        first, *others = (program.operation(f"pointwise({operands}).T", [weights, *axis]) for axis in by_axis)
        groups[first].append((entry, others))
    terms = [term for group in groups.values() for term in group]
    coefficients = [program.node(Value(entry.scale, entry.coefficient)) for entry, _ in terms]
    orders = [factor[1] for factor in factors[0] if factor]
    place = program.operation(f"places({dim}, {fields(len(orders))})", orders)

    def side_by_side(tables: list[Node]) -> Node:
        return program.operation(f"np.hstack([{fields(len(tables))}])", tables) if tables[1:] else tables[0]

    seconds = [side_by_side([others[0] for _, others in group]) for group in groups.values()]
    thirds = [table for _, others in terms for table in others[1:]]

    n, q = prod(basis.element.degree + 1 for basis in entries[0].bases), len(line.weights)
    inner = len(terms) * sum(n**k * q ** (dim - k) for k in range(1, dim))
    flops, size = 2 * q * (inner + len(groups) * n**dim), inner + 3 * n**dim
    nodes, lengths = [place, side_by_side(list(groups)), *seconds, *thirds], list(map(len, groups.values()))
    return SumFactorisation(coefficients, nodes, flops, size, dim, lengths, (q, n))
