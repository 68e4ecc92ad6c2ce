"""Measures, and the forms that integrands times measures add up to."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias, cast

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from sympy.printing.printer import Printer

from formc.arrays import is_integer, real_array
from formc.elements.quadrature import SCHEMES, CustomRule
from formc.errors import FormError, choices
from formc.language.expressions import one_mesh, scalar, tensor
from formc.language.functions import Component, Function
from formc.language.leaves import Expr, ExprLike, Leaf
from formc.language.naming import summands
from formc.language.printing import Legend, quote, text
from formc.language.walks import nodes
from formc.mesh.mesh import Mesh
from formc.mesh.regions import Region, is_callable, pieces

_DOMAINS = {"dx": r"\Omega", "ds": r"\partial\Omega", "dS": r"\mathcal{F}", "dK": r"\partial K"}


@dataclass(frozen=True, eq=False, repr=False)
class Measure:
    """Where and how to integrate. Call a measure to narrow it."""

    kind: str
    region: Region = None  # For dP, the point or its tag.
    degree: int | None = None
    rule: str | CustomRule = "gauss"
    domain: Mesh | None = None
    plus: Region = None

    _op_priority = 100.0  # SymPy and NumPy leave `integrand * measure` to the measure.
    __array_ufunc__ = None

    def __call__(
        self,
        region: Region | Mesh = None,
        *,
        degree: int | None = None,
        rule: str | tuple[ArrayLike, ArrayLike] | None = None,
        domain: Mesh | None = None,
        plus: Region = None,
    ) -> Measure:
        if isinstance(region, Mesh):
            region, domain = None, region
        if degree is not None and not (is_integer(degree) and degree >= 0):
            raise FormError(f"A quadrature degree is an integer from 0 up, not {degree!r}.")
        if domain is not None and not isinstance(domain, Mesh):
            raise FormError(f"`domain` is a Mesh, not {domain!r}. For a part of it, write {self.kind}(region).")
        if plus is not None and self.kind != "dS":
            raise FormError(f"Only dS has a plus side; {self.kind} has none.")
        if region is not None and self.kind == "dP" and not (is_integer(region) or _are_names(region)):
            region = tuple(real_array(region, "The coordinates of dP's point", FormError).ravel().tolist())
        elif isinstance(region, list | np.ndarray):
            region = region.copy()
        return Measure(
            self.kind,
            self.region if region is None else region,
            self.degree if degree is None else degree,
            _checked_rule(rule) or self.rule,
            self.domain if domain is None else domain,
            self.plus if plus is None else plus,
        )

    @property
    def place(self) -> tuple[Hashable, ...]:
        """Equal for measures that cover the same cells or facets."""
        named = [
            tuple(id(p) if is_callable(p) or isinstance(p, np.ndarray) else (type(p), repr(p)) for p in pieces(region))
            for region in (self.region, self.plus)
        ]
        return self.kind, *named

    def point(self, dim: int) -> tuple[float, ...] | None:
        """The coordinates that dP was given, or None for a tag. With one coordinate, a number is that."""
        if is_integer(self.region):
            return (float(self.region),) if dim == 1 else None
        return None if _are_names(self.region) else cast(tuple[float, ...], self.region or ())

    def __rmul__(self, integrand: Expr) -> Form:
        if isinstance(integrand, Form | Measure):
            raise FormError("An integrand takes one measure, and this one has two.")
        return Form([Integral(scalar(integrand, "An integrand"), self)])

    def __add__(self, other: Form | float) -> Form:
        raise FormError(f"Measures do not add; forms do. Write integrand * {self.kind} + integrand * {other}.")

    def __mul__(self, other: ExprLike) -> Form:
        raise FormError(f"The measure comes last: write integrand * {self.kind}.")

    def __repr__(self) -> str:
        options = [] if self.region is None else [quote(self.region)]
        options += [] if self.degree is None else [f"degree={self.degree}"]
        options += [] if self.rule == "gauss" else [f"rule={self.rule!r}" if self.rule in SCHEMES else "rule=..."]
        options += [] if self.plus is None else [f"plus={quote(self.plus)}"]
        return self.kind + (f"({', '.join(options)})" if options else "")

    def latex(self, integrand: str) -> str:
        if self.kind == "dP":
            where = region_latex(self.region) if _are_names(self.region) else self.region
            return rf"\left. {integrand} \right|_{{{where}}}"
        domain = _DOMAINS[self.kind] if self.region is None else region_latex(self.region)
        over_cells = r"\sum_K " if self.kind == "dK" else ""
        return rf"{over_cells}\int_{{{domain}}} {integrand} \, \mathrm{{d}}{'s' if over_cells else self.kind[1]}"


def _are_names(region: Region) -> bool:
    return bool(pieces(region)) and all(isinstance(piece, str) for piece in pieces(region))


def region_latex(region: Region) -> str:
    names = [getattr(piece, "__name__", "region") if is_callable(piece) else piece for piece in pieces(region)]
    return r" \cup ".join(sp.latex(name) if isinstance(name, sp.Basic) else sp.latex(str(name)) for name in names)


def _checked_rule(rule: str | tuple[ArrayLike, ArrayLike] | None) -> str | CustomRule | None:
    if rule is None or isinstance(rule, str):
        if rule is not None and rule not in SCHEMES:
            raise FormError(f"There is no quadrature rule {rule!r}. {choices(rule, SCHEMES)}")
        return rule
    if not isinstance(rule, tuple | list) or len(rule) != 2:
        raise FormError(f"`rule` is one of {SCHEMES}, or a pair (points, weights).")
    points, weights = (real_array(part, "The points and weights of a rule", FormError) for part in rule)
    if weights.ndim != 1 or points.ndim not in (1, 2) or len(points) != len(weights) or not len(weights):
        raise FormError(f"A rule needs one row of points per weight; got shapes {points.shape} and {weights.shape}.")
    return tuple(map(tuple, np.column_stack([points, weights]).tolist()))


def _measure(kind: str, description: str) -> Measure:
    measure = Measure(kind)
    vars(measure)["__doc__"] = description
    return measure


dx = _measure(
    "dx",
    """The cells. Narrow it as dx(region), dx(degree=4), dx(rule="vertex") or dx(domain=mesh).

    >>> round(fc.assemble(1 * dx(x < 0.25, domain=mesh)), 12)
    0.25
    """,
)
ds = _measure(
    "ds",
    """The boundary facets, or those of a region.

    >>> round(fc.assemble(x * ds(["top", "right"], domain=mesh)), 12)
    1.5
    """,
)
dS = _measure(
    "dS",
    """The interior facets, each once. `plus` names the cells that are on the plus side.

    >>> n = fc.FacetNormal(mesh)
    >>> round(fc.assemble(plus(n)[0] * dS(sp.Eq(x, 0.5), plus=x > 0.5)), 12)
    -1.0
    """,
)
dK = _measure(
    "dK",
    """The boundary of every cell, or of every cell in a region, with the cell's own values and normal.

    >>> round(fc.assemble(1 * dK(domain=fc.unit_interval(5))))
    10
    """,
)
dP = _measure(
    "dP",
    """The value at a point, as for a point source; or the sum over the points of a tag.

    >>> round(float(fc.assemble(3 * v * dP((0.3, 0.6))).sum()), 12)
    3.0
    """,
)


@dataclass(frozen=True)
class Integral:
    integrand: Expr
    measure: Measure
    # The term that this was derived from. No rule is exact for a term that is no polynomial, so all that
    # derives from one takes its rule: a Jacobian then fits its residual, and a right side its left.
    origin: Expr | None = None
    explicit: bool = False  # For semi-implicit time stepping.

    def summands(self, expression: Expr) -> Sequence[Expr]:
        """A named sum can stay whole if the rule is given."""
        is_chosen = self.measure.degree is None and self.measure.rule == "gauss"
        return summands(expression) if is_chosen else tuple(sp.Add.make_args(expression))

    def terms(self) -> list[Integral]:
        """One integral for each term of the integrand."""
        terms = [term for term in self.summands(self.integrand) if not (term.is_Number and term.is_zero)]
        return [replace(self, integrand=term, origin=term if self.origin is None else self.origin) for term in terms]


# A sum keeps its two sides as they are until it is read, so that adding n forms takes time linear in n.
_Summands: TypeAlias = "list[Integral] | tuple[_Summands, _Summands]"


class Form:
    """A sum of integrals. Forms add, subtract and scale; `a == L` and `F == 0` are equations to solve.

    `integrals` lists them, each with its `integrand` and `measure`. `mesh` is None if nothing in the form says.

    >>> a = u * v * dx
    >>> 2 * a - x * v * ds("top")
    2*u*v*dx - x*v*ds('top')
    """

    _op_priority = 100.0
    __array_ufunc__ = None

    def __init__(self, integrals: Iterable[Integral], arguments: Iterable[Function] = (), mesh: Mesh | None = None):
        listed = list(integrals)
        self._summands: _Summands = listed
        leaves = [node for node in nodes(*(term.integrand for term in listed)) if isinstance(node, Leaf)]
        functions = [*arguments, *(leaf.function for leaf in leaves if isinstance(leaf, Component))]
        meshes = [leaf.mesh for leaf in leaves] + [term.measure.domain for term in listed]
        self.mesh = one_mesh([mesh, *meshes, *(function.space.mesh for function in functions)])
        self.test, self.trial = (_one_function(functions, role) for role in ("test", "trial"))
        # What `derivative` has assumed: pairs of the name of open data, and a leaf or parameter that they lack.
        self.independent: frozenset[tuple[str, Expr]] = frozenset()

    @cached_property
    def integrals(self) -> tuple[Integral, ...]:
        found: list[Integral] = []
        pending = [self._summands]
        while pending:
            if isinstance(summands := pending.pop(), list):
                found += summands
            else:
                pending += reversed(summands)
        return tuple(found)

    @property
    def arguments(self) -> list[Function]:
        """The test function, then the trial function. A form that has become zero remembers them."""
        return [function for function in (self.test, self.trial) if function]

    def terms(self) -> list[Integral]:
        return [term for integral in self.integrals for term in integral.terms()]

    def derived(self, integrals: Iterable[Integral], arguments: Iterable[Function | None] | None = None) -> Form:
        """A form that derives from this one. Unless told otherwise, it keeps the test and trial functions."""
        form = Form(integrals, self.arguments if arguments is None else filter(None, arguments), self.mesh)
        form.independent = self.independent
        return form

    def mapped(self, change: Callable[[Expr], Expr], arguments: Iterable[Function | None]) -> Form:
        """A form derived term by term, with these test and trial functions."""
        terms = [replace(term, integrand=change(term.integrand)) for term in self.terms()]
        return self.derived([term for term in terms if term.integrand != 0], arguments)

    def edited(self, change: Callable[[Expr], Expr]) -> list[Integral]:
        return [
            replace(term, integrand=change(term.integrand), origin=None if term.origin is None else change(term.origin))
            for term in self.integrals
        ]

    def subs(self, *args: object, **options: object) -> Form:
        """SymPy's `subs` on every integrand. Substituting for a function reaches its derivatives."""
        # A function that is replaced by zero is gone; one that is only multiplied by zero is not.
        kept = [f for f in self.arguments if sp.Tuple(*f.components[0]).subs(*args, **options)[0] == f.components[0][0]]
        return self.derived(self.edited(lambda e: tensor(e.subs(*args, **options))), kept)

    def __add__(self, other: Form | float) -> Form:
        if isinstance(other, Form):
            total = Form([], self.arguments + other.arguments, one_mesh([self.mesh, other.mesh]))
            total._summands = self._summands, other._summands
            total.independent = self.independent | other.independent
            return total
        if _is_zero(other):
            return self
        raise FormError(f"{quote(other)} has no measure, so it cannot be added to a form. Write (...) * dx.")

    __radd__ = __add__

    def __sub__(self, other: Form | float) -> Form:
        return self.__add__(-other if isinstance(other, Form) else other)

    def __rsub__(self, other: Form | float) -> Form:
        return (-self).__add__(other)

    def __neg__(self) -> Form:
        return self * -1

    def __pos__(self) -> Form:
        return self

    def __mul__(self, factor: ExprLike) -> Form:
        if isinstance(factor, Form | Measure):
            raise FormError("A form can be multiplied by a scalar, but not by another form or a measure.")
        factor = scalar(factor, "The factor of a form")

        def scaled(e: Expr) -> Expr:
            terms = sp.Add.make_args(e) if factor.is_Number else summands(e)
            return sp.Add(*(factor * term for term in terms))

        return self.derived(self.edited(scaled))

    __rmul__ = __mul__

    def __truediv__(self, divisor: ExprLike) -> Form:
        return self.__mul__(1 / scalar(divisor, "The divisor of a form"))

    def __eq__(self, other: Form | float) -> Equation:  # type: ignore[override]
        return Equation(self, other)

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return _as_text([self])

    def _latex(self, printer: Printer) -> str:
        return _as_latex([self], printer)

    def _repr_latex_(self) -> str:
        return f"$\\displaystyle {sp.latex(self)}$"


@dataclass(frozen=True, eq=False)
class Equation:
    """`a == L` or `F == 0`."""

    left: Form
    right: Form | float

    @property
    def residual(self) -> Form:
        if not isinstance(self.right, Form) and not _is_zero(self.right):
            raise FormError(f"The right side of an equation is a form or 0, not {quote(self.right)}. Is dx missing?")
        return self.left.__sub__(self.right)

    def __bool__(self) -> bool:
        def written(form: Form) -> list[tuple[Hashable, ...]]:
            return [(t.integrand, t.measure.place, t.measure.degree, t.measure.rule) for t in form.terms()]

        if isinstance(self.right, Form):
            return written(self.left) == written(self.right)
        return _is_zero(self.right) and not written(self.left)

    def __repr__(self) -> str:
        return _as_text([self.left, self.right])

    def _latex(self, printer: Printer) -> str:
        return _as_latex([self.left, self.right], printer)

    _repr_latex_ = Form._repr_latex_


def legend_of(*forms: object) -> Legend:
    return Legend(*(term.integrand for form in forms if isinstance(form, Form) for term in form.integrals))


def _sum(form: Form, show: Callable[[Expr], str], brackets: str, attach: Callable[[str, Measure], str]) -> str:
    written = ""
    for term in form.integrals:
        negative = not term.integrand.is_Add and term.integrand.could_extract_minus_sign()
        body = show(-term.integrand if negative else term.integrand)
        body = attach(brackets.format(body) if term.integrand.is_Add else body, term.measure)
        if written:
            written += f" - {body}" if negative else f" + {body}"
        else:
            written = f"-{body}" if negative else body
    return written or "0"


def form_text(form: Form, legend: Legend) -> str:
    """A form without the definitions of its names."""
    return _sum(form, lambda e: text(legend.shown(e)), "({})", lambda body, measure: f"{body}*{measure}")


def form_latex(form: Form, legend: Legend, printer: sp.printing.latex.LatexPrinter) -> str:
    def show(expression: Expr) -> str:
        return str(printer._print(legend.shown(expression)))  # noqa: SLF001

    return _sum(form, show, r"\left({}\right)", lambda body, measure: measure.latex(body))


def _as_text(sides: list[object]) -> str:
    legend = legend_of(*sides)
    written = " == ".join(form_text(side, legend) if isinstance(side, Form) else str(side) for side in sides)
    return "\n".join([written, *legend.terse()])


def _as_latex(sides: list[object], printer: sp.printing.latex.LatexPrinter) -> str:
    legend = legend_of(*sides)
    written = " = ".join(form_latex(s, legend, printer) if isinstance(s, Form) else printer._print(s) for s in sides)  # noqa: SLF001
    if not (definitions := legend.latex(printer)):
        return written
    rows = [written, rf"\text{{where }} {definitions[0]}", *definitions[1:]]
    return r"\begin{aligned}" + r" \\ ".join(f"& {row}" for row in rows) + r"\end{aligned}"


def as_form(form: object) -> Form:
    if isinstance(form, Equation):
        raise FormError("A form is needed here, not an equation. Leave out the ==.")
    if not isinstance(form, Form):
        raise FormError(f"A form is needed here, not {quote(form)}. Multiply it by a measure such as dx.")
    return form


def _is_zero(value: object) -> bool:
    return isinstance(value, int | float | sp.Number) and float(value) == 0


def _one_function(functions: list[Function], role: str) -> Function | None:
    found = [function for function in functions if function.role == role]
    for function in found:
        if function.space != found[0].space:
            raise FormError(
                f"This form has {role} functions of two spaces, {found[0].space} and {function.space}. For a "
                f"mixed problem, take them from {role.title()}Functions(V * Q)."
            )
    return found[0] if found else None
