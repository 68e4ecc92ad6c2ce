"""`manufacture`: a convergence study of a form against a solution of one's choice."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from pathlib import Path

import sympy as sp

from formc.arrays import is_integer, real_array
from formc.errors import FormError, SolveError, choices
from formc.files import PathLike
from formc.language.data import Data, Params
from formc.language.fields import Field
from formc.language.forms import Equation, Form
from formc.language.leaves import Expr, ExprLike
from formc.language.printing import quote
from formc.mesh.mesh import Mesh
from formc.solvers.schemes import Scheme, order_of, scheme_of
from formc.solvers.stability import is_conditional
from formc.solvers.stationary import solve
from formc.solvers.tableaux import ButcherTableau
from formc.solvers.transient import evolve
from formc.spaces.space import Space
from formc.verify.checks import findings, free_constants, inconsistencies, mismatches
from formc.verify.convergence import Series
from formc.verify.expectations import expected_rates, time_orders
from formc.verify.guards import changes
from formc.verify.levels import Level, is_linear, with_tags
from formc.verify.patchwork import joined
from formc.verify.picking import Picked, picked
from formc.verify.problem import Key
from formc.verify.pytest_file import write_test
from formc.verify.reasons import HIGH_ORDER, advective_size, for_low_rates
from formc.verify.report import Report
from formc.verify.signs import wrong_signs
from formc.verify.statement import Dirichlet, Exact, Statement
from formc.verify.terms import Marker
from formc.verify.walls import has_kinks

_TINY = 7  # Cells.
_MORE_LEVELS = 3  # At most, beyond those that were asked for.
_CHEAP = {1: 20_000, 2: 70_000, 3: 40_000}  # The dofs of such a level, by dimension.
_CURVED_WALL = (
    "The natural condition {} holds only as well as the mesh follows the wall. The study has made up the difference."
)
_KINKS = (
    "The study is of the mesh's own surface, which has kinks or junctions. The data hold within its cells, and the "
    "study has added the sources that balance the solution between them."
)


class Study:
    """`exact` holds the solution, by unknown. `data` holds the open data, derived or given, for use as `params`."""

    def __init__(self, statement: Statement, marker: Marker, picks: Picked | None = None) -> None:
        self._statement, self._marker, self._picks, problem = statement, marker, picks, statement.problem
        self._faults, self._inconsistencies = findings(statement), inconsistencies(statement)
        self._free, self._orders = free_constants(statement), time_orders(statement.terms, len(problem.unknowns))
        self._order = max(self._orders)  # In time; 0 for a steady problem.
        self.exact = problem.by_unknown(statement.solution)
        values = statement.data | {name: joined(problem.mesh, pieces) for name, pieces in statement.by_site().items()}
        self.data: dict[Expr, Expr] = {statement.calls[name]: problem.users(value) for name, value in values.items()}
        if picks:
            self.data |= {sp.Symbol(name): value for name, value in picks.values.items() if name in statement.numbers}

    def run(
        self,
        levels: int = 4,
        *,
        params: Params = None,
        expected: Mapping[Key, Mapping[str, float | None]] | None = None,
        tolerance: float = 0.25,
        scheme: Scheme | str | None = None,
        t_end: float = 0.5,
        allow_inconsistency: bool = False,
        **options: object,
    ) -> Report:
        """Solve on the form's mesh and `levels - 1` refinements of it, and compare the rates with those expected.

        While the rates have not settled, it refines further if that is cheap. A rate passes if it is at most
        `tolerance` short. `expected` overrides some, as in `{u: {"L2": 2.5}}`; None there means no expectation.
        `allow_inconsistency` accepts stabilisation that does not vanish at the solution.

        A form with time derivatives runs from 0 to `t_end`, and the order of `scheme` is measured too, as the norm
        "time". Other `options`, such as `solver`, go to the solver.
        """
        if not is_integer(levels) or levels < 2:
            raise FormError(f"A rate needs at least 2 levels, not {levels!r}.")
        tolerance = float(real_array(tolerance, "`tolerance`", FormError))
        if not isinstance(expected, Mapping | None):
            raise FormError(f'`expected` maps an unknown to its rates, like {{u: {{"L2": 2}}}}; got {quote(expected)}.')
        statement, order = self._statement, self._order
        if scheme is not None and not order:
            raise FormError("`scheme` is for forms with a time derivative, and this one has none.")
        known = inspect.signature(evolve if order else solve).parameters
        for name in options.keys() - known:
            raise FormError(f"There is no option {name!r}. {choices(name, ['levels', *known])}")
        chosen = scheme_of(scheme, order, any(term.explicit for term in statement.terms)) if order else None
        series, highest = self._series(chosen, expected or {})
        numbers = statement.numbers | Data.of(params).numbers()
        is_real = not statement.is_complex(numbers)  # Otherwise no term has a sign.
        stated = self._with_stated_l2(expected or {})
        for s in series:
            if s.norm == "L2" and is_real and s.part not in stated:
                s.advective_from = advective_size(statement, s.part, numbers)
        failures = self._faults + (wrong_signs(statement, numbers) if is_real else [])
        is_sound = not failures and (allow_inconsistency or not self._inconsistencies)
        dofs: list[int] = []

        def wants_more(group: list[Series], done: int) -> bool:
            is_open = is_sound and any(s.is_unsettled(tolerance) for s in group)
            return done < levels or (done < levels + _MORE_LEVELS and is_open)

        mesh, form = with_tags(statement)
        in_time, in_space = [s for s in series if s.norm == "time"], [s for s in series if s.norm != "time"]
        affordable = _CHEAP[mesh.dim] / 2**mesh.dim / (10 if order else 1)
        if mesh.num_cells < _TINY and not order and not self._is_solvable(form, mesh, numbers, options):
            mesh = mesh.refine()  # On so few cells, even a stable pair can have too few free dofs.
        try:
            while wants_more(in_space, len(dofs)) and (len(dofs) < levels or dofs[-1] <= affordable):
                mesh = mesh.refine() if dofs else mesh
                level = Level(statement, form, mesh, self._free, numbers, options)
                if chosen and not dofs:
                    self._in_time(level, in_time, chosen, t_end, wants_more)
                if order:
                    solution, time = self._solution(level, t_end, 2.0 ** (len(dofs) * highest)), t_end
                else:
                    solution, time = level.steady(is_linear(form)), numbers.get("t", 0.0).real
                dofs.append(level.space.num_dofs)
                _record(in_space, level, level.size, solution, level.targets(time))
        except SolveError as error:
            failures.append(f"The solve failed on level {len(dofs) + 1}. {error}")

        notes = for_low_rates(statement, series, tolerance) if is_sound and not failures else []
        failures += filter(None, (s.failure(tolerance) for s in series))
        if self._inconsistencies and not allow_inconsistency:
            if not failures:
                notes.append(HIGH_ORDER)
            failures = self._inconsistencies + failures
        notes += [_CURVED_WALL.format(site.where) for site in statement.curved_walls]
        if has_kinks(mesh):
            notes.append(_KINKS)
        return Report(statement.problem, series, dofs, failures, notes + self._picked())

    def _is_solvable(self, form: Form, mesh: Mesh, numbers: dict[str, complex], options: dict[str, object]) -> bool:
        try:
            Level(self._statement, form, mesh, self._free, numbers, options).steady(is_linear(form))
        except SolveError:
            return False
        return True

    def _series(
        self, scheme: Scheme | None, expected: Mapping[Key, Mapping[str, float | None]]
    ) -> tuple[list[Series], float]:
        """An empty series for each norm of each part; and the highest rate that the elements promise."""
        statement, trial = self._statement, self._statement.problem.trial
        own = expected_rates(trial.space, statement.galerkin, any(statement.flags) or statement.has_fluxes)
        goals: list[dict[str, float | None]] = [{**rates, "L2": rates.get("L2")} for rates in own]
        if scheme:
            promised = order_of(scheme)
            # Unless its last stage is the new state, constraints may cost a scheme its order.
            if 0 in self._orders and isinstance(scheme, ButcherTableau) and not scheme.is_stiffly_accurate():
                promised = min(promised, 2)
            for rates, order in zip(goals, self._orders):
                rates["time"] = promised if order else None
        self._override(goals, expected)
        series = [
            Series(p, trial.names[p], norm, [], [], 0.0, goal)
            for p, rates in enumerate(goals)
            for norm, goal in rates.items()
        ]
        return series, max([1, *(rate for rates in own for rate in rates.values())])

    def _solution(self, level: Level, t_end: float, gain: float) -> Field:
        """The steps shrink so that their error falls by the `gain` of that in space."""
        if self._order == 2:
            return level.evolved("newmark", t_end, math.ceil(8 * gain ** (1 / 2)), True)
        return level.evolved("radau5", t_end, math.ceil(4 * gain ** (1 / 3)), False)

    def _picked(self) -> list[str]:
        if not self._picks:
            return []
        names = self._statement.problem.trial.names
        values = [*zip(names, self._statement.solution), *self._picks.values.items()]
        lines = ["formc has picked", *(f"{name} = {quote(value)}" for name, value in values)]
        kinds = {"dx": "in the cells", "ds": "on the boundary", "dS": "on interfaces"}
        places = " and ".join(dict.fromkeys(kinds[term.measure.kind] for term in self._picks.added))
        notes = ["\n    ".join(lines)]
        if places:
            notes.append(f"The form has no open data to balance that {places}, so the study adds sources.")
        return notes

    def changes_from(self, space: Space, stabilisation: Form | None, parameters: Mapping[str, complex]) -> list[str]:
        """How the form differs from what a written test was made for, in ways that its data cannot show.

        `stabilisation` holds its stabilising and facet terms, in functions of `space`. `parameters` gives each
        parameter that it used a second value, for which the solution must hold too.
        """
        return changes(self._statement, space, stabilisation, parameters)

    def _with_stated_l2(self, expected: Mapping[Key, Mapping[str, float | None]]) -> set[int]:
        """The parts whose rate in L2 the user has given. That rate holds as it stands, whatever the transport."""
        found = (self._statement.problem.leaves_of(key) for key, rates in expected.items() if "L2" in rates)
        return {leaves[0].part for leaves in found if leaves}

    def _override(
        self, goals: list[dict[str, float | None]], expected: Mapping[Key, Mapping[str, float | None]]
    ) -> None:
        problem = self._statement.problem
        for key, rates in expected.items():
            if (leaves := problem.leaves_of(key)) is None or not isinstance(rates, Mapping):
                raise FormError(
                    f'`expected` maps an unknown to its rates, like {{u: {{"L2": 2}}}}; got the key {quote(key)}.'
                )
            own = goals[leaves[0].part]
            for norm, rate in rates.items():
                if norm not in (known := dict.fromkeys([*own, "H1", "Hdiv", "Hcurl"])):
                    raise FormError(f"There is no norm {norm!r} here. {choices(norm, known)}")
                own[norm] = rate

    def _in_time(
        self,
        level: Level,
        series: list[Series],
        scheme: Scheme,
        t_end: float,
        wants_more: Callable[[list[Series], int], bool],
    ) -> None:
        """Compare each run with one of half the step, on one mesh: the error in space then cancels."""
        count = max(16, math.ceil(2 * t_end / level.step_limit(scheme))) if is_conditional(scheme) else 16
        if level.is_complex and self._order == 1:
            level = level.without_spatial_error(t_end)
        coarse, done = level.evolved(scheme, t_end, count, self._order == 2), 0
        while wants_more(series, done):
            fine = level.evolved(scheme, t_end, 2 * count, self._order == 2)
            _record(series, level, t_end / count, coarse, level.parts(fine))
            coarse, count, done = fine, 2 * count, done + 1

    def write_test(self, path: PathLike, *, source: str | None = None, force: bool = False, **settings: object) -> Path:
        """Write a pytest file that holds the exact solution and the data, and repeats the study.

        With `source="model.py:F"` the test imports the live form, so that it guards later changes to it.
        Otherwise it spells the form out. `settings` are those of `run`. An existing file needs `force`.
        """
        if faults := mismatches(self._statement):  # The file holds the data alone, and they may not show it.
            raise FormError(f"No test is written for a form that differs from `strong`. {faults[0]}")
        added = self._picks.added if self._picks else []
        return write_test(self._statement, added, Path(path), source, force, self._marker, settings)

    def __repr__(self) -> str:
        statement = self._statement
        lines = [f"{leaf} = {quote(value)}" for leaf, value in [*statement.exact.items(), *self.data.items()]]
        return "\n    ".join(["Manufactured solution:", *lines])


def _record(series: list[Series], level: Level, size: float, solution: Field, targets: list[Expr]) -> None:
    parts = level.parts(solution)
    for s in series:
        norm = "L2" if s.norm == "time" else s.norm
        if not s.sizes:
            s.scale = level.distance(Field(parts[s.part].space), targets[s.part], norm)
        s.sizes.append(size)
        s.errors.append(level.distance(parts[s.part], targets[s.part], norm))
    for s in series:  # A part that is zero is judged by the others.
        largest = max(other.scale for other in series)
        s.scale = s.scale if s.scale > 1e-14 * largest else largest


def manufacture(
    F: Form | Equation,
    exact: Exact | None = None,
    dirichlet: Dirichlet = None,
    data: Params = None,
    strong: Mapping[Key, ExprLike] | None = None,
    *,
    params: Params = None,
    stabilisation: Marker = None,
) -> Study:
    """Derive the open data for which `exact` solves F = 0, and return a study to `run` or `write_test`.

    `exact` maps each unknown, or its name, to an expression. Without it, formc picks a solution, and any
    parameters and coefficients that are missing. `dirichlet` is the region where the first unknown is
    prescribed, or maps unknowns to regions; by default it is wherever the form has no boundary term. `data`
    gives open data that cannot or should not be derived, and `params` the parameters.

    Data derived from a mistyped form fit the mistake. To catch it, state the intended residuals as
    `strong={u: ..., "a boundary": ...}`. For `stabilisation`, see `strong_form`.

    >>> f = sp.Function("f")(x, y)
    >>> study = fc.manufacture((dot(grad(u), grad(v)) - f * v) * dx, {u: x**3 * y}, strong={u: -laplace(u) - f})
    >>> study.data[f], study.run(levels=3).passed
    (-6*x*y, True)
    """
    for name, value in (("data", data), ("strong", strong), ("params", params)):
        if not isinstance(value, Mapping | None):
            raise FormError(f"`{name}` is a dictionary, not {quote(value)}.")
    given = {**(params or {}), **(data or {})}
    if exact is None:
        picks = picked(F, dirichlet, given, strong or {}, stabilisation)
        return Study(picks.statement, stabilisation, picks)
    return Study(Statement(F, exact, dirichlet, given, strong or {}, stabilisation), stabilisation)
