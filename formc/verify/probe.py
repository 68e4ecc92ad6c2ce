"""Deciding whether an expression vanishes on a site, by sampling it with SymPy's own `lambdify`."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping
from functools import cache, reduce
from operator import mul

import numpy as np
import sympy as sp

from formc.arrays import Array
from formc.errors import FormError
from formc.language.functions import Component
from formc.language.geometry import OF_SURFACES, Geometric
from formc.language.leaves import AXES, COORDINATES, TIME, Expr, axis_of, is_symbol, name_of
from formc.language.naming import Named
from formc.language.printing import quote
from formc.language.sides import KINKS, Limit
from formc.language.slots import OpenData
from formc.language.walks import nodes
from formc.mesh.mesh import Mesh
from formc.numerics.evaluation import Evaluation
from formc.numerics.wide import Wide
from formc.verify.samples import SAMPLES, sample_points

_TOLERANCE = 1e-8
_SIZES = {"diameter": 0.137, "volume": 0.113, "area": 0.151}  # Arbitrary, but none may pass for another.


@cache
def _numeric(function: type[sp.Function], count: int) -> Callable[..., Array]:
    arguments = sp.symbols(f"a:{count}")
    numeric: Callable[..., Array] = sp.lambdify(arguments, function(*arguments), ["scipy", "numpy"])
    return numeric


class Probe:
    """Values at the sample points of a site. `meaning` gives the expression for an unknown or for open data.

    A quantity without a meaning, and a parameter without a value, take arbitrary values. Across an interior facet,
    a surface is taken to go on smoothly.
    """

    def __init__(
        self,
        mesh: Mesh,
        members: Array,
        on_facets: bool,
        numbers: Mapping[str, complex | Array],
        meaning: Callable[[Expr], Expr | None],
        seed: int = 0,
    ) -> None:
        self.samples = sample_points(mesh, members, on_facets)
        self.numbers, self.meaning, self.rng = numbers, meaning, np.random.default_rng(seed)
        self.reach = 1e-9 * np.ptp(mesh.points, axis=0).max()
        # What is zero all along a boundary must be judged by its size elsewhere.
        self.inside = Probe(mesh, np.arange(mesh.num_cells), False, numbers, meaning) if on_facets else None
        self._functions: dict[object, Expr] = {}
        self._known: dict[Expr, tuple[Array | complex, float]] = {}

    def values(self, expression: Expr) -> Array:
        return np.broadcast_to(np.asarray(self.measure(expression)[0]) + 0.0, SAMPLES)

    def vanishes(self, expression: Expr, share: Array | float = 0.0, floor: float = 0.0) -> bool:
        """But for rounding, and a further `share` of the size of its terms. That size is at least `floor`."""
        value, size = self.measure(expression)
        if not np.isfinite(value).all():
            raise FormError(f"{quote(expression)} is not finite at the exact solution. Choose another solution.")
        return bool(np.all(np.abs(value) <= (_TOLERANCE + share) * max(size, floor)))

    def measure(self, node: Expr) -> tuple[Array | complex, float]:
        """The values, and the size of the terms that they are a sum of."""
        if node not in self._known:
            with np.errstate(all="ignore"):
                self._known[node] = self._measure(node)
        return self._known[node]

    def _measure(self, node: Expr) -> tuple[Array | complex, float]:
        if node.is_Add or node.is_Mul:
            values, sizes = zip(*map(self.measure, node.args))
            is_real = not any(map(np.iscomplexobj, values))
            if node.is_Mul and is_real and not all(1e-100 < size < 1e100 for size in sizes):
                return self._in_wide_numbers(node)
            combine = np.sum if node.is_Add else np.prod
            return combine(np.broadcast_arrays(*values), axis=0), float(combine(sizes))
        if isinstance(node, Limit) and (axis := axis_of(node.args[0])) is not None:
            value, size = self.measure(node.args[0])
            step = self.reach * self.samples.normals[:, axis]  # Out of the plus cell.
            return (value + step if node.side == "-" else value - step), size
        if isinstance(node, Named) or (isinstance(node, Limit) and isinstance(node.args[0], KINKS)):
            return self.measure(node.args[0])
        if isinstance(node, Component | OpenData | sp.Derivative | sp.Subs | Limit):
            if (meant := self.meaning(node)) is None and isinstance(node, Component) and node.mesh.geometry.is_embedded:
                meant = node.applied_now(self._some_function(node))  # Its derivatives are not independent.
            if meant is None or meant == node:
                return self.rng.uniform(0.1, 0.4, SAMPLES), 0.4
            return self.measure(meant)[0], max(probe.measure(meant)[1] for probe in filter(None, [self, self.inside]))
        if isinstance(node, sp.Piecewise):
            branches = [self.measure(value) for value, _ in node.args]
            taken = [np.broadcast_to(self.measure(condition)[0], SAMPLES).astype(bool) for _, condition in node.args]
            counted = [size for (_, size), mask in zip(branches, taken) if mask.any() and np.isfinite(size)]
            value = np.select(taken, [value for value, _ in branches], np.nan)
            return value, max(0.0, *counted, float(abs(value).max()))
        if isinstance(node, Geometric) and node.quantity == "normal":
            return self.samples.normals[:, node.index] * (-1 if node.side == "-" else 1), 1.0
        if isinstance(node, Geometric) and node.quantity in OF_SURFACES:
            table = self.samples.projectors if node.quantity == "projector" else self.samples.cell_normals
            table = table[..., 1 + AXES.index(node.by) if node.by else 0]
            entries = table[:, node.index] if table.ndim == 2 else table[:, node.index // 3, node.index % 3]
            return entries, float(abs(table).max())
        value = self._plain(node)
        return value, float(np.nanmax(np.abs(np.append(value, 0.0))))

    def _some_function(self, leaf: Component) -> Expr:
        key, size = (leaf.identity, leaf.side), 1e9 * self.reach
        if key not in self._functions:
            rates = self.rng.uniform(-3, 3, (2, 4)) / [size, size, size, 1]
            variables = [*COORDINATES[: leaf.mesh.geometry.dim], 0, 0][:3] + [sp.Symbol(TIME)]
            waves = (sp.sin(1 + sum(float(r) * v for r, v in zip(row, variables))) for row in rates)
            self._functions[key] = (5 + sum(waves)) / 20
        return self._functions[key]

    def _in_wide_numbers(self, product: Expr) -> tuple[Array | complex, float]:
        """A product whose factors may be beyond the range of doubles, as in a boundary layer."""
        opaque = (sp.Symbol, Geometric, OpenData, sp.Derivative, sp.Subs, Limit)
        leaves = [node for node in nodes(product, stop_at=opaque) if isinstance(node, opaque)]
        evaluation = Evaluation({leaf: np.asarray(self.measure(leaf)[0], dtype=float) for leaf in leaves})
        sizes = []
        for factor in product.args:  # A modest factor has the size of its terms, which may cancel.
            size = self.measure(factor)[1]
            sizes.append(Wide.of(size) if 1e-100 < size < 1e100 else abs(Wide.of(evaluation.numbers(factor))))
        return evaluation(product), float(np.nanmax(np.append(reduce(mul, sizes).narrowed(), 0.0)))

    def _plain(self, node: Expr) -> Array | complex:
        if isinstance(node, Geometric):
            return _SIZES[node.quantity] + 0.03 * (node.side == "-")
        if is_symbol(node):
            if (axis := axis_of(node)) is not None:
                return self.samples.points[:, axis]
            # By a hash, so that all probes agree on it, and no two parameters cancel by chance.
            arbitrary = 0.3 + 0.7 * zlib.crc32(name_of(node).encode(errors="replace")) / 2**32
            return np.linspace(0.05, 0.45, SAMPLES) if node.name == TIME else self.numbers.get(name_of(node), arbitrary)
        if not node.args:
            return bool(node) if node in (sp.true, sp.false) else 1j if node is sp.I else complex(node).real
        arguments = [np.broadcast_to(self.measure(arg)[0], SAMPLES) for arg in node.args]
        return _numeric(node.func, len(arguments))(*arguments)
