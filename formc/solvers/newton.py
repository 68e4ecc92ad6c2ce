"""Newton's and Picard's iterations, on any residual that is a function of a vector."""

from collections.abc import Callable

import numpy as np

from formc.arrays import Array
from formc.assembly.runner import NotFinite
from formc.errors import SolveError
from formc.solvers.linear import LinearSystem

NEWTON_STEPS = 50  # The default limit.


def iterate(
    residual: Callable[[Array], Array],
    linearise: Callable[[Array], LinearSystem],
    start: Array,
    prescribed: Array,
    history: list[float],
    rtol: float,
    max_iterations: int,
    method: str = "Newton",
) -> Array:
    """Solve residual(x) = 0 at the free dofs, with x = `prescribed` at the others. Norms go to `history`."""

    def failure(cause: str) -> SolveError:
        norms = ", ".join(f"{norm:.2e}" for norm in history[-8:])
        return SolveError(
            f"{method}'s method did not converge: {cause}" + f" Last residuals: {norms}." * bool(norms), history
        )

    x, settled = start.copy(), False
    try:
        F = residual(x)
    except NotFinite as error:
        raise failure(f"{error} Try another starting value.") from None
    for count in range(max_iterations):
        try:
            system = linearise(x)
            free = system.layout.dofs
            # The first step takes the boundary values along, so that the cells beside them are not crushed.
            gap = prescribed - x
            gap[free] = 0
            history += [float(np.linalg.norm((F + system.whole @ gap)[free]))] * (count == 0)
            step = system.solve(-F, gap, report=False)
        except (NotFinite, SolveError) as error:
            raise failure(
                f"{error} In a nonlinear problem the starting value, such as zero, can be the cause."
            ) from None
        if system.means:  # The step has zero mean, and so must the sum.
            x[free] -= system.means.mean_part(x[free])

        def norm(G: Array, system: LinearSystem = system) -> float:
            return float(np.linalg.norm(G[system.layout.dofs] + system.unbalanced()))

        found = _line_search(residual, x, step, norm, np.inf if gap.any() or settled or method != "Newton" else norm(F))
        if found is None:
            if gap.any() or np.linalg.norm(step) > 1e-7 * np.linalg.norm(x):
                raise failure("no step lowers the residual. Start nearer the solution, or apply the load in steps.")
            return _finished(system, x, F)  # Rounding allows no better.
        x, F, whole_step = found
        history.append(norm(F))
        if whole_step or not gap.any():
            x = np.where(gap != 0, prescribed, x)
            magnitude = abs(x) + 1e-6 * abs(start)
            settled = _converged(system, F[free] + system.unbalanced(), magnitude, history, rtol)
            if settled:
                vectors = system.solve(-F, 0 * F, report=False), step, magnitude
                following, last, size = (float(np.linalg.norm(vector)) for vector in vectors)
                if at_rest(following, last, size, rtol):
                    return _finished(system, x, F)
    raise failure(f"{max_iterations} iterations were not enough. Start nearer the solution, or raise max_iterations.")


def _line_search(
    residual: Callable[[Array], Array], x: Array, step: Array, norm: Callable[[Array], float], before: float
) -> tuple[Array, Array, bool] | None:
    """Halve the step until the residual is finite and, by Armijo's rule, smaller."""
    for length in 0.5 ** np.arange(4 if np.linalg.norm(step) <= 1e-7 * np.linalg.norm(x) else 50):
        try:
            F = residual(x + length * step)
        except NotFinite:
            continue
        with np.errstate(over="ignore"):
            if norm(F) <= (1 - 1e-4 * length) * before and np.isfinite(norm(F)):
                return x + length * step, F, length == 1
    return None


def _converged(system: LinearSystem, r: Array, magnitude: Array, history: list[float], rtol: float) -> bool:
    """Small beside the first residual, and in each part beside the terms that cancel in it."""
    layout = system.layout
    terms = (abs(system.whole) @ magnitude)[layout.dofs]
    shares = [
        np.linalg.norm(r[layout.rows(p)]) / (np.linalg.norm(terms[layout.rows(p)]) + 1e-300) for p in layout.parts
    ]
    return bool(max(shares, default=0) <= (rtol if history[-1] <= rtol * history[0] else 1e-15))


def at_rest(following: float, last: float, size: float, rtol: float) -> bool:
    """Whether the next step's length is negligible, or mere rounding. Large rows can hide an error in the others."""
    return bool(following <= 10 * rtol * size or last / 2 <= following <= 1e-5 * size)


def _finished(system: LinearSystem, x: Array, F: Array) -> Array:
    free = system.layout.dofs
    system.report(system.A @ x[free] - F[free], x[free])
    return x
