"""`strong_form`: the equations that a weak form imposes."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp
from sympy.printing.printer import Printer

from formc.language.expressions import shaped
from formc.language.forms import Equation, Form, form_latex, form_text, region_latex
from formc.language.leaves import Expr
from formc.language.printing import Legend, quote
from formc.language.walks import entries, tree_size
from formc.mesh.regions import Region, is_callable
from formc.verify.problem import ByUnknown, Key, Problem
from formc.verify.sites import Site, Sites, along_normal
from formc.verify.terms import Marker, stabilising


def tidy(expression: Expr) -> Expr:
    """The expression multiplied out, if that makes it shorter."""
    if tree_size(expression) > 400:
        return expression
    expanded = sp.expand(expression, power_exp=False, log=False)
    return min([expression, expanded, sp.factor_terms(expanded, sign=False)], key=tree_size)


class StrongForm:
    """The residuals that vanish where a weak form holds, by unknown.

    `pde` is the equation; `subdomains[region]` replaces it in regions with terms of their own.
    `natural[region]` is the condition on the boundary wherever no Dirichlet condition overrides it, with
    the key None for what no region covers. `stabilisation`, `interior_facets` and `points` are forms.
    """

    def __init__(self, problem: Problem, flags: list[bool]) -> None:
        self._problem, sites = problem, Sites(problem, flags)
        self._lines: list[tuple[Site, str, list[Expr]]] = []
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
        for leaves, part, name in zip(problem.test.components, problem.test.space.parts, problem.test.names):
            values = [equations.pop(leaf, sp.S.Zero) for leaf in leaves]
            scalar = (
                along_normal(values, leaves[0])
                if site.kind == "ds" and part.element.mapping == "contravariant"
                else None
            )
            residuals.append(shaped(values, part.shape) if scalar is None else scalar)
            self._lines.append((site, name, entries(residuals[-1])))
        self._lines += [(site, str(leaf), [value]) for leaf, value in equations.items()]  # As in Nitsche's method.
        return problem.by_unknown(residuals)

    def _sections(self) -> list[tuple[Site, str, list[tuple[str, Expr]]]]:
        sections = []
        for site in {id(site): site for site, _, _ in self._lines}.values():
            lines = [(name, e) for other, name, values in self._lines if other is site for e in values if e != 0]
            others = sum(other.kind == site.kind for other in {id(s): s for s, _, _ in self._lines}.values()) > 1
            where = site.where.replace(" the ", " the rest of the ", 1) if others and not site.regions else site.where
            sections.append((site, where, lines))
        return sections

    def _apart(self) -> list[tuple[str, Form]]:
        named = [
            ("Stabilisation", self.stabilisation),
            ("Interior facets", self.interior_facets),
            ("Points", self.points),
        ]
        return [(title, form) for title, form in named if form.integrals]

    def _legend(self) -> Legend:
        equations = [equation for _, _, values in self._lines for equation in values]
        return Legend(*equations, *(term.integrand for _, form in self._apart() for term in form.integrals))

    def __repr__(self) -> str:
        text, legend = [], self._legend()
        for site, where, lines in self._sections():
            text.append(f"{where[0].upper()}{where[1:]}{', unless a Dirichlet condition holds' * (site.kind == 'ds')}:")
            written = [f"    {sp.sstr(legend.shown(e), full_prec=False)} = 0    [{name}]" for name, e in lines]
            text += written or ["    no condition"]
        for title, form in self._apart():
            text += [f"{title}:", *(f"    {form_text(Form([term]), legend)}" for term in form.integrals)]
        return "\n".join(text + legend.where())

    def _latex(self, printer: Printer) -> str:
        rows, legend = [], self._legend()
        for site, where, lines in self._sections():
            place = rf"\text{{{where[:2]} }} {region_latex(site.regions)}" if site.regions else rf"\text{{{where}}}"
            rows += [rf"& {printer._print(legend.shown(e))} = 0 && {place}" for _, e in lines]  # noqa: SLF001
        for title, form in self._apart():
            rows.append(rf"& {form_latex(form, legend, printer)} && \text{{{title.lower()}}}")
        rows += [f"& {definition}" for definition in legend.latex(printer)]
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
        -u_xx - u_yy = 0    [v]
    On 'top', unless a Dirichlet condition holds:
        -x + n[0]*u_x + n[1]*u_y = 0    [v]
    On the rest of the boundary, unless a Dirichlet condition holds:
        n[0]*u_x + n[1]*u_y = 0    [v]
    """
    problem = Problem(F, [] if unknown is None else [unknown], stabilisation)
    return StrongForm(problem, stabilising(problem.form.terms(), stabilisation))
