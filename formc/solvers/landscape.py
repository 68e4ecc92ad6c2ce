"""An energy as a function of the free dofs: its value, its derivatives, and a search along a line."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy as sp

from formc.algebra.matrix import Matrix
from formc.arrays import Array
from formc.assembly.assembler import matrix_of, number_of, vector_of
from formc.assembly.constraints import Conditions, Constraints
from formc.assembly.runner import NotFinite
from formc.errors import FormError, SolveError
from formc.language.data import Data
from formc.language.fields import Field
from formc.language.forms import Form
from formc.language.functions import TestFunctions, TrialFunctions
from formc.language.operators import curl, div, grad, inner
from formc.language.printing import quote
from formc.language.supports import own_measure
from formc.language.transforms import derivative, filled
from formc.memos import Recent, memo
from formc.solvers.definite import Definite
from formc.solvers.layout import Layout
from formc.spaces.space import Space

UNBOUNDED = "The energy has no minimum here: it falls without bound. A condition may be missing."
_EXTENT = sp.Symbol("extent")
_DERIVATIVES = {"full": grad, "normal": div, "tangential": curl}  # By an element's continuity.


@dataclass(frozen=True)
class Point:
    x: Array
    energy: float
    gradient: Array


class Landscape:
    """`metric` is the inner product of the space's own norm, which makes a gradient a direction on any mesh."""

    def __init__(self, E: Form, w: Field, bcs: Conditions, data: Data) -> None:
        if w.function.is_complex:
            raise FormError("minimize needs a real Field. Write the real and the imaginary part as two unknowns.")
        self.w, self.data = w, data
        self.E, self.first, self.second = _derivatives(E).get((w, data.definitions), lambda: _derived(E, w, data))
        constraints = Constraints(bcs, w.space)
        self.layout, self._prescribed = Layout.of(w.space, constraints.held, w.names), constraints.values(data)
        self._whole_metric = _metric(w.space)
        self.metric = self.layout.restricted(self._whole_metric)

    def whole(self, x: Array) -> Array:
        values = self._prescribed.copy()
        values[self.layout.dofs] = x
        return self.layout.held.merged(self._prescribed, values)

    def energy(self, x: Array) -> float:
        """Infinite where it is undefined."""
        self.w.values[:] = self.whole(x)
        try:
            return number_of(self.E, self.data)
        except NotFinite:
            return np.inf

    def point(self, x: Array, energy: float | None = None) -> Point:
        energy = self.energy(x) if energy is None else energy
        self.w.values[:] = self.whole(x)
        return Point(x, energy, self.layout.held.tested(vector_of(self.first, self.data)))

    def hessian(self, x: Array) -> Matrix | None:
        """With the rows of the fixed dofs. None where it is infinite, as that of |grad w|^1.5 is at rest."""
        self.w.values[:] = self.whole(x)
        try:
            return matrix_of(self.second, self.data)
        except NotFinite:
            return None

    def start(self) -> Point:
        """The Field with its boundary values put right: abruptly, or else smoothly if that has less energy."""
        free = self.layout.dofs
        choices = [self.w.values[free]]
        gap = self.whole(choices[0]) - self.w.values
        if gap.any() and len(free):
            pull = self.layout.held.tested(self._whole_metric @ gap)
            choices.append(choices[0] - Definite(self.metric, self.layout)(pull))
        try:
            best = min(choices, key=self.energy)
            self.w.values[:] = self.whole(best)
            return self.point(best, number_of(self.E, self.data))
        except NotFinite as error:
            raise SolveError(f"The minimisation cannot begin. {error} Try another starting value.") from None

    def search(self, start: Point, step: Array, may_lengthen: bool) -> tuple[Point, float] | None:
        """A lower point and its share of the step, which is halved until Armijo's rule holds, or else doubled."""
        slope, length = float(start.gradient @ step), 1.0
        while not (energy := self.energy(start.x + length * step)) < start.energy + 1e-4 * length * min(slope, 0):
            length /= 2 if length > 1e-3 else 16
            if length < 1e-100 or np.array_equal(start.x + length * step, start.x):
                return None
        factor = 2.0 if length == 1 and may_lengthen else 0.5  # A step that was cut may be far too long still.
        while (length < 1 or may_lengthen) and (further := self.energy(start.x + factor * length * step)) < energy:
            length, energy = factor * length, further
            if length > 1e60:
                break
        if length > 1e60 or energy < -1e250:
            raise SolveError(UNBOUNDED)
        return self.point(start.x + length * step, energy), length


@memo
def _derivatives(E: Form) -> Recent[object, tuple[Form, Form, Form]]:
    return Recent()


def _derived(E: Form, w: Field, data: Data) -> tuple[Form, Form, Form]:
    E = filled(E, data.definitions)  # Open data may hold the Field.
    first = derivative(E, w)
    if not first.integrals:
        raise FormError(f"The energy {quote(E)} does not depend on {w.name!r}.")
    return E, first, derivative(first, w)


@memo
def _metric(space: Space) -> Matrix:
    low, high = space.mesh.bounds()
    form, extent = Form([]), float((high - low).max())
    for part, u, v in zip(space.parts, TrialFunctions(space), TestFunctions(space)):
        measure = own_measure(part)
        form += inner(u, v) * measure
        continuity = "full" if part.family == "CR" else part.element.continuity
        if continuity in _DERIVATIVES and part.family not in ("R", "Trace"):
            form += _EXTENT**2 * inner(_DERIVATIVES[continuity](u), _DERIVATIVES[continuity](v)) * measure
    return matrix_of(form, Data.of({_EXTENT: extent}))
