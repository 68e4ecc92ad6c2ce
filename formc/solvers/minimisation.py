"""`minimize`: descent by Newton's method with a shifted Hessian, or by SciPy's nonlinear conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from formc.algebra.matrix import Matrix
from formc.arrays import Array
from formc.assembly.constraints import Conditions
from formc.assembly.runner import NotFinite
from formc.errors import FormError, SolveError, choices
from formc.language.data import Data, Params
from formc.language.fields import Field, Info
from formc.language.forms import Form, as_form
from formc.language.printing import quote
from formc.solvers import progress
from formc.solvers.definite import Definite, Indefinite
from formc.solvers.iterates import Callback, checked_callback, iterating
from formc.solvers.landscape import UNBOUNDED, Landscape, Point
from formc.solvers.options import Options
from formc.solvers.preconditioners import Preconditioner, incomplete_root

_LIMITS = {"newton": 200, "cg": 10_000}
_LEAST_SHIFT = 1e-10  # Of the Hessian's size. Less negative curvature than this counts as none.


def minimize(
    E: Form,
    w: Field,
    bcs: Conditions = (),
    params: Params = None,
    *,
    method: str = "newton",
    rtol: float = 1e-10,
    max_iterations: int | None = None,
    callback: Callback = None,
) -> Field:
    """A local minimum of the functional E. The Field w holds the start, and receives the result.

    Every step lowers the energy, and it does not stop at a maximum or a saddle. `method` is "newton", or "cg"
    for nonlinear conjugate gradients. `callback` is called with the Field after each step, and `w.info.history`
    has the norms of the gradient. After a failure, w is as it was.

    >>> w = fc.interpolate(0.1, V)
    >>> round(fc.evaluate(fc.minimize((w**2 - 4) ** 2 * dx, w), [0.5, 0.5]), 9)
    2.0
    """
    if as_form(E).arguments:
        raise FormError(f"minimize needs a functional, and {quote(E)} has a test or trial function. Write it in w.")
    if not isinstance(w, Field):
        raise FormError(f"minimize varies a Field, not {quote(w)}.")
    if method not in _LIMITS:
        raise FormError(f"There is no method {method!r}. {choices(method, _LIMITS)}")
    w.space.mesh.ranks.require_one_process("minimize")
    options, info = Options(rtol=rtol, max_iterations=max_iterations), Info()
    with iterating(w, info, checked_callback(callback)) as after_step, progress.shown("Minimising", w.space.mesh.ranks):
        land = Landscape(E, w, bcs, Data.of(params))
        descent = _Descent(land, options.rtol, options.max_iterations or _LIMITS[method], info, after_step)
        w.values[:] = land.whole(descent.run(descent.by_newton if method == "newton" else descent.by_cg))
    return w


class _Descent:
    def __init__(self, land: Landscape, rtol: float, limit: int, info: Info, after_step: Callable[[Array], object]):
        self.land, self.rtol, self.limit, self.info, self.after_step = land, rtol, limit, info, after_step
        self.here = self.first = land.start()
        self.shift = 0.0  # The last multiple of the metric that was added to the Hessian, as a share of its size.
        info.history.append(float(np.linalg.norm(self.here.gradient)))

    def run(self, descend: Callable[[], None]) -> Array:
        """`descend` goes on until the gradient vanishes."""
        while len(self.here.x):
            start = self.here
            descend()
            if self._leaves_a_saddle():
                continue
            # Far down an endless slope, the gradient passes for rounding too. But it has not become any smaller.
            is_as_steep = np.linalg.norm(self.here.gradient) > 1e-4 * np.linalg.norm(start.gradient)
            if self.shift and is_as_steep and self.here.energy < -1e6 * abs(start.energy):
                raise SolveError(UNBOUNDED, self.info.history)
            break
        return self.here.x

    def _move(self, point: Point) -> None:
        if len(self.info.history) > self.limit:
            raise self._failure(f"{self.limit} iterations were not enough. Start nearer, or raise max_iterations.")
        self.here = point
        self.info.history.append(float(np.linalg.norm(point.gradient)))
        progress.note(f"step {len(self.info.history) - 1}, energy {point.energy:.10g}")
        self.after_step(self.land.whole(point.x))

    def _failure(self, cause: str) -> SolveError:
        return SolveError(f"The minimisation did not converge: {cause}", self.info.history)

    def _shifted(self, whole: Matrix | None, least: float, use: Callable[[Definite], Array]) -> Array:
        """Add more and more of the metric to the Hessian, until `use` finds it positive definite."""
        layout, metric = self.land.layout, self.land.metric
        H = metric.with_entries(0 * metric.local.data) if whole is None else layout.restricted(whole)
        sizes = np.ones(len(layout.dofs))  # Each part has its own units.
        for rows, _ in layout.by_part:
            sizes[rows] = abs(H.diagonal[rows]).sum() / metric.diagonal[rows].sum() or 1.0
        metric, shift = metric.scaled(np.sqrt(sizes)), least
        while shift < 1e30:
            self.info.factorisations += 1
            try:
                solver = Definite(Matrix(H.local + shift * metric.local, H.sharing) if shift else H, layout)
                result = use(solver)
            except Indefinite:
                shift = 4 * shift if shift > 1e-5 else max(100 * shift, self.shift / 16, _LEAST_SHIFT)
                continue
            self.shift, self.info.solver = shift, solver.name
            self.info.iterations += solver.iterations
            return result
        raise self._failure("the Hessian is out of all proportion.")

    def _scale(self, whole: Matrix | None) -> float:
        """A typical difference of energies: what has been gained so far, or what the solution stores."""
        x = self.land.whole(self.here.x)
        return max(self.first.energy - self.here.energy, 0.0 if whole is None else abs(float(x @ (whole @ x))))

    def _is_rounding(self, whole: Matrix | None) -> bool:
        """Whether the gradient is no more than the rounding of the terms that cancel in it."""
        if whole is None:
            return not self.here.gradient.any()
        layout = self.land.layout
        terms = whole.size_times(abs(self.land.whole(self.here.x)))[layout.dofs]
        return bool((layout.norms(self.here.gradient) <= 1e-15 * layout.norms(terms)).all())

    def by_newton(self) -> None:
        least, before = 0.0, np.inf
        while not self._is_rounding(H := self.land.hessian(self.here.x)):
            step = self._shifted(H, least, lambda solve: solve(-self.here.gradient))
            promise, scale = -float(self.here.gradient @ step), self._scale(H)
            if promise <= self.rtol**2 * scale or before / 2 <= promise <= 1e-16 * scale:
                return
            is_near = promise <= 1e-8 * max(scale, 1e-5 * abs(self.here.energy))
            found = self._by_slopes(step) if is_near else None
            found = found or self.land.search(self.here, step, may_lengthen=self.shift > 0) or self._by_slopes(step)
            if found is None and (is_near or self.shift > 1e6):
                self._require(is_near)
                return
            if found is None or found[1] < 0.1:  # The step had to be cut, so the Hessian is not to be trusted so far.
                least = max(10 * self.shift, 1e-4)
            else:
                least = least / 100 if least > 1e-5 else 0.0
            if found:
                before = promise
                self._move(found[0])

    def _require(self, is_converged: bool) -> None:
        if not is_converged:
            raise self._failure("no step lowers the energy, though its gradient is not zero. It may have a kink here.")

    def _by_slopes(self, step: Array) -> tuple[Point, float] | None:
        """Where rounding hides the fall of the energy, the slope's fall to nearly zero shows it."""
        try:
            point = self.land.point(self.here.x + step)
        except NotFinite:
            return None
        promise = -float(self.here.gradient @ step)
        gained = self.first.energy - self.here.energy
        is_level = point.energy <= self.here.energy + 1e-9 * (abs(self.here.energy) + gained)
        return (point, 1.0) if is_level and abs(point.gradient @ step) < promise / 2 else None

    def _leaves_a_saddle(self) -> bool:
        """If the Hessian is indefinite, go down along its lowest mode, which inverse iteration finds."""
        land, H = self.land, self.land.hessian(self.here.x)

        def certified(solve: Definite) -> Array:
            solve.certify()
            return self.here.x

        def lowest_mode(solve: Definite) -> Array:
            mode = land.metric.sharing.random()
            for _ in range(30):
                mode = solve(land.metric @ mode)
                mode /= mode[abs(mode).argmax()]
            return mode

        self.shift = 0.0
        self._shifted(H, 0.0, certified)
        is_flat = H is not None and not H.among(land.layout.dofs).local.data.any()
        if self.shift <= _LEAST_SHIFT and not is_flat:
            return False
        step = 1e-2 * (abs(self.here.x).max() or 1.0) * self._shifted(H, self.shift, lowest_mode)
        for direction in (step, -step):
            found = land.search(self.here, direction, may_lengthen=True)
            if found and self.here.energy - found[0].energy > 1e-14 * abs(self.here.energy):
                self._move(found[0])
                return True
        return False

    @cached_property
    def _root(self) -> tuple[Preconditioner, Preconditioner]:
        return incomplete_root(self.land.metric.local)

    def by_cg(self) -> None:
        """In variables for which the metric is about the identity. A search before each run finds their scale."""
        root, transposed = self._root
        self.info.solver, largest = "nonlinear cg", 0.0
        while slope := float(np.linalg.norm(downhill := -transposed(self.here.gradient))):
            start, largest = self.here, max(largest, slope)
            # Rounding hides the energy's last changes. The gradient still shows them, and by then it is linear.
            is_near = slope < 1e-4 * largest
            if slope <= self.rtol * largest or self._is_rounding(self.land.hessian(start.x)):
                return
            step = root(downhill)
            reach = (abs(start.x).max() or 1.0) / abs(step).max()
            found = None if is_near else self.land.search(start, reach * step, may_lengthen=True)
            if found:
                self._move(found[0])
            self._conjugate_gradients(reach * (found[1] if found else 1e-6) * slope, largest, by_slopes=not found)
            if not found and np.linalg.norm(transposed(self.here.gradient)) > slope / 2:
                H = self.land.hessian(self.here.x)
                step = self._shifted(H, 0.0, lambda solve: solve(-self.here.gradient))
                self._require(-float(self.here.gradient @ step) <= 1e-14 * self._scale(H))
                return

    def _conjugate_gradients(self, unit: float, largest: float, by_slopes: bool) -> None:
        """One run of SciPy's, which expects the variables and the energy to be of order one."""
        from scipy import optimize

        root, transposed = self._root
        anchor, seen = self.here, {}
        if not (slope := float(np.linalg.norm(transposed(anchor.gradient)))):
            return

        def objective(y: Array) -> tuple[float, Array]:
            try:
                seen[y.tobytes()] = point = self.land.point(anchor.x + unit * root(y))
            except NotFinite:
                return 1e10, 0 * y
            rise = point.energy - anchor.energy
            if by_slopes:  # The trapezoidal rule.
                rise = (point.gradient + anchor.gradient) @ (point.x - anchor.x) / 2
            return min(rise / (unit * slope), 1e10), transposed(point.gradient) / slope

        def accept(y: Array) -> None:
            self._move(seen.get(y.tobytes()) or self.land.point(anchor.x + unit * root(y)))
            seen.clear()

        goal = max(self.rtol, 0 if by_slopes else 1e-5) * largest / slope
        options = {"gtol": goal, "norm": 2, "maxiter": self.limit + 1}
        optimize.minimize(objective, np.zeros(len(anchor.x)), jac=True, method="CG", callback=accept, options=options)
