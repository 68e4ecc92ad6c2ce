"""Stage 4. Reference integrands in; for each kernel, a program for the coefficients and a way to contract
them with the basis functions out.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from math import prod

import sympy as sp

from formc.compiler.batches import Batch
from formc.compiler.check import Checked
from formc.compiler.contractions import Contraction, Entry, contractions, is_diagonal
from formc.compiler.factorise import collect
from formc.compiler.frame import Frame
from formc.compiler.lowering import Lowering
from formc.compiler.program import ONE, Node, Program, Varies, ancestry
from formc.compiler.projection import Projection
from formc.compiler.pullback import ReferenceProducts
from formc.compiler.reference import Reference, Slot
from formc.compiler.tables import Basis, Points, Tables
from formc.elements.cells import Setting
from formc.language.leaves import Expr
from formc.mesh.geometry import Geometry, is_affine

# A block of cells keeps few enough numbers alive to stay in the processor's cache, but gives each operation
# enough of them that Python's own cost does not show. Its tensors must still be in the cache when they are added up.
_NUMBERS_PER_BLOCK, _NUMBERS_PER_OPERATION, _MOST_CELLS = 3 << 18, 8000, 10_000
_ENTRIES_PER_BLOCK, _ENTRIES_PER_OPERATION = 1 << 18, 2000
_ENTRIES_PER_KEPT = 4  # With more entries for each number of the Jacobian, keeping that saves too little.


@dataclass
class Block:
    """A local tensor. `targets` lists the (test slot, trial slot) pairs that it is the tensor of."""

    targets: list[tuple[Slot, ...]]
    names: list[tuple[str, ...]]
    shape: tuple[int, ...]
    diagonal: bool
    contractions: list[Contraction]


@dataclass
class Kernel:
    kind: str
    points: list[Points]  # Of each term.
    blocks: list[Block] = field(default_factory=list)
    values: list[Node] = field(default_factory=list)  # The results of a kernel that only evaluates.
    jacobian: list[Node] = field(default_factory=list)  # If any, all that it needs of its cells, and worth keeping.

    @property
    def contractions(self) -> list[Contraction]:
        return [contraction for block in self.blocks for contraction in block.contractions]

    @property
    def roots(self) -> list[Node]:
        return self.values + [node for contraction in self.contractions for node in contraction.coefficients]

    @property
    def flops(self) -> int:
        """Floating-point operations per cell or facet."""
        return sum(node.flops for node in ancestry(self.roots) if node.varies) + sum(c.flops for c in self.contractions)

    @property
    def entries(self) -> int:
        """Of the local tensors of one cell or facet."""
        return sum(prod(block.shape) for block in self.blocks)

    @cached_property
    def block_size(self) -> int:
        computed = [node.size for node in ancestry(self.roots) if node.flops]
        fitting = _NUMBERS_PER_BLOCK // max(sum(computed) + sum(c.size for c in self.contractions), 1)
        worthwhile = _NUMBERS_PER_OPERATION * len(computed) // max(sum(computed), 1)
        size = min(max(fitting, worthwhile), 4 * fitting, _MOST_CELLS)
        # The fewer the operations, the less it costs to cut the block down for the sake of its tensors.
        allowed = max(_ENTRIES_PER_BLOCK, _ENTRIES_PER_OPERATION * len(computed))
        return max(min(size, allowed // max(self.entries, 1)), 8)


def plan(checked: Checked, groups: list[dict[Batch, ReferenceProducts]], names: dict[Expr, str]) -> list[Kernel]:
    tables = Tables(Program(), checked)
    kernels = []
    for group, batches in zip(checked.groups, groups):
        entries: dict[tuple[tuple[Slot, str], ...], list[Entry]] = defaultdict(list)
        for points in dict.fromkeys(batch.points for batch in batches):
            products = collect(item for batch in batches if batch.points == points for item in batches[batch].items())
            lower = Lowering(checked, tables, points, group.setting, names, products.values())
            for pair, coefficient in sorted(products.items(), key=lambda item: [r.key for r in item[0] if r]):
                references = [reference for reference in pair if reference is not None]
                bases = tuple(map(_basis, references))
                owners = tuple((r.slot, r.owner) for r in references)
                for entry in _entries(coefficient, points, bases, lower):
                    entries[owners].append(entry)
        where = {term: batch.points for batch in batches for term in batch.terms}
        kernel = Kernel(group.measure.kind, [where[term] for term in group.terms], _blocks(entries, tables))
        kernel.jacobian = _jacobian_to_keep(kernel, checked.mesh.geometry, group.setting, tables)
        kernels.append(kernel)
    return kernels


def plan_values(checked: Checked, values: list[Expr], names: dict[Expr, str]) -> Kernel:
    tables, points = Tables(Program(), checked), Points("given")
    lower = Lowering(checked, tables, points, checked.groups[0].setting, names, values)
    return Kernel(checked.groups[0].measure.kind, [points], values=[tables.program.node(lower(v)) for v in values])


def _jacobian_to_keep(kernel: Kernel, geometry: Geometry, setting: Setting, tables: Tables) -> list[Node]:
    """With small tensors, finding K and det J is a large part of the work. It depends on the mesh alone."""
    cell = setting.cells[0]
    if kernel.kind != "dx" or geometry.is_embedded or cell.dim == 1 or not is_affine(geometry.element.on(cell)):
        return []
    frame = Frame(tables, kernel.points[0], setting, 0, cell.dim)
    jacobian = frame.inverse_jacobian()
    needed = set(ancestry(kernel.roots, given=jacobian))
    is_small = kernel.entries <= _ENTRIES_PER_KEPT * len(jacobian)
    return jacobian if is_small and frame.nodes not in needed and needed & set(jacobian[:-1]) else []


def _basis(reference: Reference) -> Basis:
    return Basis(reference.element, reference.derivative, reference.component, reference.slot[2])


def _entries(coefficient: Expr, points: Points, bases: tuple[Basis, ...], lower: Lowering) -> Iterator[Entry]:
    """The part of a coefficient that is constant on the cell, whose integral is known beforehand, and the rest."""
    tables = lower.tables
    parts = collect((lower(term).varies == Varies.BY_POINT, term) for term in sp.Add.make_args(coefficient))
    for varies, part in parts.items():
        projection = Projection.worthwhile(tables, points, bases) if varies else None
        value, where = (projection(part, lower), projection.points) if projection else (lower(part), points)
        if value.scale != 0:
            yield Entry(value.node or tables.program.node(ONE), value.scale, where, bases)


def _blocks(entries: dict[tuple[tuple[Slot, str], ...], list[Entry]], tables: Tables) -> list[Block]:
    """One block for each distinct list of entries: the components of a vector Laplacian share theirs."""
    blocks: dict[tuple[object, ...], Block] = {}
    for owners, listed in sorted(entries.items()):
        key = (tuple((slot[0], slot[2]) for slot, _ in owners), *listed)
        if key not in blocks:
            diagonal = is_diagonal(listed, tables)
            shape = tuple(basis.element.size for basis in listed[0].bases)[: 1 if diagonal else 2]
            blocks[key] = Block([], [], shape, diagonal, contractions(listed, diagonal, tables))
        blocks[key].targets.append(tuple(slot for slot, _ in owners))
        blocks[key].names.append(tuple(name for _, name in owners))
    return list(blocks.values())
