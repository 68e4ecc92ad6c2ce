"""The one assembler: it runs a form's kernels, and adds their local tensors into a global one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from formc.arrays import Array, spans
from formc.assembly.domains import Domain, domain_of
from formc.assembly.runner import not_finite, run
from formc.assembly.scatter import add_at
from formc.assembly.seams import check_seam
from formc.assembly.sparsity import Coupling, Pattern, pattern_of
from formc.compiler.check import check
from formc.compiler.driver import CompiledForm
from formc.errors import FormError
from formc.language.data import Data, Definitions, Params
from formc.language.forms import Form, as_form
from formc.memos import Recent, memo


class Assembler:
    """A compiled form with its domains. It keeps structure only: every call computes all values afresh."""

    def __init__(self, compiled: CompiledForm, domains: list[Domain]) -> None:
        self.compiled, self.checked, self.domains = compiled, compiled.checked, domains
        self.spaces = [argument.space for argument in self.checked.arguments]
        self.kernels = compiled.kernels
        self.couplings = [
            Coupling(domain, block.targets, block.diagonal)
            for kernel, domain in zip(self.kernels, domains)
            for block in kernel.loaded.blocks
        ]

    @cached_property
    def pattern(self) -> Pattern:
        return pattern_of(self.spaces[0], self.spaces[1], self.couplings)

    def local_tensors(self, data: Data) -> Iterator[tuple[int, slice, Array]]:
        """Yield (the number of a coupling, a span of its items, their tensors in the global basis)."""
        first = 0
        for kernel, domain in zip(self.kernels, self.domains):
            check_seam(kernel, domain, data)
            for span, tensors in run(kernel, domain, data) if kernel.loaded.blocks else ():
                for number, tensor in enumerate(tensors, first):
                    yield number, span, self._signed(tensor, self.couplings[number], span)
            first += len(kernel.loaded.blocks)

    def _signed(self, tensor: Array, coupling: Coupling, span: slice) -> Array:
        for axis, (space, (part, _, side)) in enumerate(zip(self.spaces, coupling.targets[0])):
            if (signs := space.parts[part].dofmap.signs) is not None:
                signs = coupling.domain.select(signs, side, span)
                tensor = tensor * (signs if tensor.ndim == 2 else np.expand_dims(signs, 2 - axis))
        return tensor

    def dofs(self, coupling: Coupling, axis: int, span: slice) -> Array:
        """The test (axis 0) or trial dofs of a span of items, within one component of their part."""
        part, _, side = coupling.targets[0][axis]
        return coupling.domain.select(self.spaces[axis].parts[part].dofmap.dofs, side, span)

    def number(self, data: Data) -> float:
        with np.errstate(all="ignore"):
            total = float(np.sum([tensor.sum() for _, _, tensor in self.local_tensors(data)]))
        if not math.isfinite(total):
            raise not_finite(self.checked, *self.checked.groups)
        return total

    def vector(self, data: Data, diagonal: bool = False) -> Array:
        """A linear form's vector, or the `diagonal` of a bilinear form's matrix."""
        parts = [np.zeros((part.copies, part.dofmap.size)) for part in self.spaces[0].parts]
        with np.errstate(all="ignore"):
            for number, span, tensor in self.local_tensors(data):
                coupling = self.couplings[number]
                rows = self.dofs(coupling, 0, span)
                if diagonal:
                    columns = self.dofs(coupling, 1, span)
                    same = rows == columns if coupling.diagonal else rows[:, :, None] == columns[:, None]
                    tensor = (tensor * same).reshape(*rows.shape, -1).sum(axis=2)
                for slots in coupling.targets:
                    if slots[0][:2] == slots[-1][:2]:
                        add_at(parts[slots[0][0]][slots[0][1]], rows, tensor)
        return parts[0].T.ravel() if len(parts) == 1 else np.concatenate([part.T.ravel() for part in parts])

    def matrix(self, data: Data, out: sparse.csr_array | None = None) -> sparse.csr_array:
        pattern = self.pattern
        if out is None:  # The indices are copied, so that what the caller does to them stays there.
            arrays = np.zeros(len(pattern.indices)), pattern.indices.copy(), pattern.indptr.copy()
            out = sparse.csr_array(arrays, shape=pattern.shape)
            out.has_canonical_format = True
        else:
            _check_pattern(out, pattern)
            out.data.fill(0)
        values, scatters = out.data, pattern.scatters
        sums = [np.zeros(len(scatter.positions[0])) if scatter.positions else values for scatter in scatters]
        with np.errstate(all="ignore"):
            for number, span, tensor in self.local_tensors(data):
                add_at(sums[number], scatters[number].slots[span], tensor)
            for scatter, block in zip(scatters, sums):
                for positions in scatter.positions:
                    add_at(values, positions, block)
        return out


def _check_pattern(out: Any, pattern: Pattern) -> None:
    if not (
        sparse.issparse(out)
        and (out.format, out.shape, out.dtype) == ("csr", pattern.shape, float)
        and out.data.flags.writeable
        and len(out.data) == len(pattern.indices)
        and np.array_equal(out.indptr, pattern.indptr)
        and all(np.array_equal(out.indices[span], pattern.indices[span]) for span in spans(0, len(out.data), 1 << 18))
    ):
        raise FormError("`out` must be a matrix that assemble returned for this form, with its pattern unchanged.")


def assembler_of(form: Form, data: Data) -> Assembler:
    """The form's assembler, which lasts as long as its open data and regions stay the same."""
    compiled = _compiled(form).get(data.definitions, lambda: CompiledForm(check(form, data.definitions)))
    checked = compiled.checked
    key = compiled, checked.mesh.cell_tags.version, checked.mesh.facet_tags.version

    def build() -> Assembler:
        return Assembler(compiled, [domain_of(checked.mesh, g.measure, checked.gluings) for g in checked.groups])

    # A callable may answer differently next time.
    return build() if checked.has_callable_region else _assemblers(form).get(key, build)


@memo
def _compiled(form: Form) -> Recent[Definitions, CompiledForm]:
    return Recent()


@memo
def _assemblers(form: Form) -> Recent[tuple[CompiledForm, int, int], Assembler]:
    return Recent()


def assemble(form: Form, params: Params = None, out: Any = None) -> Any:
    """A functional's value, a linear form's vector, or a bilinear form's `scipy.sparse.csr_array`.

    `A[i, j]` is the form at trial function j and test function i. `params` gives parameters and `t`
    their numbers, and open data an expression, a Field or a vectorized callable. `out` takes an earlier
    result, to be overwritten.

    >>> k = sp.Symbol("k")
    >>> round(float(fc.assemble(k * u * v * dx, {k: 3}).sum()), 12)
    3.0
    """
    data = Data.of(params)
    assembler = assembler_of(as_form(form), data)
    if backend := assembler.checked.mesh._backend:
        return backend.assemble(assembler, data, out)
    if len(assembler.spaces) == 2:
        return assembler.matrix(data, out)
    if not assembler.spaces:
        if out is not None:
            raise FormError("A functional gives a number, so it takes no `out`.")
        return assembler.number(data)
    if out is None:
        return assembler.vector(data)
    if not isinstance(out, np.ndarray) or (out.shape, out.dtype) != ((assembler.spaces[0].num_dofs,), float):
        raise FormError(f"`out` must be an array of {assembler.spaces[0].num_dofs} floats.")
    out[:] = assembler.vector(data)
    return out
