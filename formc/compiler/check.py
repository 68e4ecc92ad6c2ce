"""Stage 1. A form and its open data in; terms that are known to make sense out, grouped by where they live."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations_with_replacement, product

import sympy as sp

from formc.elements.cells import Setting
from formc.elements.element import Element
from formc.errors import FormError
from formc.language.data import Definitions, fill, refuse_hidden_slopes
from formc.language.expressions import mesh_of, one_mesh
from formc.language.forms import Form, Integral, Measure
from formc.language.functions import Component, Function
from formc.language.geometry import FacetNormal, Geometric
from formc.language.leaves import AXES, Expr, Leaf, Moved, axis_of, is_symbol, name_of
from formc.language.naming import Named, unnamed
from formc.language.printing import Legend, quote
from formc.language.realness import complex_with
from formc.language.sides import Limit, seen_from_inside
from formc.language.slots import OpenData
from formc.language.supports import with_sides
from formc.language.transforms import filled
from formc.language.walks import nodes, rewrite
from formc.mesh.mesh import Mesh
from formc.mesh.periodicity import Gluing
from formc.mesh.regions import is_callable, pieces
from formc.numerics.numpy_names import SPELLINGS, TAKE_COMPLEX

FACET_KINDS = ("ds", "dS", "dK", "facet values")
_STRUCTURE = (
    sp.Add,
    sp.Mul,
    sp.Pow,
    sp.Piecewise,
    sp.Tuple,
    sp.Max,
    sp.Min,
    sp.And,
    sp.Or,
    sp.Not,
    sp.Xor,
    sp.ITE,
    Limit,
    Named,
)
_PLAIN_ATOMS = (
    type(sp.I),
    sp.Symbol,
    sp.Number,
    sp.NumberSymbol,
    type(sp.zoo),
    sp.logic.boolalg.BooleanAtom,
    sp.core.symbol.Str,
)


@dataclass(frozen=True)
class Group:
    """The terms that one kernel computes."""

    measure: Measure
    terms: tuple[Integral, ...]
    setting: Setting

    @cached_property
    def confined(self) -> list[Component]:
        """One leaf for each part and side that lives on a region only, or at the points of a rule."""
        found = (node for node in nodes(*(term.integrand for term in self.terms)) if isinstance(node, Component))
        chosen = (leaf for leaf in found if leaf.home.support or leaf.home.family == "Quadrature")
        return list({(leaf.function, leaf.part, leaf.side): leaf for leaf in chosen}.values())

    @property
    def has_sides(self) -> bool:
        integrands = (term.integrand for term in self.terms)
        return any(isinstance(node, Leaf | Limit) and node.side for node in nodes(*integrands))


@dataclass(frozen=True, eq=False)
class Checked:
    """A form, or a list of expressions to evaluate, that is ready to compile."""

    mesh: Mesh
    groups: tuple[Group, ...]
    arguments: tuple[Function, ...] = ()  # The test function, then the trial function.
    mapping: str = "identity"  # How evaluated expressions are pulled back.
    complex_names: frozenset[str] = frozenset()  # The parameters and callables that have turned out to be complex.

    @cached_property
    def is_complex(self) -> Callable[[Expr], bool]:
        return complex_with(self.complex_names)

    @cached_property
    def has_complex_numbers(self) -> bool:
        """Whether any part of it is complex, even if the result is not."""
        return any(map(self.is_complex, self.nodes))

    @cached_property
    def nodes(self) -> list[Expr]:
        return list(nodes(*(term.integrand for group in self.groups for term in group.terms)))

    @property
    def is_evaluation(self) -> bool:
        return any(group.measure.kind in ("values", "facet values") for group in self.groups)

    @cached_property
    def has_callable_region(self) -> bool:
        return any(map(is_callable, pieces([[group.measure.region, group.measure.plus] for group in self.groups])))

    @cached_property
    def has_supports(self) -> bool:
        return any(isinstance(node, Component) and node.home.support for node in self.nodes)

    @cached_property
    def legend(self) -> Legend:
        return Legend(*(term.integrand for group in self.groups for term in group.terms))

    @cached_property
    def fields(self) -> list[Function]:
        found = {node.function for node in self.nodes if isinstance(node, Component) and node.role == "field"}
        return sorted(found, key=lambda function: (function.names, function.serial))

    @cached_property
    def parameters(self) -> list[Expr]:
        found = {node for node in self.nodes if is_symbol(node) and axis_of(node) is None}
        return sorted(found, key=lambda symbol: (name_of(symbol), type(symbol).__name__, str(symbol.assumptions0)))

    @cached_property
    def elements(self) -> list[Element]:
        """The geometry's element, then the others; on the first block's cells."""
        parts = [part for function in (*self.arguments, *self.fields) for part in function.space.parts]
        return list(dict.fromkeys([self.mesh.geometry.element, *(part.element for part in parts)]))

    @cached_property
    def gluings(self) -> tuple[Gluing, ...]:
        """The periodic boundaries, which count as interior. A coefficient has a say only in a functional."""
        parts = [part for function in self.arguments or self.fields for part in function.space.parts]
        return max((part.gluings for part in parts), key=len, default=())

    @property
    def oriented(self) -> bool:
        """Whether two cells can list the vertices of their common facet in different orders."""
        return not self.mesh.topology.is_simplicial or bool(self.gluings)


def check(form: Form, definitions: Definitions = ()) -> Checked:
    complete = filled(form.derived(form.terms()), definitions)
    terms, mesh = complete.integrals, complete.mesh
    if mesh is None:
        raise FormError(
            f"Nothing in {quote(form)} says which mesh it is on. Write dx(domain=mesh). If SymPy has turned 0*v into "
            "0, multiply the form instead: 0 * (v*dx)."
        )
    if form.trial and not form.test:
        raise FormError(
            f"{quote(form)} has a trial function but lacks a test function. Multiply by one, or put a Field "
            "in place of the trial function."
        )
    places: dict[tuple[object, ...], list[Integral]] = {}
    dim = mesh.geometry.dim
    for term in with_sides(terms, mesh):
        measure = term.measure
        if measure.kind == "dP" and (point := measure.point(dim)) is not None and len(point) != dim:
            raise FormError(
                f"dP needs a point with {dim} coordinates, like dP({(0.5,) * dim}), or a tag; got {measure}."
            )
        _check_nodes(term.integrand, measure.kind, mesh)
        if measure.kind == "dS":
            _check_continuity(term.integrand, mesh)
        if measure.kind == "dK":
            term = replace(term, integrand=seen_from_inside(term.integrand))
        places.setdefault(measure.place, []).append(term)
    is_periodic = len(mesh.blocks) > 1 and _is_periodic(terms)
    groups = tuple(
        Group(terms[0].measure, tuple(terms), setting)
        for terms in places.values()
        for setting in _settings(mesh, terms[0].measure, is_periodic)
    )
    return Checked(mesh, groups, tuple(form.arguments))


def _is_periodic(terms: Iterable[Integral]) -> bool:
    functions = {node.function for node in nodes(*(term.integrand for term in terms)) if isinstance(node, Component)}
    return any(part.gluings for function in functions for part in function.space.parts)


def _settings(mesh: Mesh, measure: Measure, is_periodic: bool) -> list[Setting]:
    """All that a measure can meet. Unless something else decides, the plus side is the cell with the lower number."""
    if measure.kind not in FACET_KINDS:
        return [Setting.within(cell) for cell in mesh.blocks]
    pairs = [(cell, cell) for cell in mesh.blocks]
    if measure.kind == "dS":
        is_ordered = measure.plus is None and not is_periodic
        pairs = list(combinations_with_replacement(mesh.blocks, 2) if is_ordered else product(mesh.blocks, mesh.blocks))
    return [Setting((a, b), facet) for a, b in pairs for facet in a.facet_shapes if facet in b.facet_shapes]


def check_values(
    expressions: Sequence[Expr], mesh: Mesh, definitions: Definitions, setting: Setting, mapping: str, inside: bool
) -> Checked:
    """Check expressions that are to be evaluated. The normal is known if the setting has a facet."""
    kind = "facet values" if setting.facet else "values"
    for expression in expressions:
        refuse_hidden_slopes(expression, definitions)
    expressions = [fill(expression, definitions) for expression in expressions]
    one_mesh([mesh, mesh_of(*expressions)])
    for expression in expressions:
        _check_nodes(expression, kind, mesh)
        for node in nodes(expression):
            if isinstance(node, Component) and node.role != "field":
                raise FormError(f"The {node.role} function in {quote(expression)} has no values. Use a Field.")
    measure = Measure(kind)
    terms = tuple(Integral(seen_from_inside(e) if inside else e, measure) for e in expressions)
    return Checked(mesh, (Group(measure, terms, setting),), mapping=mapping)


def check_complex_arguments(checked: Checked) -> None:
    """NumPy would compare complex numbers without complaint, and give some of them a sign."""
    checked.mesh.ranks.require_one_process("A complex value")
    for node in checked.nodes:
        if isinstance(node, OpenData) and node.is_real and node.func.__name__ in checked.complex_names:
            raise FormError(f"The open data {node} are assumed to be real, and their callable is complex.")
        is_function = isinstance(node, sp.Function) and not isinstance(node, OpenData | sp.Piecewise)
        if isinstance(node, sp.Lt | sp.Le | sp.Gt | sp.Ge | sp.Max | sp.Min) or is_function:
            takes = node.args[-1:] if type(node).__name__ in TAKE_COMPLEX else ()
            if culprits := [arg for arg in node.args if arg not in takes and checked.is_complex(arg)]:
                hint = " A derivative of Abs brings in a sign." if isinstance(node, sp.sign) else ""
                raise FormError(
                    f"{quote(node)} needs real numbers, and {quote(culprits[0])} is complex. Use Abs, re or im.{hint}"
                )


def _check_nodes(expression: Expr, kind: str, mesh: Mesh) -> None:
    for node in nodes(expression):
        if fault := _fault(node, kind, mesh):
            raise FormError(f"In {quote(expression)}: {fault}")


def _fault(node: Expr, kind: str, mesh: Mesh) -> str | None:
    """What is wrong with one node, if anything."""
    if isinstance(node, Leaf | Limit) and node.side and kind != "dS":
        return f"{node} has a side, but only interior facets have two. Integrate it with dS."
    dim = mesh.geometry.dim
    beyond = [AXES[a] for a in range(dim, 3) if axis_of(node) == a or (isinstance(node, Component) and node.orders[a])]
    if beyond:
        return f"{beyond[0]} is a coordinate, and a {dim}D mesh has none. If it is a parameter, rename it."
    if isinstance(node, Component):
        if node.orders[3]:
            return f"{node} is a time derivative. Step the form in time with evolve."
        if sum(node.orders) > 2 and mesh.geometry.can_bend:
            return f"{node} is a third derivative, and curved surfaces have only two. Use a mixed form."
        if node.home.family == "Quadrature" and (kind not in ("dx", "values") or any(node.orders)):
            return f"{node} is in a Quadrature space, so it has no derivatives, and values under dx only. Project it."
        if node.home.on_facets and kind not in FACET_KINDS:
            return f"{node} lives on {node.home.support} only. Use that measure."
        if node.home.on_facets and sum(node.orders) > 1:
            return f"{node} lives on facets, where it has only its tangential gradient."
        if node.home.family == "Trace" and (kind not in FACET_KINDS or any(node.orders)):
            return f"{node} is a Trace function, which has values on facets only, and no derivatives. Use dK, ds or dS."
    elif isinstance(node, Geometric):
        if node.quantity in ("normal", "area") and kind not in FACET_KINDS:
            return f"{node} exists on facets only. Use ds, dS or dK."
    elif isinstance(node, Moved):
        if kind not in (*FACET_KINDS, "dP"):
            return node.fault
    elif isinstance(node, sp.DiracDelta):
        return "no quadrature can integrate DiracDelta. Write a point source as v * dP(point)."
    elif isinstance(node, OpenData) and not node.args:
        return f"the open data {node} have no arguments. For a constant, use a Symbol."
    elif isinstance(node, sp.Subs):
        return f"the open data in {quote(node)} are differentiated, so give them as an expression."
    elif node.is_Atom:
        if not isinstance(node, _PLAIN_ATOMS):
            return f"{node} is no number. If it is a unit, leave it out: formc computes with plain numbers."
    elif not (
        isinstance(node, (*_STRUCTURE, OpenData, sp.Derivative, sp.core.relational.Relational))
        or (type(node).__name__ in SPELLINGS and type(node).__module__.startswith("sympy."))
    ):
        return f"NumPy and SciPy have no {type(node).__name__}. Rewrite it, or pass it as open data with a callable."
    return None


def _check_continuity(integrand: Expr, mesh: Mesh) -> None:
    """Refuse a quantity that has two values on an interior facet and no side."""

    @cache
    def culprit(node: Expr) -> Expr | None:
        if isinstance(node, Geometric):
            return None if node.side or node.quantity == "area" else node
        if isinstance(node, Component):
            return None if node.side or _gap(node, mesh) == 0 else node
        inner = next((found for found in map(culprit, node.args) if found is not None), None)
        # Jumps may cancel: the normal part of an H(div) function, say, or a tangential derivative.
        if inner is not None and node.is_Add and sp.expand(rewrite(node, across) - node) == 0:
            return None
        return inner

    def across(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if isinstance(node, Geometric):
            return node + (0 if culprit(node) is None else sp.Dummy())
        if isinstance(node, Component):
            return node + (0 if node.side else _gap(node, mesh))
        return None

    if (leaf := culprit(unnamed(integrand))) is not None:
        raise FormError(
            f"In {quote(integrand)}: {leaf} is discontinuous across interior facets, so under dS it needs a "
            "side. Wrap it in plus, minus, avg or jump."
        )


def _gap(leaf: Component, mesh: Mesh) -> Expr:
    """The most general difference between the two sides that the leaf's space allows."""
    continuity, order = leaf.home.element.continuity, sum(leaf.orders)
    n = [component.restricted("+") for component in FacetNormal(mesh)]

    def amount(*label: int) -> Expr:
        return sp.Symbol(f"gap of {leaf.identity[:4]} {label}")

    if leaf.home.on_facets:
        return sp.S.Zero
    if continuity == "full" and order <= (not mesh.geometry.is_embedded):  # A surface may have a kink.
        return amount(leaf.index) * n[leaf.orders.index(1)] if order else sp.S.Zero
    if continuity == "tangential" and not order:
        return amount() * n[leaf.index]
    if continuity == "normal" and not order:
        return sum(sp.sign(leaf.index - j) * amount(leaf.index + j) * n[j] for j in range(mesh.dim))
    return sp.Dummy()
