"""The compiler's stages, in order, behind the cache."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

from formc.compiler import cache
from formc.compiler.batches import Batch, batches_of
from formc.compiler.check import Checked, Group, check, check_complex_arguments, check_values
from formc.compiler.emit import emit
from formc.compiler.explain import explanation, reference_integrand, source_html
from formc.compiler.factorise import factorise
from formc.compiler.magnitudes import tolerates_underflow
from formc.compiler.plan import Kernel, plan, plan_values
from formc.compiler.pullback import PullBack, ReferenceProducts
from formc.compiler.signature import signature
from formc.compiler.twins import Coefficients, Delegation, across_the_seam, twin_of
from formc.elements.cells import Setting
from formc.language.data import Data, Definitions, Params
from formc.language.forms import Form, as_form
from formc.language.leaves import Expr
from formc.memos import Recent, memo
from formc.mesh.mesh import Mesh


@dataclass(frozen=True)
class Stages:
    """What the stages made of each kernel."""

    pulled_back: list[dict[Batch, ReferenceProducts]]
    kernels: list[Kernel]


def run_stages(checked: Checked) -> Stages:
    rank, names, pulled_back = len(checked.arguments), {}, []
    for group in checked.groups:
        pull_back, batches = PullBack(checked, group), batches_of(group, checked.mesh.geometry)
        pulled_back.append({batch: pull_back.products(factorise(batch.integrand, rank)) for batch in batches})
        names.update(pull_back.names)
    return Stages(pulled_back, plan(checked, pulled_back, names))


def _module_of(checked: Checked) -> cache.Module:
    def kernels() -> list[Kernel]:
        if not checked.is_evaluation:
            return run_stages(checked).kernels
        pull_back = PullBack(checked, checked.groups[0])
        values = pull_back.values([term.integrand for term in checked.groups[0].terms])
        return [plan_values(checked, values, pull_back.names)]

    if checked.has_complex_numbers:
        check_complex_arguments(checked)
    return cache.fetch(signature(checked), lambda: emit(checked, kernels()))


@dataclass(frozen=True, eq=False)
class CompiledKernel:
    """The kernel of one group of a form, ready to run."""

    checked: Checked
    group: Group
    loaded: cache.LoadedKernel
    delegated: tuple[Coefficients, ...] = ()

    @cached_property
    def tolerates_underflow(self) -> bool:
        """Only an integral can, whose errors count beside its largest entries. A point value stands by itself."""
        is_pointwise = self.checked.is_evaluation or self.group.measure.kind == "dP"
        return not is_pointwise and all(tolerates_underflow(term.integrand) for term in self.group.terms)

    @cached_property
    def complex_results(self) -> list[bool]:
        """For each of the terms, whether its value is complex."""
        return [self.checked.is_complex(term.integrand) for term in self.group.terms]

    def with_complex(self, names: frozenset[str]) -> CompiledKernel:
        """The twin for which these parameters and callables are complex too."""
        if (names := names | self.checked.complex_names) == self.checked.complex_names:
            return self
        checked = replace(self.checked, groups=(self.group,), complex_names=names)
        return _complex_twins(self).get(names, lambda: _only_kernel(checked, self.delegated))

    @cached_property
    def careful(self) -> CompiledKernel:
        """The twin that leaves its coefficients to `numerics`. It is compiled when doubles first fail."""
        delegation = Delegation(len(self.checked.arguments), self.checked.is_complex)
        checked = twin_of(self.checked, self.group, delegation)
        return _only_kernel(checked, tuple(delegation.delegated)) if delegation.delegated else self

    @cached_property
    def mirrored(self) -> CompiledKernel | None:
        """The twin that looks across a periodic seam, if the kernel holds anything that could differ there."""
        change = partial(across_the_seam, self.checked)
        if all(change(term.integrand) == term.integrand for term in self.group.terms):
            return None
        return _only_kernel(twin_of(self.checked, self.group, change))


@memo
def _complex_twins(kernel: CompiledKernel) -> Recent[frozenset[str], CompiledKernel]:
    return Recent(4)


def _only_kernel(checked: Checked, delegated: tuple[Coefficients, ...] = ()) -> CompiledKernel:
    return CompiledKernel(checked, checked.groups[0], _module_of(checked).kernels[0], delegated)


class CompiledForm:
    """A form's generated module, and how it came about."""

    def __init__(self, checked: Checked) -> None:
        self.checked = checked
        self._module = _module_of(checked)
        self.kernels = [CompiledKernel(checked, *pair) for pair in zip(checked.groups, self._module.kernels)]

    @property
    def source(self) -> str:
        """The text of the module."""
        return self._module.source

    @property
    def path(self) -> Path | None:
        """The module's file, or None if the cache folder cannot be written to."""
        return self._module.path

    @cached_property
    def _stages(self) -> Stages:
        return run_stages(self.checked)

    @property
    def integrands(self) -> list[Expr]:
        """For each measure, region and shape of cell, the integrand on the reference cell, as a SymPy expression."""
        return [reference_integrand(batches.values()) for batches in self._stages.pulled_back]

    def explain(self) -> str:
        """What each stage of the compiler did."""
        stages = self._stages
        return explanation(self.checked, stages.pulled_back, stages.kernels)

    def __repr__(self) -> str:
        kind = ("functional", "linear form", "bilinear form")[len(self.checked.arguments)]
        return f"<compiled {kind}: {self.source.count(chr(10))} lines in {self.path or 'memory'}>"

    def _repr_html_(self) -> str:
        return source_html(self.source)


def compile_form(form: Form, params: Params = None) -> CompiledForm:
    """Compile a form, or find it in the cache. Open data that `params` does not give become callables.

    >>> "def cell_integral(nodes):" in fc.compile_form(u * v * dx).source
    True
    """
    checked = check(as_form(form), (data := Data.of(params)).definitions)
    return CompiledForm(replace(checked, complex_names=data.complex_among(checked.parameters)))


def compile_values(
    expressions: Sequence[Expr],
    mesh: Mesh,
    definitions: Definitions,
    setting: Setting,
    mapping: str = "identity",
    inside: bool = False,
) -> CompiledKernel:
    """Compile a kernel that evaluates expressions, pulled back by `mapping`, at points that it is given."""
    return _only_kernel(check_values(expressions, mesh, definitions, setting, mapping, inside))
