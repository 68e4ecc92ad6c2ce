"""New forms from old: the two sides of an equation, derivatives, adjoints and actions."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import sympy as sp

from formc.errors import FormError
from formc.language.calculus import differentiate, evaluated
from formc.language.expressions import entries, nodes, quote, tensor
from formc.language.fields import Field
from formc.language.forms import Form, as_form
from formc.language.functions import Component, Function, argument, replace_functions, replacement_table
from formc.language.leaves import Expr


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


def lhs(F: Form) -> Form:
    """The bilinear form a of F = a - L.

    >>> fc.lhs((u - x) * v * dx)
    u*v*dx
    """
    F = as_form(F)
    if not F._trial:
        raise FormError("This form has no trial function, so it has no bilinear part.")
    return F._map(lambda e: _split(e)[0], F._arguments)


def rhs(F: Form) -> Form:
    """The linear form L of F = a - L.

    >>> fc.rhs((u - x) * v * dx)
    x*v*dx
    """
    F = as_form(F)
    return F._map(lambda e: -_split(e)[1], [F._test])


def derivative(F: Form, field: Field, direction: Expr | None = None) -> Form:
    """The Gateaux derivative by a Field: an energy gives a residual, and a residual its Jacobian.

    The `direction` is the next free one of the test and trial functions, unless it is given.

    >>> w = fc.Field(V)
    >>> fc.derivative(w**3 * v * dx, w)
    3*u*v*w**2*dx
    """
    F = as_form(F)
    if not isinstance(field, Field):
        raise FormError(f"A derivative is taken by a Field, not by {quote(field)}.")
    arguments = F._arguments
    if direction is None:
        if F._trial:
            raise FormError("This form has a trial function already. Write the unknown as a Field throughout.")
        arguments = [*arguments, argument("trial" if F._test else "test", field.space)]
        direction = arguments[-1].whole
    else:
        arguments += [node.function for node in nodes(tensor(direction)) if isinstance(node, Component)]
    table = replacement_table({field: direction})

    def of_atom(atom: Expr) -> Expr:
        return atom.applied_to(table[atom.identity]) if isinstance(atom, Component) and atom.identity in table else 0

    return F._map(lambda e: differentiate(e, of_atom), arguments)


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

    return F._map(lambda e: linear(evaluated(e))[1], [F._test, trial])


def with_field(F: Form, field: Field) -> Form:
    """The form with a Field in place of the trial function, if it has one."""
    return action(F, field) if F._trial else F


def _bilinear(a: Form, name: str) -> tuple[Function, Function]:
    if not (as_form(a)._test and a._trial):
        raise FormError(f"{name} needs a bilinear form, with a trial and a test function.")
    assert a._test and a._trial
    return a._test, a._trial


def adjoint(a: Form) -> Form:
    """The bilinear form with trial and test functions exchanged. Its matrix is the transpose.

    >>> fc.adjoint(u.diff(x) * v * dx)
    u*v_x*dx
    """
    test, trial = _bilinear(a, "adjoint")
    new_test, new_trial = argument("test", trial.space), argument("trial", test.space)
    swap = {test.whole: new_trial.whole, trial.whole: new_test.whole}
    return a._map(lambda e: replace_functions(e, swap), [new_test, new_trial])


def action(a: Form, field: Expr) -> Form:
    """The form with a Field or an expression in place of its trial function, or else its test function.

    >>> fc.action(u * v * dx, fc.Field(V))
    v*w*dx
    """
    if not as_form(a)._arguments:
        raise FormError("action needs a form with a trial or a test function to replace.")
    *kept, last = a._arguments
    if isinstance(field, Field) and len(entries(field)) != len(entries(last.whole)):
        raise FormError(f"The Field lives in {field.space}, and the {last.role} function in {last.space}.")
    return a._map(lambda e: replace_functions(e, {last.whole: field}), kept)


def explicit(F: Form) -> Form:
    """Mark terms for `evolve` to take explicitly, in its semi-implicit schemes.

    >>> F = (u.diff(t) * v + dot(grad(u), grad(v))) * dx + fc.explicit(u.diff(x) * v * dx)
    """
    F = as_form(F)
    return Form([replace(term, explicit=True) for term in F._integrals], F._arguments, F._mesh)
