"""`strong_form`: the equations that a weak form imposes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import sympy as sp
from sympy.printing.printer import Printer

from formc.language.expressions import shaped
from formc.language.forms import Equation, Form, form_latex, form_text, region_latex
from formc.language.leaves import Expr
from formc.language.printing import Legend, quote, text
from formc.mesh.regions import Region, is_callable
from formc.verify.notation import tidy
from formc.verify.problem import ByUnknown, Key, Problem
from formc.verify.reading import Reading
from formc.verify.sites import Site, Sites, along_normal
from formc.verify.terms import Marker, stabilising


class StrongForm:
    """The residuals that vanish where a weak form holds, by unknown.

    `pde` is the equation; `subdomains[region]` replaces it in regions with terms of their own.
    `natural[region]` is the condition on the boundary wherever no Dirichlet condition overrides it, with
    the key None for what no region covers. `stabilisation`, `interior_facets` and `points` are forms.
    """

    def __init__(self, F: Form | Equation, hints: list[Key], marker: Marker) -> None:
        self._problem = problem = Problem(F, hints, marker)
        self._source, flags = (F, hints, marker), stabilising(problem.form.terms(), marker)
        sites = Sites(problem, flags)
        self.subdomains = {_key(site): self._residuals(site) for site in sites.cells}
        self.pde: ByUnknown[Expr] = self.subdomains.pop(None) if None in self.subdomains else ByUnknown()
        self.natural = {_key(site): self._residuals(site) for site in sites.boundary}

        def apart(chosen: list[bool]) -> Form:
            terms = [term for term, wanted in zip(problem.form.terms(), chosen) if wanted]
            return Form(Form(terms).edited(problem.users), [problem.test], problem.mesh)

        kinds = [term.measure.kind for term in problem.form.terms()]
        self.interior_facets = apart([kind in ("dS", "dK") for kind in kinds])
        self.stabilisation = apart([flag and kind in ("dx", "ds") for flag, kind in zip(flags, kinds)])
        self.points = apart([kind == "dP" for kind in kinds])

    def _residuals(self, site: Site) -> ByUnknown[Expr]:
        problem, residuals = self._problem, []
        equations = {leaf: tidy(problem.users(value)) for leaf, value in site.equations.items()}
        for leaves, part in zip(problem.test.components, problem.test.space.parts):
            values = [equations.pop(leaf, sp.S.Zero) for leaf in leaves]
            is_flux = site.kind == "ds" and part.element.mapping == "contravariant"
            scalar = along_normal(values, leaves[0]) if is_flux else None
            residuals.append(shaped(values, part.shape) if scalar is None else scalar)
        return problem.by_unknown(residuals)

    @cached_property
    def _reading(self) -> Reading:
        F, hints, marker = self._source
        problem = Problem(F, hints, marker, keeps_names=True)
        return Reading(problem, stabilising(problem.form.terms(), marker))

    def _place(self, site: Site) -> str:
        _, place = site.where.split(" ", 1)  # Without its "in" or "on".
        alike = [section for section in self._reading.sections if section.site and section.site.kind == site.kind]
        return place.replace("the ", "the rest of the ", 1) if len(alike) > 1 and not site.regions else place

    def __repr__(self) -> str:
        lines = []
        for section in self._reading.sections:
            lines.append(section.title.format(section.site and self._place(section.site)) + ":")
            rows = [f"{text(equation)} = 0    [{name}]" for equation, name in section.equations]
            rows += [form_text(Form([term]), Legend()) for term in section.terms.integrals]
            lines += [f"    {row}" for row in rows or ["no condition"]]
        for k, (name, value) in enumerate(self._reading.definitions()):
            lines.append(f"  {'     ' if k else 'where'} {name} = {text(value)}")
        return "\n".join(lines)

    def _latex(self, printer: Printer) -> str:
        rows = []
        for section in self._reading.sections:
            site, (before, _, after) = section.site, section.title.partition("{}")
            place = ""
            if site:
                place = r" \cap ".join(map(region_latex, site.regions)) or rf"\text{{{self._place(site)}}}"
            rows.append(rf"& \text{{{before}}} {place} \text{{{after}:}}")
            own = [rf"{sp.latex(e)} = 0 && [{sp.latex(sp.Symbol(name))}]" for e, name in section.equations]
            own += [form_latex(Form([term]), Legend(), printer) for term in section.terms.integrals]
            rows += [rf"& \quad {row}" for row in own or [r"\text{no condition}"]]
        for k, (name, value) in enumerate(self._reading.definitions()):
            lead = "" if k else r"\text{where } "
            rows.append(f"& {lead}{sp.latex(name)} = {sp.latex(value)}")
        return r"\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}"

    _repr_latex_ = Form._repr_latex_


def _key(site: Site) -> Region:
    regions = tuple(r if isinstance(r, str | int | sp.Basic) or is_callable(r) else quote(r) for r in site.regions)
    return regions[0] if len(regions) == 1 else regions or None


def strong_form(
    F: Form | Equation, *, unknown: Key | Sequence[Key] | None = None, stabilisation: Marker = None
) -> StrongForm:
    """Integrate a residual form by parts, to see the equation and the natural conditions that it imposes.

    `unknown` picks the Field of a nonlinear form if it has several. Terms that hold the mesh size or weight
    a residual count as stabilisation; so do those that hold the symbol given as `stabilisation`. With
    `stabilisation=False` only the mesh size counts.

    >>> fc.strong_form(dot(grad(u), grad(v)) * dx - x * v * ds("top"))
    In the domain:
        -Δu = 0    [v]
    On 'top', unless a Dirichlet condition holds:
        -x + dot(grad(u), n) = 0    [v]
    On the rest of the boundary, unless a Dirichlet condition holds:
        dot(grad(u), n) = 0    [v]
    """
    return StrongForm(F, [] if unknown is None else [unknown], stabilisation)
