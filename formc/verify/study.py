"""`manufacture`: a convergence study of a form against a solution of one's choice."""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any, cast

from formc.arrays import is_integer, real_array
from formc.errors import FormError, SolveError, choices
from formc.files import PathLike
from formc.language.data import Data, Params
from formc.language.fields import Field
from formc.language.forms import Equation, Form
from formc.language.leaves import Expr, ExprLike
from formc.language.printing import quote
from formc.solvers.stability import is_conditional
from formc.solvers.stationary import solve
from formc.solvers.tableaux import ButcherTableau, Scheme, order_of, scheme_of
from formc.solvers.transient import evolve
from formc.verify.checks import findings, free_constants, mismatches
from formc.verify.expectations import expected_rates, time_orders
from formc.verify.levels import Level, is_linear, with_tags
from formc.verify.problem import Key
from formc.verify.pytest_file import write_test
from formc.verify.report import Report, Series
from formc.verify.statement import Dirichlet, Exact, Statement
from formc.verify.terms import Marker


class Study:
    """`data` holds the open data, derived or given, for use as `params`."""

    def __init__(self, statement: Statement, marker: Marker) -> None:
        self._statement, self._marker = statement, marker
        self._faults, self._free = findings(statement), free_constants(statement)
        self._orders = time_orders(statement.terms, len(statement.problem.unknowns))
        self.data: dict[Expr, Expr] = {
            statement.calls[name]: statement.problem.users(v) for name, v in statement.data.items()
        }

    def run(
        self,
        levels: int = 4,
        *,
        params: Params = None,
        expected: Mapping[Key, Mapping[str, float | None]] | None = None,
        tolerance: float = 0.25,
        scheme: Scheme | str | None = None,
        t_end: float = 0.5,
        **options: object,
    ) -> Report:
        """Solve on the form's mesh and `levels - 1` refinements of it, and compare the rates with those expected.

        A rate passes if it is at most `tolerance` short. `expected` overrides some, as in `{u: {"L2": 2.5}}`;
        None there means no expectation. A form with time derivatives runs from 0 to `t_end`, and the order
        of `scheme` is measured too, as the norm "time". Other `options`, such as `solver`, go to the solver.
        """
        if not is_integer(levels) or levels < 2:
            raise FormError(f"A rate needs at least 2 levels, not {levels!r}.")
        tolerance = float(real_array(tolerance, "`tolerance`", FormError))
        if not isinstance(expected, Mapping | None):
            raise FormError(f'`expected` maps an unknown to its rates, like {{u: {{"L2": 2}}}}; got {quote(expected)}.')
        statement, space = self._statement, self._statement.problem.trial.space
        if scheme is not None and not max(self._orders):
            raise FormError("`scheme` is for forms with a time derivative, and this one has none.")
        known = inspect.signature(evolve if max(self._orders) else solve).parameters
        for name in options.keys() - known:
            raise FormError(f"There is no option {name!r}. {choices(name, ['levels', *known])}")
        stabilised = any(statement.flags) or any(term.measure.kind in ("dS", "dK") for term in statement.terms)
        goals: list[dict[str, Any]] = list(
            expected_rates(space, [t for t, flag in zip(statement.terms, statement.flags) if not flag], stabilised)
        )
        order, highest = max(self._orders), max(rate for rates in [{"": 1}, *goals] for rate in rates.values())
        chosen = scheme_of(scheme, order, any(term.explicit for term in statement.terms)) if order else None
        for rates, own in zip(goals, self._orders):
            rates.setdefault("L2", None)
            rates |= {"time": order_of(chosen) if own else None} if chosen else {}
        if 0 in self._orders and isinstance(chosen, ButcherTableau) and not chosen.is_stiffly_accurate():
            for rates in goals:  # Its last stage is not the new state, so constraints cost it its order.
                rates["time"] = rates["time"] and min(rates["time"], 2)
        self._override(goals, expected or {})

        names = statement.problem.trial.names
        series = [
            Series(p, names[p], norm, [], [], 0.0, goal)
            for p, rates in enumerate(goals)
            for norm, goal in rates.items()
        ]
        (mesh, form), numbers = with_tags(statement), statement.numbers | Data.of(params).parameters
        linear, failures, dofs = is_linear(form), list(self._faults), []
        try:
            for k in range(levels):
                mesh = mesh.refine() if k else mesh
                level = Level(statement, form, mesh, self._free, numbers, options)
                if chosen and k == 0:
                    self._in_time(level, [s for s in series if s.norm == "time"], chosen, t_end, levels)
                # In time, the steps shrink so that their error falls at least as fast as that in space.
                accurate, steps = (
                    ("radau5", 4 * 2 ** (k * highest / 3)) if order == 1 else ("newmark", 8 * 2 ** (k * highest / 2))
                )
                solution = (
                    level.evolved(accurate, t_end, math.ceil(steps), order == 2) if order else level.steady(linear)
                )
                dofs.append(level.space.num_dofs)
                _record(
                    [s for s in series if s.norm != "time"],
                    level,
                    level.size,
                    solution,
                    level.targets(t_end if order else cast(float, numbers.get("t", 0.0))),
                )
        except SolveError as error:
            failures.append(f"The solve failed on level {len(dofs) + 1}. {error}")
        return Report(statement.problem, series, dofs, failures, tolerance)

    def _override(self, goals: list[dict[str, Any]], expected: Mapping[Key, Mapping[str, float | None]]) -> None:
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

    def _in_time(self, level: Level, series: list[Series], scheme: Scheme, t_end: float, levels: int) -> None:
        """Compare each run with one of half the step, on one mesh: the error in space then cancels."""
        first = max(16, math.ceil(2 * t_end / level.step_limit(scheme))) if is_conditional(scheme) else 16
        counts = [first * 2**k for k in range(levels + 1)]
        solutions = [level.evolved(scheme, t_end, count, max(self._orders) == 2) for count in counts]
        for count, (coarse, fine) in zip(counts, pairwise(solutions)):
            _record(series, level, t_end / count, coarse, level.parts(fine))

    def write_test(self, path: PathLike, *, source: str | None = None, force: bool = False, **settings: object) -> Path:
        """Write a pytest file that holds the exact solution and the data, and repeats the study.

        With `source="model.py:F"` the test imports the live form, so that it guards later changes to it.
        Otherwise it spells the form out. `settings` are those of `run`. An existing file needs `force`.
        """
        if faults := mismatches(self._statement):  # The file holds the data alone, and they may not show it.
            raise FormError(f"No test is written for a form that differs from `strong`. {faults[0]}")
        return write_test(self._statement, Path(path), source, force, self._marker, settings)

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
    exact: Exact,
    dirichlet: Dirichlet = None,
    data: Params = None,
    strong: Mapping[Key, ExprLike] | None = None,
    *,
    params: Params = None,
    stabilisation: Marker = None,
) -> Study:
    """Derive the open data for which `exact` solves F = 0, and return a study to `run` or `write_test`.

    `exact` maps each unknown, or its name, to an expression. `dirichlet` is the region where the first
    unknown is prescribed, or maps unknowns to regions; by default it is wherever the form has no boundary
    term. `data` gives open data that cannot or should not be derived, and `params` the parameters.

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
    return Study(
        Statement(F, exact, dirichlet, {**(params or {}), **(data or {})}, strong or {}, stabilisation), stabilisation
    )
