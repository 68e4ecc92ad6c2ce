"""A residual form with one unknown, written as a trial function, that can move to other meshes."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeAlias, TypeVar

import sympy as sp

from formc.elements.quadrature import WEIGHTED
from formc.errors import FormError
from formc.language.calculus import evaluated
from formc.language.forms import Equation, Form, as_form
from formc.language.functions import Component, Function, argument, replace_functions
from formc.language.geometry import Geometric
from formc.language.leaves import Expr, Tensor
from formc.language.naming import Named, unnamed
from formc.language.transforms import holds_role, not_holomorphic
from formc.language.walks import entries, nodes, rewrite
from formc.mesh.mesh import Mesh
from formc.spaces.space import Space, product
from formc.verify.terms import Marker, depends_on_mesh_size, is_weight, separated

Item = TypeVar("Item")
Key: TypeAlias = Tensor | str  # An unknown, a part of one or some data, or the name of that.


class ByUnknown(dict["Key", Item]):
    """A dictionary by unknown that answers to the unknown's name too."""

    def __missing__(self, key: Key) -> Item:
        for unknown, item in self.items():
            leaf = entries(unknown)[0]
            same = [e.identity for e in entries(unknown)] == [getattr(e, "identity", None) for e in entries(key)]
            if same or (isinstance(key, str) and key == leaf.function.names[leaf.part]):
                return item
        raise KeyError(key)


def _refuse_other_methods(F: Form) -> None:
    """Integration by parts would give a wrong equation for these."""
    leaves = list(nodes(*(term.integrand for term in F.integrals)))
    if any(isinstance(leaf, Geometric) and leaf.quantity == "circumcentre" for leaf in leaves):
        raise FormError("No strong form can be read off a form with CellCircumcentre. Check it with error_norm.")
    is_weighted = [term.measure.rule in WEIGHTED for term in F.integrals]
    has_slopes = any(isinstance(leaf, Component) and leaf.role == "test" and any(leaf.orders) for leaf in leaves)
    if any(is_weighted) and (has_slopes or not all(is_weighted)):
        raise FormError(
            "A Chebyshev rule carries a weight. So the form has a strong form only if all its terms have such a rule, "
            "and none has a derivative of the test function."
        )


class Problem:
    """`form` is F with its unknown as the function `trial`. `unknowns` holds each part as the user wrote it."""

    def __init__(
        self, F: Form | Equation, hints: Iterable[Key] = (), marker: Marker = None, keeps_names: bool = False
    ) -> None:
        self._keeps_names = keeps_names
        F = F.residual if isinstance(F, Equation) else as_form(F)
        if not F.test or F.mesh is None:
            raise FormError("The form lacks a test function. For an energy E, take derivative(E, w) first.")
        self.test, self.mesh = F.test, F.mesh
        self.mesh.ranks.require_one_process("Verification with manufacture or strong_form")
        found = [n.function for n in nodes(*(t.integrand for t in F.integrals)) if isinstance(n, Component)]
        for name, part in ((name, part) for f in found for name, part in zip(f.names, f.space.parts)):
            if part.support or part.family == "Quadrature":
                raise FormError(
                    f"manufacture and strong_form need functions on the whole mesh, and {name!r} is in {part}."
                )
        _refuse_other_methods(F)
        fields = [f for f in dict.fromkeys(found) if f.role == "field" and f.space == self.test.space]
        named = [f for f in fields if any(_names(hint, f) for hint in hints)]
        fields = named if named or F.trial else fields
        if len(fields) > 1 or not (F.trial or fields):
            raise FormError(
                "It is not clear what the unknown is. Use a trial function, or name one Field of the test function's "
                "space."
            )
        self.original: Function = F.trial or fields[0]
        if self.original.is_complex and (culprit := not_holomorphic(F, self.original.whole)) is not None:
            raise FormError(f"{culprit} has no complex derivative, which a study needs. Write it in two real unknowns.")
        self.trial = argument("trial", self.original.space, self.original.names)
        if self.trial.space != self.test.space:
            raise FormError("The trial and the test function must be of one space.")
        self.unknowns = list(self.original.parts)
        self._marker, self._aliases = marker, {f.whole: self.trial.whole for f in [self.original, *fields]}
        self.form = Form(F.edited(lambda e: separated(self.own(e), marker)), [self.test, self.trial], self.mesh)

    def own(self, expression: Expr) -> Expr:
        """A user's expression, with the unknown as `trial`, and as a rule with no names but those of weights."""

        def keep(node: Named) -> bool:
            is_galerkin = not (holds_role("test")(node) or depends_on_mesh_size(node))
            return is_weight(node, self._marker) or (self._keeps_names and is_galerkin)

        plain = unnamed(evaluated(expression), keep)
        return replace_functions(plain, self._aliases)

    def users(self, expression: Expr) -> Expr:
        return replace_functions(expression, {self.trial.whole: self.original.whole})

    def leaves_of(self, key: Key) -> list[Component] | None:
        """The components of the unknown that a key stands for: a part, a component, the whole, or a name."""
        if isinstance(key, str):
            named = {str(leaf): [leaf] for leaves in self.trial.components for leaf in leaves}
            return (named | dict(zip(self.trial.names, self.trial.components))).get(key)
        if not isinstance(key, sp.Expr | sp.MatrixBase):
            return None
        leaves = entries(self.own(key))
        plain = all(isinstance(e, Component) and e.role == "trial" and not any(e.orders) and not e.side for e in leaves)
        return leaves if plain and leaves[0].function.space == self.trial.space else None

    def by_unknown(self, items: Iterable[Item]) -> ByUnknown[Item]:
        return ByUnknown(zip(self.unknowns, items))


def _names(hint: Key, function: Function) -> bool:
    if isinstance(hint, str):
        return hint in function.names
    return any(isinstance(e, Component) and e.function is function for e in entries(hint))


class Transplant:
    """Moves expressions and forms to another mesh."""

    def __init__(self, functions: Iterable[Function], mesh: Mesh) -> None:
        self.mesh, self.functions = mesh, {}
        spaces: dict[Space, Space] = {}
        for function in functions:
            if function.space not in spaces:
                spaces[function.space] = product([part.on_mesh(mesh) for part in function.space.parts])
            self.functions[function.role] = argument(function.role, spaces[function.space], function.names)

    def __call__(self, expression: Expr) -> Expr:
        def rule(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
            if isinstance(node, Geometric):
                return Geometric(self.mesh, node.quantity, node.index, node.side, node.by)
            if isinstance(node, Component):
                if node.role == "field":
                    raise FormError(
                        f"The Field {node.function.names[node.part]!r} has no values on another mesh. Put an "
                        "expression in its place."
                    )
                return self.functions[node.role].components[node.part][node.index].derived(node.orders, node.side)
            return None

        return rewrite(expression, rule)

    def form(self, form: Form) -> Form:
        terms = [replace(term, measure=replace(term.measure, domain=None)) for term in form.edited(self)]
        return Form(terms, self.functions.values(), self.mesh)
