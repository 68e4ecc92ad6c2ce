"""Solving a manufactured problem on one mesh, and measuring the errors there."""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable
from copy import copy
from dataclasses import replace
from itertools import islice
from math import prod
from typing import cast

import numpy as np
import sympy as sp

from formc.assembly.assembler import assemble, number_of
from formc.assembly.dirichlet import DirichletBC
from formc.assembly.interpolation import interpolate
from formc.assembly.norms import error_norm
from formc.language.calculus import by_atom, evaluated, partial
from formc.language.data import Data, fill
from formc.language.expressions import shaped
from formc.language.fields import Field, new_field, restored
from formc.language.forms import Form, Integral, dK, dx
from formc.language.functions import Component, replace_functions
from formc.language.geometry import CellVolume, FacetArea
from formc.language.leaves import TIME, Expr
from formc.language.transforms import action, holds_role
from formc.language.walks import entries, nodes, rewrite
from formc.mesh.mesh import Mesh
from formc.solvers.means import Balanced
from formc.solvers.schemes import Scheme
from formc.solvers.stationary import solve
from formc.solvers.transient import evolve, stable_time_step
from formc.spaces.space import Subspace
from formc.verify.derivation import Formulas, definitions
from formc.verify.problem import Transplant
from formc.verify.statement import Statement
from formc.verify.terms import data_names, leaves_in


def with_tags(statement: Statement) -> tuple[Mesh, Form]:
    """A copy of the mesh, and the form, in which every region is a tag. Refinement then keeps them all."""
    form, mesh = _with_data(statement), statement.problem.mesh.moved(statement.problem.mesh.points)
    tagged: dict[Hashable, tuple[str | None, str | None]] = {}  # The tags for a measure's region and its plus side.
    for measure in {term.measure.place: term.measure for term in form.integrals}.values():
        region, plus = (f"{role} {len(tagged) + 1} of the study" for role in ("region", "plus"))
        if measure.region is not None and measure.kind in ("dx", "dK"):
            mesh.tag_cells(region, measure.region)
        elif measure.region is not None:
            among = "boundary" if measure.kind == "ds" else "interior"
            mesh.tag_facets(region, mesh.regions.facets(measure.region, among))
        if measure.plus is not None:
            mesh.tag_cells(plus, measure.plus)
        tagged[measure.place] = None if measure.region is None else region, None if measure.plus is None else plus
    for k, (_, facets, _) in enumerate(statement.dirichlet):
        mesh.tag_facets(f"condition {k} of the study", facets)
    terms = []
    for term in form.integrals:
        where, side = tagged[term.measure.place]
        terms.append(replace(term, measure=replace(term.measure, region=where, plus=side)))
    return mesh, Form(terms, form.arguments)


def _with_data(statement: Statement) -> Form:
    """A term whose data differ from site to site becomes one for each. A curved wall gets its own small flux."""
    form, sites, varying = statement.problem.form, statement.sites, statement.by_site().keys()

    def is_split(term: Integral) -> bool:
        return term.measure.kind != "dK" and bool(varying & data_names(term.integrand))

    def filled(terms: list[Integral], data: Formulas) -> list[Integral]:
        return Form(terms).edited(lambda e: fill(e, definitions(data)))

    if varying:
        terms = filled([t for t in form.terms() if not is_split(t)], statement.data)
        for site in sites.all:
            region = sites.region_of(site)
            own = [replace(t, measure=replace(t.measure, region=region)) for t in sites.terms_on(site) if is_split(t)]
            terms += filled(own, statement.data_on(site))
    else:
        terms = filled(list(form.integrals), statement.data)
    terms += [term for site in statement.curved_walls for term in statement.defect(site)]
    return Form(terms + statement.along_the_kinks(), form.arguments)


def is_linear(form: Form) -> bool:
    for term in form.integrals:
        functions = [n for n in nodes(term.integrand) if isinstance(n, sp.Function | sp.Rel | sp.Max | sp.Min)]
        switches = [n for n in functions if not isinstance(n, sp.Piecewise)]
        slopes = [by_atom(term.integrand, leaf) for leaf in leaves_in("trial", term.integrand)]
        if any(map(holds_role("trial"), slopes + switches)):
            return False
    return True


def _of(parts: list[Expr], view: Subspace) -> Expr:
    return parts[view.part] if view.component is None else parts[view.part][view.component]


class Level:
    def __init__(
        self,
        statement: Statement,
        form: Form,
        mesh: Mesh,
        free: list[list[int]],
        params: dict[str, complex],
        options: dict[str, object],
    ) -> None:
        problem = statement.problem
        move = Transplant([problem.test, problem.trial], mesh)
        self.mesh, self.form, self.space = mesh, move.form(form), move.functions["trial"].space
        self.exact = statement.solution
        self.params, self.free, self.bcs, self.is_complex = params, free, [], statement.is_complex(params)
        self.unknown = None
        if self.is_complex and not is_linear(self.form):  # The solvers refuse such a form in a trial function.
            self.unknown = new_field(self.space, problem.trial.names, dtype=complex)
            self.form = action(self.form, self.unknown)
        self.options = {"rtol": 1e-12, "zero_mean": Balanced(group[0] for group in free), **options}
        for k, (leaves, _, _) in enumerate(statement.dirichlet):
            part, where = Subspace(self.space, leaves[0].part), f"condition {k} of the study"
            if len(leaves) == len(entries(self.exact[leaves[0].part])):
                self.bcs.append(DirichletBC(part, self.exact[leaves[0].part], where))
            else:
                self.bcs += [DirichletBC(part.sub(leaf.index), statement.exact[leaf], where) for leaf in leaves]

    @property
    def size(self) -> float:
        corners = self.mesh.points[self.mesh.topology.vertices]
        return float(max(np.linalg.norm(corners - corners[:, [k]], axis=2).max() for k in range(corners.shape[1])))

    def _interpolated(self, parts: list[Expr], time: float = 0.0) -> Field:
        field = interpolate(parts if len(parts) > 1 else parts[0], self.space, {**self.params, TIME: time})
        return restored(self.space, field.names, field.name, field.values + 0j) if self.is_complex else field

    def steady(self, linear: bool) -> Field:
        start = None if linear else self._interpolated(self.exact)
        if start is not None and self.unknown is not None:
            self.unknown.values, start = start.values, self.unknown
        return solve(self.form == 0, self.bcs, self.params, unknown=start, **self.options)  # type: ignore[arg-type]

    def without_spatial_error(self, t_end: float) -> Level:
        """A level whose solution, exact in time, is a known path through two interpolants.

        The error in space starts fast modes. Where those only turn, they would hide the order of a scheme.
        """
        first, second = (self._interpolated(self.exact, time) for time in (0.0, 0.61 * t_end))
        path = first + sp.sin(sp.Symbol(TIME) / t_end) ** 5 * (second - first)  # It sets off gently.

        def still(node: Expr, _: object) -> Expr | None:
            return sp.S.Zero if isinstance(node, Component) and node.orders[3] else None

        unknown = self.form.arguments[1].whole if self.unknown is None else self.unknown
        defect = self.form.mapped(
            lambda e: rewrite(replace_functions(evaluated(e), {unknown: path}), still), [self.form.test]
        )
        level, components = copy(self), iter(entries(path))
        level.form = self.form - defect
        level.exact = [shaped(list(islice(components, prod(part.shape))), part.shape) for part in self.space.parts]
        level.bcs = [DirichletBC(bc.space, _of(level.exact, bc.view), bc.where) for bc in self.bcs]
        return level

    def evolved(self, scheme: Scheme | str | None, t_end: float, steps: int, second_order: bool) -> Field:
        velocity = self._interpolated([partial(part, TIME) for part in self.exact]) if second_order else None
        settings = {"scheme": scheme, "velocity": velocity, "unknown": self.unknown, **self.options}
        start = self._interpolated(self.exact)
        run = evolve(self.form, start, self.bcs, self.params, dt=t_end / steps, t_end=t_end, **settings)  # type: ignore[arg-type]
        _, last = deque(run, maxlen=1).pop()
        return last

    def step_limit(self, scheme: Scheme | str | None) -> float:
        return stable_time_step(
            self.form, self.bcs, self.params, scheme=scheme, unknown=self.unknown, state=self._interpolated(self.exact)
        )

    def parts(self, solution: Field) -> list[Field]:
        return list(solution.split()) if len(self.space.parts) > 1 else [solution]

    def targets(self, time: float) -> list[Expr]:
        """The exact solution at a time, less the mean of whatever has a free constant."""
        exact = [part.subs({s: time for s in part.free_symbols if s.name == TIME}) for part in self.exact]
        measure = dx(domain=self.mesh, degree=2 * max(part.degree for part in self.space.parts) + 6)
        for group in self.free:
            means = [assemble(e * measure, self.params) / assemble(1 * measure) for e in entries(exact[group[0]])]
            for p in group:
                named = {f"mean {p} {k}": cast(complex, mean) for k, mean in enumerate(means)}
                self.params = self.params | named
                exact[p] = exact[p] - shaped(list(map(sp.Symbol, named)), self.space.parts[p].shape)
        return exact

    def distance(self, field: Field, target: Expr, norm: str) -> float:
        (space,) = field.space.parts
        if space.family != "Trace":
            return error_norm(field, target, norm, self.params)
        weight = CellVolume(self.mesh) / FacetArea(self.mesh) / self.mesh.topology.facets_per_cell
        square = sp.Add(*(sp.Abs(e, evaluate=False) ** 2 for e in entries(field - target)))
        return float(number_of(weight * square * dK(degree=2 * space.degree + 6), Data.of(self.params)) ** 0.5)
