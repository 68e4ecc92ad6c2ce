"""Rewriting a time-dependent form in Fields for the unknown and its time derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import sympy as sp

from formc.elements.element import Element
from formc.elements.quadrature import WEIGHTED
from formc.errors import FormError
from formc.language.calculus import evaluated
from formc.language.data import Definitions, fill
from formc.language.fields import Field
from formc.language.forms import Form, Integral, Measure
from formc.language.functions import Component, components_of, replace_functions
from formc.language.leaves import TIME, Expr, is_variable
from formc.language.naming import Named
from formc.language.printing import quote
from formc.language.transforms import derivative, filled
from formc.language.walks import entries, nodes, rewrite


def in_states(F: Form, unknowns: Sequence[Expr], states: Sequence[Field]) -> Form:
    """The linear form that has `states[d]` wherever F has time derivative d of one of the `unknowns`."""
    places = {leaf.identity: k for unknown in unknowns for k, leaf in enumerate(components_of(unknown))}

    def rule(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if not isinstance(node, Component):
            return None
        *in_space, in_time = node.orders
        if node.identity not in places:
            if in_time:
                raise FormError(
                    f"{node} is the time derivative of a Field that is not the unknown, which has no past. Take "
                    "the Field out of the derivative, or give its rate as another Field."
                )
            return node
        if in_time > 2:
            raise FormError(f"{node} is of third order in time. Write a system of lower order in a mixed space.")
        component = entries(states[in_time])[places[node.identity]]
        return component.derived((*in_space, 0), node.side)

    return Form(F.edited(lambda integrand: rewrite(evaluated(integrand), rule)), F.arguments[:1], F.mesh)


def without_storage(F: Form, unknowns: Sequence[Expr], definitions: Definitions) -> tuple[Form, Form]:
    """F as `rest + d/dt stored`, for the terms that are written with `sp.Derivative(quantity, t)`.

    A term stays in the rest unless its other factors are constant in time, since only then is anything conserved.
    """
    identities = {leaf.identity for unknown in unknowns for leaf in components_of(unknown)}

    def has_unknown(e: Expr) -> bool:
        return any(isinstance(node, Component) and node.identity in identities for node in nodes(fill(e, definitions)))

    def has_time(e: Expr) -> bool:
        return any(is_variable(node) and node.name == TIME for node in nodes(fill(e, definitions)))

    def is_storage(node: Expr) -> bool:
        if not isinstance(node, sp.Derivative) or [getattr(v, "name", None) for v in node.variables].count(TIME) != 1:
            return False
        quantity = _quantity(node)
        has_rate = any(isinstance(leaf, Component) and leaf.orders[-1] for leaf in nodes(quantity))
        return has_unknown(quantity) and not has_rate and not isinstance(quantity, Component)

    def split(e: Expr) -> tuple[Expr, Expr]:
        if is_storage(e):
            return sp.S.Zero, _quantity(e)
        if not any(map(is_storage, nodes(e))):
            return e, sp.S.Zero
        if e.is_Add or isinstance(e, Named):
            rests, stores = zip(*map(split, e.args))
            return sp.Add(*rests), sp.Add(*stores)
        if e.is_Mul and len(varying := [arg for arg in e.args if has_unknown(arg) or has_time(arg)]) == 1:
            (rest, store), weight = split(varying[0]), sp.Mul(*(arg for arg in e.args if arg is not varying[0]))
            return weight * rest, weight * store
        return e, sp.S.Zero

    stored = [term for term in F.edited(lambda e: split(e)[1]) if term.integrand != 0]
    return filled(F.derived(F.edited(lambda e: split(e)[0])), definitions), filled(F.derived(stored), definitions)


def _quantity(rate: sp.Derivative) -> Expr:
    """What a derivative of first order in time is the rate of."""
    others = [variable for variable in rate.variables if getattr(variable, "name", None) != TIME]
    return evaluated(sp.Derivative(rate.expr, *others) if others else rate.expr)


def holds(form: Form, field: Field) -> bool:
    return bool(_elements(field, *(term.integrand for term in form.integrals)))


def switches_on(form: Form, field: Field) -> bool:
    """Whether the Field stands in a condition or a step function, where no derivative shows it."""
    switches = (node for node in nodes(*(term.integrand for term in form.integrals)) if _is_switch(node))
    return bool(_elements(field, *switches))


def _is_switch(node: Expr) -> bool:
    return bool(node.is_Relational or (isinstance(node, sp.Function) and not isinstance(node, sp.Piecewise)))


def _elements(field: Field, *expressions: Expr) -> list[Element]:
    """The elements of those parts of the Field that the expressions hold."""
    components = [node for node in nodes(*expressions) if isinstance(node, Component)]
    return [component.home.element for component in components if component.function is field.function]


def with_lumped_mass(form: Form, rate: Field) -> Form:
    """Integrate the highest time derivative at the element's own nodes, which makes its matrix diagonal."""
    return Form([piece for term in form.terms() for piece in _lumped(term, rate)], form.arguments, form.mesh)


def at_the_nodes(stored: Form, state: Field) -> Form:
    """Lump what is stored, as its time derivative would be."""
    return stored.derived(replace(term, measure=_nodal_measure(term, state) or term.measure) for term in stored.terms())


def _nodal_measure(term: Integral, field: Field) -> Measure | None:
    """The rule whose points are the Field's nodes. None if its mass is diagonal as it is."""
    cells, elements = field.space.mesh.blocks, _elements(field, term.integrand)
    if not any(element.degree for element in elements):
        return None
    if term.measure.rule in WEIGHTED:
        raise FormError("A mass with a Chebyshev rule cannot be lumped: that would drop the weight of the rule.")
    is_product = all(cell.is_box or cell.dim == 1 for cell in cells)
    for element in elements:
        nodes_are_a_rule = element.variant == "gll" and (is_product or element.degree <= 1)
        if element.family not in ("P", "DG") or not nodes_are_a_rule:
            raise FormError(
                f"The mass of {element} on {field.space.mesh.cell} cells cannot be lumped. That takes P or DG, of "
                "degree 1 unless all cells are intervals, quadrilaterals or hexahedra."
            )
    return replace(term.measure, rule="gll" if is_product else "vertex", degree=None)


def _lumped(term: Integral, rate: Field) -> list[Integral]:
    if (at_nodes := _nodal_measure(term, rate)) is None:
        return [term]
    if holds(derivative(Form([term]), rate), rate):
        raise FormError(f"{quote(term.integrand)} is not linear in the time derivative, so it cannot be lumped.")
    mass = derivative(Form([term]), rate, rate).integrals[0].integrand
    rest = replace_functions(term.integrand, {rate: 0 * rate})
    return [replace(term, integrand=rest), replace(term, integrand=mass, measure=at_nodes)]
