"""New forms from old: the two sides of an equation, derivatives, adjoints and actions."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import sympy as sp

from formc.errors import FormError
from formc.language.calculus import differentiate, evaluated
from formc.language.data import Constant, Definitions, fill, refuse_hidden_slopes
from formc.language.expressions import scalar, tensor
from formc.language.fields import Field
from formc.language.forms import Form, Integral, as_form
from formc.language.functions import Component, Function, argument, replace_functions, replacement_table
from formc.language.leaves import Expr, Tensor, axis_of, is_symbol, name_of
from formc.language.naming import Named, unnamed
from formc.language.printing import quote
from formc.language.realness import NOT_HOLOMORPHIC
from formc.language.slots import OpenData
from formc.language.walks import entries, nodes


def holds_role(*roles: str) -> Callable[[Expr], bool]:
    """A test, with a memory, of whether an expression holds a function in one of the roles."""

    @cache
    def holds(node: Expr) -> bool:
        return node.role in roles if isinstance(node, Component) else any(map(holds, node.args))

    return holds


def not_linear(node: Expr, role: str) -> FormError:
    remedy = {
        "trial": "For a nonlinear problem, write the form with a Field w and call solve(F == 0, bcs, unknown=w).",
        "test": "Every term must hold the test function once, as a factor.",
    }[role]
    return FormError(f"{quote(node)} is not linear in the {role} function. {remedy}")


def _split(integrand: Expr) -> tuple[Expr, Expr]:
    """The part that is linear in the trial function, and the part without it."""
    has_trial = holds_role("trial")

    @cache
    def split(node: Expr) -> tuple[Expr, Expr]:
        if not has_trial(node):
            return sp.S.Zero, node
        if isinstance(node, Component):
            return node, sp.S.Zero
        if isinstance(node, Named):
            return (node, sp.S.Zero) if split(node.value)[1] == 0 else split(node.value)
        if node.is_Add:
            linear, rest = zip(*map(split, node.args))
            return sp.Add(*linear), sp.Add(*rest)
        if node.is_Mul and len(inner := [arg for arg in node.args if has_trial(arg)]) == 1:
            factor = sp.Mul(*(arg for arg in node.args if not has_trial(arg)))
            linear, rest = (factor * part if part != 0 else part for part in split(inner[0]))
            return linear, rest
        if isinstance(node, sp.Piecewise) and not any(has_trial(condition) for _, condition in node.args):
            linear, rest = (sp.Piecewise(*((split(e)[k], condition) for e, condition in node.args)) for k in (0, 1))
            return linear, rest
        raise not_linear(node, "trial")

    return split(evaluated(integrand))


def refuse_nonlinear_trial(F: Form) -> None:
    """In a complex problem. To SymPy a trial function is real, so it has made u**2 of Abs(u)**2 already."""
    try:
        lhs(F)
    except FormError:
        raise FormError(
            "This form is complex, and not linear in its trial function, which SymPy takes for real. Write it in "
            "w = Field(V, dtype=complex), and pass unknown=w."
        ) from None


def lhs(F: Form) -> Form:
    """The bilinear form a of F = a - L.

    >>> fc.lhs((u - x) * v * dx)
    u*v*dx
    """
    F = as_form(F)
    if not F.trial:
        raise FormError("This form has no trial function, so it has no bilinear part.")
    return F.mapped(lambda e: _split(e)[0], F.arguments)


def rhs(F: Form) -> Form:
    """The linear form L of F = a - L.

    >>> fc.rhs((u - x) * v * dx)
    x*v*dx
    """
    F = as_form(F)
    return F.mapped(lambda e: -_split(e)[1], [F.test])


def derivative(F: Form, field: Field | sp.Symbol, direction: Tensor | None = None) -> Form:
    """The Gateaux derivative by a Field: an energy gives a residual, and a residual its Jacobian.

    The `direction` is the next free one of the test and trial functions, unless it is given. In place of the
    Field there may be a parameter, and then the direction is 1.

    >>> w, k = fc.Field(V), sp.Symbol("k")
    >>> fc.derivative(w**3 * v * dx, w), fc.derivative(k**2 * u * v * dx, k)
    (3*u*v*w**2*dx, 2*k*u*v*dx)
    """
    F = as_form(F)
    if not isinstance(field, Field) and not (is_symbol(field) and axis_of(field) is None):
        raise FormError(f"A derivative is taken by a Field or a parameter, not by {quote(field)}.")
    if direction is None and isinstance(field, Field):
        if F.trial:
            raise FormError("This form has a trial function already. Write the unknown as a Field throughout.")
        direction = argument("trial" if F.test else "test", field.space).whole
    direction = tensor(1 if direction is None else direction)
    arguments = F.arguments + [node.function for node in nodes(direction) if isinstance(node, Component)]
    if isinstance(field, Field):
        table = replacement_table({field: direction})
    else:
        table = {_identity(field): scalar(direction, "The direction of a derivative by a parameter")}

    def of_atom(atom: Expr) -> Expr:
        if (change := table.get(_identity(atom))) is None:
            return 0
        return atom.applied_now(change) if isinstance(atom, Component) else change

    if isinstance(field, Field) and field.function.is_complex and (culprit := not_holomorphic(F, field)) is not None:
        raise NoComplexDerivative(
            f'{quote(culprit)} has no derivative by {field.name} in the complex sense. Use nonlinear="picard", mark '
            "the term explicit in evolve, or write the real and the imaginary part as two real unknowns."
        )
    result = F.mapped(lambda e: differentiate(e, of_atom), arguments)
    present = [node for node in nodes(*(term.integrand for term in F.integrals)) if isinstance(node, OpenData)]
    result.independent |= {(data.func.__name__, variable) for data in present for variable in entries(field)}
    return result


class NoComplexDerivative(FormError):
    """To `evolve` this means only that the form is not linear."""


def not_holomorphic(F: Form, field: Field) -> Expr | None:
    """A modulus, a conjugate or the like of the Field, if the form holds one outside its conditions."""
    own = {leaf.identity for leaf in entries(field)}
    for node in nodes(*(evaluated(term.integrand) for term in F.integrals), stop_at=sp.Rel):
        if isinstance(node, NOT_HOLOMORPHIC) and own & {_identity(inner) for inner in nodes(node)}:
            return node
    return None


def _identity(atom: Expr) -> object:
    """Equal for all derivatives and sides of a component, and for all symbols of one name."""
    if isinstance(atom, Component):
        return atom.identity
    return name_of(atom) if is_symbol(atom) else None


def filled(F: Form, definitions: Definitions) -> Form:
    """The form with its open data in it. Numbers stay parameters."""
    for name, formal, value in definitions:
        fixed = {_identity(variable): variable for data, variable in F.independent if data == name}
        if not fixed:
            continue
        for node in nodes(fill(value, definitions)):
            if _identity(node) in fixed and node not in (formal or ()) and not isinstance(node, Constant):
                raise FormError(
                    f"The form was differentiated by {fixed[_identity(node)]}, on which the open data {name!r} turn "
                    f"out to depend. Make it one of their arguments, or write their value into the form."
                )

    def changed(term: Integral) -> Integral:
        written = term.integrand if term.origin is None else term.origin
        refuse_hidden_slopes(written, definitions)
        origin = None if term.origin is None else fill(term.origin, definitions)
        return replace(term, integrand=fill(term.integrand, definitions), origin=origin)

    return F.derived(map(changed, F.integrals))


def frozen_coefficients(F: Form, field: Field) -> Form:
    """Picard's linearisation: in each product, only the highest derivative of the Field is the unknown."""
    trial = argument("trial", field.space)
    table = replacement_table({field: trial.whole})

    @cache
    def linear(node: Expr) -> tuple[int, Expr]:
        """The order of the derivative that became the unknown, or -1, and the expression with it."""
        if isinstance(node, Component) and node.identity in table:
            return sum(node.orders), node.applied_to(table[node.identity])
        if node.is_Add:
            orders, terms = zip(*map(linear, node.args))
            return max(orders), sp.Add(*terms)
        if node.is_Mul:
            k = max(range(len(node.args)), key=lambda i: (linear(node.args[i])[0], not node.args[i].is_Pow))
            order, factor = linear(node.args[k])
            return order, sp.Mul(*node.args[:k], factor, *node.args[k + 1 :])
        if node.is_Pow and node.exp.is_Integer and node.exp > 0 and isinstance(node.base, Component):
            return min(linear(node.base)[0], 0), node.base ** (node.exp - 1) * linear(node.base)[1]
        if isinstance(node, sp.Piecewise):
            branches = [(*linear(value), condition) for value, condition in node.args]
            return max(branch[0] for branch in branches), sp.Piecewise(*(branch[1:] for branch in branches))
        return -1, sp.S.Zero

    return F.mapped(lambda e: linear(unnamed(evaluated(e)))[1], [F.test, trial])


def with_field(F: Form, field: Field) -> Form:
    """The form with a Field in place of the trial function, if it has one."""
    return action(F, field) if F.trial else F


def _bilinear(a: Form, name: str) -> tuple[Function, Function]:
    a = as_form(a)
    if not (a.test and a.trial):
        raise FormError(f"{name} needs a bilinear form, with a trial and a test function.")
    return a.test, a.trial


def adjoint(a: Form) -> Form:
    """The bilinear form with trial and test functions exchanged. Its matrix is the transpose.

    >>> fc.adjoint(u.diff(x) * v * dx)
    u*v_x*dx
    """
    test, trial = _bilinear(a, "adjoint")
    new_test, new_trial = argument("test", trial.space), argument("trial", test.space)
    swap = {test.whole: new_trial.whole, trial.whole: new_test.whole}
    return a.mapped(lambda e: replace_functions(e, swap), [new_test, new_trial])


def action(a: Form, field: Tensor) -> Form:
    """The form with a Field or an expression in place of its trial function, or else its test function.

    >>> fc.action(u * v * dx, fc.Field(V))
    v*w*dx
    """
    if not as_form(a).arguments:
        raise FormError("action needs a form with a trial or a test function to replace.")
    *kept, last = a.arguments
    if isinstance(field, Field) and len(entries(field)) != len(entries(last.whole)):
        raise FormError(f"The Field lives in {field.space}, and the {last.role} function in {last.space}.")
    return a.mapped(lambda e: replace_functions(e, {last.whole: field}), kept)


def explicit(F: Form) -> Form:
    """Mark terms for `evolve` to take explicitly, in its semi-implicit schemes.

    >>> F = (u.diff(t) * v + dot(grad(u), grad(v))) * dx + fc.explicit(u.diff(x) * v * dx)
    """
    F = as_form(F)
    return F.derived(replace(term, explicit=True) for term in F.integrals)
