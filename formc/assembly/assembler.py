"""The one assembler: it runs a form's kernels, and adds their local tensors into a global one."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import count

import numpy as np
from scipy import sparse

from formc.algebra.matrix import Matrix
from formc.algebra.sharing import AssembledMatrix, AssembledVector, sharing_of
from formc.arrays import Array, spans
from formc.assembly.domains import Domain, domains_of
from formc.assembly.runner import not_finite, run
from formc.assembly.scatter import add_at
from formc.assembly.seams import check_seam
from formc.assembly.sparsity import Coupling, Pattern, pattern_of
from formc.compiler.check import check
from formc.compiler.driver import CompiledForm, CompiledKernel
from formc.errors import FormError
from formc.language.data import Data, Definitions, Params
from formc.language.forms import Form, as_form
from formc.memos import Recent, memo

_serials = count()
Task = tuple[CompiledKernel, Domain]


class Assembler:
    """A compiled form with its domains. It keeps structure only: every call computes all values afresh."""

    def __init__(self, compiled: CompiledForm, tasks: list[Task]) -> None:
        self.compiled, self.checked, self.tasks = compiled, compiled.checked, tasks
        self.spaces = [argument.space for argument in self.checked.arguments]
        self.serial = next(_serials)
        self.couplings = [
            Coupling(domain, block.targets, block.diagonal)
            for kernel, domain in tasks
            for block in kernel.loaded.blocks
        ]

    @cached_property
    def pattern(self) -> Pattern:
        return pattern_of(self.spaces[0], self.spaces[1], self.couplings)

    def local_tensors(self, data: Data) -> Iterator[tuple[int, slice, Array]]:
        """Yield (the number of a coupling, a span of its items, their tensors in the global basis)."""
        first = 0
        for kernel, domain in self.tasks:
            check_seam(kernel, domain, data)
            for span, tensors in run(kernel, domain, data) if kernel.loaded.blocks else ():
                for number, tensor in enumerate(tensors, first):
                    yield number, span, self._signed(tensor, self.couplings[number], span)
            first += len(kernel.loaded.blocks)

    def _signed(self, tensor: Array, coupling: Coupling, span: slice) -> Array:
        for axis, (space, (part, _, side)) in enumerate(zip(self.spaces, coupling.targets[0])):
            if tables := space.parts[part].dofmap.signs:
                signs = coupling.domain.select(tables, side, span)
                tensor = tensor * (signs if tensor.ndim == 2 else np.expand_dims(signs, 2 - axis))
        return tensor

    def dofs(self, coupling: Coupling, axis: int, span: slice) -> Array:
        """The test (axis 0) or trial dofs of a span of items, within one component of their part."""
        part, _, side = coupling.targets[0][axis]
        return coupling.domain.select(self.spaces[axis].parts[part].dofmap.dofs, side, span)

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Fields have their owners' values, an error is raised on all ranks, and NumPy does not warn."""
        ranks = self.checked.mesh.ranks
        for function in self.checked.fields if ranks.is_distributed else ():
            function.values[:] = sharing_of(function.space).agreed(function.values)
        with ranks.together(), np.errstate(all="ignore"):
            yield

    def number(self, data: Data) -> float:
        ranks = self.checked.mesh.ranks
        own = self
        if ranks.owned is not None:
            own = Assembler(self.compiled, [(kernel, domain.within(ranks.owned)) for kernel, domain in self.tasks])
        with self._running():
            own_total = float(np.sum([tensor.sum() for _, _, tensor in own.local_tensors(data)]))
        if not math.isfinite(total := ranks.total(own_total)):
            raise not_finite(self.checked, *self.checked.groups)
        return total

    def vector(self, data: Data, diagonal: bool = False) -> Array:
        """A linear form's vector, or the `diagonal` of a bilinear form's matrix."""
        parts = [np.zeros((part.copies, part.dofmap.size)) for part in self.spaces[0].parts]
        with self._running():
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
        values = parts[0].T.ravel() if len(parts) == 1 else np.concatenate([part.T.ravel() for part in parts])
        return sharing_of(self.spaces[0]).agreed(values)

    def matrix(self, data: Data, out: sparse.csr_array | None = None) -> sparse.csr_array:
        """A bilinear form's matrix. Of a distributed one, it is this rank's part: see `algebra.matrix`."""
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
        with self._running():
            for number, span, tensor in self.local_tensors(data):
                add_at(sums[number], scatters[number].slots[span], tensor)
            for scatter, block in zip(scatters, sums):
                for positions in scatter.positions:
                    add_at(values, positions, block)
        return out


def _check_pattern(out: sparse.csr_array, pattern: Pattern) -> None:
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
    key = compiled, *(tags.version for tags in checked.mesh.regions.all_tags)

    if checked.has_callable_region:  # It may answer differently each time, so it is asked each time.
        tasks = _tasks(compiled)
        places = tuple((domain.key, *domain.runs) for _, domain in tasks)
        return _assemblers(form).get((key, places), lambda: Assembler(compiled, tasks))
    return _assemblers(form).get(key, lambda: Assembler(compiled, _tasks(compiled)))


def _tasks(compiled: CompiledForm) -> list[Task]:
    checked, domains = compiled.checked, {}
    for group in checked.groups:
        if (place := group.measure.place) not in domains:
            domains[place] = domains_of(checked.mesh, group.measure, checked.gluings, group.has_sides)
    kernels = {(kernel.group.measure.place, kernel.group.setting): kernel for kernel in compiled.kernels}
    return [(kernels[place, domain.setting], domain) for place, listed in domains.items() for domain in listed]


@memo
def _compiled(form: Form) -> Recent[Definitions, CompiledForm]:
    return Recent()


@memo
def _assemblers(form: Form) -> Recent[Hashable, Assembler]:
    return Recent()


def number_of(form: Form, data: Data) -> float:
    return assembler_of(form, data).number(data)


def vector_of(form: Form, data: Data) -> Array:
    return assembler_of(form, data).vector(data)


def matrix_of(form: Form, data: Data) -> Matrix:
    """For a form whose test and trial spaces are numbered alike."""
    assembler = assembler_of(form, data)
    return Matrix(assembler.matrix(data), sharing_of(assembler.spaces[1]))


def assemble(
    form: Form, params: Params = None, out: AssembledVector | AssembledMatrix | None = None
) -> float | AssembledVector | AssembledMatrix:
    """A functional's value, a linear form's vector, or a bilinear form's `scipy.sparse.csr_array`.

    `A[i, j]` is the form at trial function j and test function i. `params` gives parameters and `t`
    their numbers, and open data an expression, a Field or a vectorized callable. `out` takes an earlier
    result, to be overwritten. On a distributed mesh, vectors and matrices are PETSc's.

    >>> k = sp.Symbol("k")
    >>> round(float(fc.assemble(k * u * v * dx, {k: 3}).sum()), 12)
    3.0
    """
    data = Data.of(params)
    assembler = assembler_of(as_form(form), data)
    if not assembler.spaces:
        if out is not None:
            raise FormError("A functional gives a number, so it takes no `out`.")
        return assembler.number(data)
    rows, *columns = map(sharing_of, assembler.spaces)
    if columns:
        return rows.as_matrix(columns[0], partial(assembler.matrix, data), out)
    return rows.as_vector(assembler.vector(data), out)
