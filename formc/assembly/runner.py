"""Calling a generated kernel on block after block of a domain."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Literal

import numpy as np
import sympy as sp

from formc.arrays import Array, keep_small_arrays
from formc.assembly.calls import ComplexAnswer
from formc.assembly.domains import Domain, Placement
from formc.assembly.inputs import bound
from formc.compiler.check import Checked, Group
from formc.compiler.driver import CompiledKernel
from formc.compiler.program import is_extreme
from formc.errors import FormError
from formc.language.data import Data
from formc.language.expressions import tensor
from formc.language.printing import quote

Reaction = Literal["raise", "ignore"]
# NumPy copies the operands of a broadcast to its buffers if their rows are shorter than those, as a block's are.
_BUFFER = 512


class NotFinite(FormError):
    """Solvers catch this one: for them it means that an iteration has gone astray."""


def run(kernel: CompiledKernel, domain: Domain, data: Data) -> Iterator[tuple[slice, list[Array]]]:
    """Yield each span of the domain's items with the kernel's results there, which are finite.

    Where doubles overflow, underflow or give NaN, the kernel's careful twin computes that span again. NumPy's
    warnings must be off.
    """
    keep_small_arrays()
    size = kernel.loaded.block_size
    if domain.reference is not None:  # The compiler planned for one point, and for no tables.
        sizes = [element.on(domain.setting.cells[0]).size for element in kernel.checked.elements]
        per_item = max(sizes) if domain.reference.ndim == 3 else 1
        size = max(size // max(len(domain.reference) // 4, per_item // 16, 1), 16)
    runner = _Runner(kernel, kernel.with_complex(data.complex_among(kernel.checked.parameters)), domain, data)
    for span, placement in domain.blocks(size):
        while True:
            try:
                results = runner(span, placement)
                break
            except ComplexAnswer as answer:
                runner = _Runner(kernel, runner.kernel.with_complex(frozenset(answer.args)), domain, data)
        yield span, results


class _Runner:
    """Runs `kernel`, which is the `original` or its complex twin."""

    def __init__(self, original: CompiledKernel, kernel: CompiledKernel, domain: Domain, data: Data) -> None:
        self.original, self.kernel, self.domain, self.data = original, kernel, domain, data
        self.plain = bound(kernel, domain, data)
        self.underflow: Reaction = "raise"

    @cached_property
    def careful(self) -> Callable[[slice, Placement], list[Array]]:
        return bound(self.kernel.careful, self.domain, self.data)

    def __call__(self, span: slice, placement: Placement) -> list[Array]:
        kernel, compute = self.kernel, partial(self.plain, span, placement)
        results = _within_range(compute, self.underflow, kernel.loaded.uses_scipy)
        if results is None and self.underflow == "raise" and _may_underflow(kernel, self.data):
            self.underflow = "ignore"
            results = _within_range(compute, self.underflow, kernel.loaded.uses_scipy)
        if results is None or not all(map(_is_finite, results)):
            results = as_blocks_of(kernel, kernel.careful, self.careful(span, placement), span)
            if not all(map(_is_finite, results)):
                raise not_finite(kernel.checked, kernel.group)
        if not kernel.checked.has_complex_numbers:
            return results
        results = as_blocks_of(self.original, kernel, results, span)
        return [
            own.astype(complex, copy=False) if any(kernel.complex_results) else own.real
            for own in map(np.asarray, results)
        ]


def _within_range(compute: Callable[[], list[Array]], underflow: Reaction, uses_scipy: bool) -> list[Array] | None:
    """The results, or None as soon as something leaves the range of doubles."""
    usual = np.setbufsize(_BUFFER)
    try:
        with np.errstate(over="raise", under=underflow):
            if not uses_scipy:
                return compute()
            from scipy import special  # It has flags of its own.

            with suppress(special.SpecialFunctionError), special.errstate(overflow="raise", underflow=underflow):
                return compute()
    except FloatingPointError:
        pass
    finally:
        np.setbufsize(usual)
    return None


def _may_underflow(kernel: CompiledKernel, data: Data) -> bool:
    """Whether an underflow is harmless, as in the tail of a Gaussian source, since nothing magnifies it."""
    used = [kernel.checked.parameters[details[0]] for kind, *details in kernel.loaded.inputs if kind == "parameter"]
    return kernel.tolerates_underflow and not any(is_extreme(abs(data.number(parameter))) for parameter in used)


def _is_finite(values: Array) -> bool:
    flat = np.ravel(values, "K")
    return math.isfinite(np.vdot(flat, flat).real) or bool(np.isfinite(flat).all())  # The first test is the quick one.


def not_finite(checked: Checked, *groups: Group) -> NotFinite:
    terms = [term.integrand for group in {g.measure.place: g for g in groups}.values() for term in group.terms]
    if checked.is_evaluation:
        return NotFinite(
            f"{quote(tensor(terms))} is not finite (NaN or infinity) at some of the points where its value is needed. "
            "Use sp.Piecewise to define it there."
        )
    return NotFinite(
        "The form gave values that are not finite (NaN or infinity). Look for a division by zero, an overflow, a "
        "Piecewise without a last branch (..., True), or a root, power or logarithm of a negative number, in: "
        f"{quote(sp.Tuple(*terms), 500)}."
    )


def as_blocks_of(kernel: CompiledKernel, twin: CompiledKernel, results: list[Array], span: slice) -> list[Array]:
    """A twin's results, arranged as the kernel's. The two need not find the same blocks equal, zero or diagonal."""
    if kernel.checked.is_evaluation or twin is kernel:
        return results
    by_target = {target: result for block, result in zip(twin.loaded.blocks, results) for target in block.targets}
    arranged = []
    for block in kernel.loaded.blocks:
        target = block.targets[0]
        sizes = [
            function.space.parts[part].element.on(kernel.group.setting.cells[side]).size
            for function, (part, _, side) in zip(kernel.checked.arguments, target)
        ]
        result = by_target.get(target, np.zeros((span.stop - span.start, *sizes)))
        if block.diagonal and result.ndim == 3:
            result = np.einsum("cii->ci", result).copy()
        elif not block.diagonal and result.ndim == len(sizes):
            result = result[:, :, None] * np.eye(sizes[0])
        arranged.append(result)
    return arranged
