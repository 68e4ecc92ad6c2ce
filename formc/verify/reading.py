"""A strong form as people read it: a list of headed sections, which text and LaTeX both show."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from formc.language.calculus import partial
from formc.language.forms import Form, Integral
from formc.language.functions import Component
from formc.language.leaves import AXES, Expr
from formc.language.naming import Named
from formc.language.printing import Legend
from formc.language.transforms import holds_role
from formc.language.walks import entries, nodes, tree_size
from formc.verify.notation import Folder, folded, folded_form, tidy
from formc.verify.problem import Problem
from formc.verify.sites import Site, Sites, along_normal, normal_of
from formc.verify.terms import Tested, added, by_parts, tested
from formc.verify.words import Word, call, times


@dataclass
class Section:
    title: str
    site: Site | None  # If the title speaks of one, in its field {}.
    equations: list[tuple[Expr, str]]  # What vanishes, and the test function that it belongs to.
    terms: Form


class Reading:
    def __init__(self, problem: Problem, flags: list[bool]) -> None:
        self.problem, self.sites, self.dim = problem, Sites(problem, flags), problem.mesh.geometry.dim
        self.legend = Legend(*(problem.users(term.integrand) for term in problem.form.integrals))
        self.sections = [Section("In {}", site, self._in_cells(site), Form([])) for site in self.sites.cells]
        self.sections += [self._on_boundary(site) for site in self.sites.boundary]
        terms = list(zip(problem.form.terms(), flags))
        apart = {
            "Stabilisation": [term for term, flag in terms if flag and term.measure.kind == "dx"],
            "Interior facets": [term for term, _ in terms if term.measure.kind in ("dS", "dK")],
            "Points": [term for term, _ in terms if term.measure.kind == "dP"],
        }
        self.sections += [Section(title, None, [], self._form(own)) for title, own in apart.items() if own]

    def _shown(self, expression: Expr) -> Expr:
        return self.legend.shown(self.problem.users(expression))

    def _form(self, terms: list[Integral]) -> Form:
        return folded_form(Form(Form(terms).edited(self._shown)))

    def _parts(self) -> list[tuple[str, list[Component]]]:
        return list(zip(self.problem.test.names, self.problem.test.components))

    def _flux(self, weak: Tested, leaves: list[Component]) -> list[list[Expr]]:
        """What multiplies the gradient of each component."""
        return [[self._shown(weak.get(leaf.partial(axis), sp.S.Zero)) for axis in AXES[: self.dim]] for leaf in leaves]

    def _in_cells(self, site: Site) -> list[tuple[Expr, str]]:
        """The divergence is left standing, as the form has it, unless its flux has no shape that is known."""
        weak, equations = self.sites.galerkin_on(site), []
        higher = by_parts({leaf: e for leaf, e in weak.items() if sum(leaf.orders) > 1})[0]
        for name, leaves in self._parts():
            plain = [self._shown(weak.get(leaf, sp.S.Zero) + higher.get(leaf, sp.S.Zero)) for leaf in leaves]
            flux = self._flux(weak, leaves)
            whole = [tidy(self._shown(site.equations.get(leaf, sp.S.Zero))) for leaf in leaves]
            folder = Folder(*plain, *sum(flux, []), *whole)
            ways = [folder.vector(plain) - self._divergence(folder, flux)]
            if sum(map(tree_size, whole)) < 300 and not any(entry.has(Named) for entry in whole):
                ways.append(folder.vector(whole))
            if (shortest := min(ways, key=lambda way: len(str(way)))) != 0:
                equations.append((shortest, name))
        return equations

    def _divergence(self, folder: Folder, flux: list[list[Expr]]) -> Expr:
        def is_constant(factor: Expr) -> bool:
            return not factor.has(Word) and all(partial(factor, axis) == 0 for axis in AXES[: self.dim])

        if self.dim == 1:
            return folder.vector([tidy(partial(row[0], "x")) for row in flux])
        if (whirl := _whirl(flux)) is not None:
            return -call("curl", folder.vector(whirl))
        return folder.divergence(flux, is_constant)

    def _on_boundary(self, site: Site) -> Section:
        imposed = {leaf: e for leaf, e in site.equations.items() if any(leaf.orders)}
        is_weak = any(any(leaf.orders) for leaf in self.sites.galerkin_on(site))
        penalties = [term for term in site.stabilisation if term.measure.kind == "ds"]
        natural = [(self._natural(site, leaves), name) for name, leaves in self._parts()]
        natural = [(equation, name) for equation, name in natural if equation != 0]
        if not (is_weak or penalties):
            slopes = [(folded(tidy(self._shown(value))), str(leaf)) for leaf, value in imposed.items()]
            return Section("On {}, unless a Dirichlet condition holds", site, natural + slopes, Form([]))
        conditions = self._imposed(added(tested(term.integrand) for term in penalties) or imposed)
        title = "On {}, imposed weakly by " + ("Nitsche's method" if is_weak else "a penalty")
        return Section(title, site, conditions + natural if is_weak else conditions, self._form(penalties))

    def _natural(self, site: Site, leaves: list[Component]) -> Expr:
        """As the flux times the normal, if that is shorter than all that it comes to."""
        whole = [tidy(self._shown(site.equations.get(leaf, sp.S.Zero))) for leaf in leaves]
        if leaves[0].home.element.mapping == "contravariant" and (scalar := along_normal(whole, leaves[0])) is not None:
            whole = [tidy(scalar)]
        behind, own = self.sites.galerkin_behind(site), self.sites.galerkin_on(site)
        flux, plain = self._flux(behind, leaves), [self._shown(own.get(leaf, sp.S.Zero)) for leaf in leaves]
        n = normal_of(self.problem.mesh)
        folder = Folder(*whole, *plain, *sum(flux, []), *n)
        ways = [folder.vector(whole)] if sum(tree_size(entry, stop_at=Named) for entry in whole) < 600 else []
        has_dK = any(term.measure.kind == "dK" for term, _ in self.sites.terms)
        is_simple = not has_dK and all(sum(leaf.orders) < 2 for leaf in behind)
        if is_simple and self.dim > 1 and any(entry != 0 for entry in sum(flux, [])):
            normal = folder.vector(n)
            across = times(folder.matrix(flux), normal) if leaves[1:] else call("dot", folder.vector(flux[0]), normal)
            ways.append(across + folder.vector(plain))
        return min(ways or [folder.vector(whole)], key=lambda way: len(str(way)))

    def _imposed(self, weights: Tested) -> list[tuple[Expr, str]]:
        """The factors with the unknown in what a penalty or Nitsche's term multiplies."""
        conditions: dict[tuple[int, int], list[Expr]] = {}
        for leaf, weight in weights.items():
            factors = sp.Mul.make_args(sp.factor(weight) if tree_size(weight) < 300 else weight)
            if (condition := sp.Mul(*filter(holds_role("trial"), factors))) != 1:
                own = sp.Add(*filter(holds_role("trial"), sp.Add.make_args(condition)))
                condition = self._shown(-condition if own.could_extract_minus_sign() else condition)
                found = conditions.setdefault((leaf.part, sum(leaf.orders)), [])
                if condition not in found:
                    found.append(condition)
        names, equations = self.problem.test.names, []
        for (part, _), found in conditions.items():
            found.sort(key=lambda e: min((n.index for n in nodes(e) if isinstance(n, Component)), default=0))
            equations.append((Folder(*found).vector(found), names[part]))
        return list(dict.fromkeys(equations))

    def definitions(self) -> list[tuple[Expr, Expr]]:
        """Of the names that are shown, and of those in their values."""
        shown = [e for section in self.sections for e, _ in section.equations]
        shown += [term.integrand for section in self.sections for term in section.terms.integrals]
        listed = []
        for name, value in Legend(*_with_parts(shown)).definitions():
            folder = Folder(*entries(value))
            is_matrix = isinstance(value, sp.MatrixBase) and value.cols > 1
            listed.append((name, folder.matrix(value.tolist()) if is_matrix else folder.vector(entries(value))))
        return listed


def _with_parts(expressions: list[Expr]) -> list[Expr]:
    found = list(expressions)
    for expression in found:  # The list grows.
        found += [part for node in nodes(expression) if isinstance(node, Word) for part in node.parts]
    return found


def _whirl(flux: list[list[Expr]]) -> list[Expr] | None:
    """The w for which a flux multiplies the gradient as w does the curl."""
    matrix = sp.Matrix(flux)
    if not matrix.is_square or matrix.is_zero_matrix or not (matrix + matrix.T).applyfunc(sp.expand).is_zero_matrix:
        return None
    return [matrix[1, 0]] if matrix.rows == 2 else [matrix[2, 1], matrix[0, 2], matrix[1, 0]]
