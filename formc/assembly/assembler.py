"""The one assembler: it runs a form's kernels, and adds their local tensors into a global one."""

from __future__ import annotations

import cmath
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from itertools import count

import numpy as np
from scipy import sparse

from formc.algebra.matrix import Matrix
from formc.algebra.sharing import AssembledMatrix, AssembledVector, sharing_of
from formc.arrays import Array, promoted, spans
from formc.assembly.clearing import Clearing
from formc.assembly.confinement import require_alive
from formc.assembly.domains import Domain, domains_of
from formc.assembly.runner import NotFinite, not_finite, run
from formc.assembly.scatter import add_at
from formc.assembly.seams import check_seam
from formc.assembly.sparsity import Coupling, Pattern, pattern_of
from formc.compiler.check import check
from formc.compiler.driver import CompiledForm, CompiledKernel
from formc.errors import FormError
from formc.language.data import Data, Definitions, Params
from formc.language.forms import Form, as_form
from formc.language.printing import quote
from formc.language.slots import OpenData
from formc.memos import Recent, memo
from formc.mesh.mesh import Mesh
from formc.mesh.regions import is_callable, pieces

_serials = count()
Task = tuple[CompiledKernel, Domain]


class Assembler:
    """A compiled form with its domains. It keeps structure and geometry only: every call computes all values afresh."""

    def __init__(self, compiled: CompiledForm, tasks: list[Task]) -> None:
        self.compiled, self.checked, self.tasks = compiled, compiled.checked, tasks
        self.spaces = [argument.space for argument in self.checked.arguments]
        self.serial = next(_serials)
        self.couplings = [
            Coupling(domain, block.targets, block.diagonal)
            for kernel, domain in tasks
            for block in kernel.loaded.blocks
        ]
        for kernel, domain in tasks:  # Before any pattern is made of dofs that do not exist.
            require_alive(kernel.group, domain)

    @cached_property
    def pattern(self) -> Pattern:
        return pattern_of(self.spaces[0], self.spaces[1], self.couplings)

    @cached_property
    def _clearing(self) -> Clearing:
        return Clearing(self.pattern.size)

    def local_tensors(self, data: Data) -> Iterator[tuple[int, slice, Array]]:
        """Yield (the number of a coupling, a span of its items, their tensors in the global basis)."""
        first = 0
        for kernel, domain in self.tasks:
            if not kernel.loaded.blocks:
                continue
            check_seam(kernel, domain, data)
            for span, tensors in run(kernel, domain, data):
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
        if ranks.is_distributed:
            for function in self.checked.fields:
                function.values[:] = sharing_of(function.space).agreed(function.values)
        with ranks.together(), np.errstate(all="ignore"):
            yield

    def dtype(self, data: Data) -> np.dtype[np.generic]:
        """Of a linear form's vector. Callables have to be tried."""
        if any(isinstance(node, OpenData) for node in self.checked.nodes):
            with suppress(NotFinite):
                return self.vector(data).dtype
        kernels = (kernel.with_complex(data.complex_among(self.checked.parameters)) for kernel, _ in self.tasks)
        return np.dtype(complex if any(any(kernel.complex_results) for kernel in kernels) else float)

    def number(self, data: Data) -> float | complex:
        ranks = self.checked.mesh.ranks
        own = self
        if ranks.owned is not None:
            own = Assembler(self.compiled, [(kernel, domain.within(ranks.owned)) for kernel, domain in self.tasks])
        with self._running():
            own_total = np.sum([tensor.sum() for _, _, tensor in own.local_tensors(data)]).item()
        total: float | complex = ranks.total(own_total)
        if not cmath.isfinite(total):
            raise not_finite(self.checked, *self.checked.groups)
        return total

    def vector(self, data: Data, diagonal: bool = False) -> Array:
        """A linear form's vector, or the `diagonal` of a bilinear form's matrix."""
        parts = [np.zeros((part.copies, part.dofmap.size)) for part in self.spaces[0].parts]
        with self._running():
            for number, span, tensor in self.local_tensors(data):
                coupling = self.couplings[number]
                rows, parts = self.dofs(coupling, 0, span), [promoted(part, tensor) for part in parts]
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
        if out is not None:
            _check_pattern(out, self.pattern)
        values = np.zeros(self.pattern.size) if out is None else out.data
        with self._running():
            for step, (slots, shift, entries) in enumerate(self._additions(data)):
                if out is None:
                    values = promoted(values, entries)
                elif entries.dtype.kind == "c" and values.dtype.kind != "c":
                    raise FormError("This matrix is complex, and `out` is real.")
                else:
                    self._clearing.before(step, values, slots, shift, entries.size // slots.size)
                add_at(values[shift:], slots, entries)
        return self.pattern.matrix(values) if out is None else out

    def _additions(self, data: Data) -> Iterator[tuple[Array, int, Array]]:
        """All that is to be added to the values of the matrix: the slots, their shift, and the entries."""
        scatters = self.pattern.scatters
        sums = {k: np.zeros(len(own.positions[0].slots)) for k, own in enumerate(scatters) if own.positions}
        for number, span, tensor in self.local_tensors(data):
            slots, shift = scatters[number].local
            if number in sums:
                sums[number] = promoted(sums[number], tensor)
                add_at(sums[number], slots[span], tensor)
            else:
                yield slots[span], shift, tensor
        for number, block in sums.items():
            for span in spans(0, len(block), 1 << 15):  # The components lie side by side, so they go in together.
                for slots, shift in scatters[number].positions:
                    yield slots[span], shift, block[span]


def _check_pattern(out: sparse.csr_array, pattern: Pattern) -> None:
    if not (
        sparse.issparse(out) and pattern.is_that_of(out) and out.dtype in (float, complex) and out.data.flags.writeable
    ):
        raise FormError("`out` must be a matrix that assemble returned for this form, with its pattern unchanged.")


def assembler_of(form: Form, data: Data) -> Assembler:
    """The form's assembler, which lasts as long as its open data and regions stay the same."""

    def compile_it() -> tuple[CompiledForm, Hashable]:
        compiled = CompiledForm(check(form, data.definitions))
        return compiled, _versions(compiled.checked.mesh)

    compiled, versions = _compiled(form).get(data.definitions, compile_it)
    if compiled.checked.has_supports and (versions != _versions(compiled.checked.mesh) or _asks_a_callable(form)):
        _compiled(form).discard(data.definitions)  # The sides that its functions have come from its regions.
        compiled, _ = _compiled(form).get(data.definitions, compile_it)
    checked = compiled.checked
    key = compiled, _versions(checked.mesh)

    if checked.has_callable_region:  # It may answer differently each time, so it is asked each time.
        tasks = _tasks(compiled)
        places = tuple((domain.key, *domain.runs) for _, domain in tasks)
        return _assemblers(form).get((key, places), lambda: Assembler(compiled, tasks))
    return _assemblers(form).get(key, lambda: Assembler(compiled, _tasks(compiled)))


def _versions(mesh: Mesh) -> tuple[int, ...]:
    return tuple(tags.version for tags in mesh.regions.all_tags)


def _asks_a_callable(form: Form) -> bool:
    interior = [term.measure for term in form.integrals if term.measure.kind == "dS"]
    return any(map(is_callable, pieces([[measure.region, measure.plus] for measure in interior])))


def _tasks(compiled: CompiledForm) -> list[Task]:
    checked, domains = compiled.checked, {}
    for group in checked.groups:
        if (place := group.measure.place) not in domains:
            domains[place] = domains_of(checked.mesh, group, checked.gluings)
    kernels = {(kernel.group.measure.place, kernel.group.setting): kernel for kernel in compiled.kernels}
    return [(kernels[place, domain.setting], domain) for place, listed in domains.items() for domain in listed]


@memo
def _compiled(form: Form) -> Recent[Definitions, tuple[CompiledForm, Hashable]]:
    return Recent()


@memo
def _assemblers(form: Form) -> Recent[Hashable, Assembler]:
    return Recent()


def number_of(form: Form, data: Data) -> float:
    """For a functional that must be real."""
    if isinstance(number := assembler_of(form, data).number(data), complex):
        raise FormError(f"A real number is needed here, and {quote(form)} is complex.")
    return number


def vector_of(form: Form, data: Data) -> Array:
    return assembler_of(form, data).vector(data)


def matrix_of(form: Form, data: Data) -> Matrix:
    """For a form whose test and trial spaces are numbered alike."""
    assembler = assembler_of(form, data)
    return Matrix(assembler.matrix(data), sharing_of(assembler.spaces[1]))


def assemble(
    form: Form, params: Params = None, out: AssembledVector | AssembledMatrix | None = None
) -> float | complex | AssembledVector | AssembledMatrix:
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
