"""A study as a pytest file. The file uses formc's public names only, so that later versions run it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import sympy as sp

from formc.arrays import Array, is_integer
from formc.compiler.listing import identifier
from formc.compiler.rendering import render
from formc.errors import FormcError, FormError
from formc.files import replacing
from formc.language.data import Data, Params
from formc.language.expressions import shaped
from formc.language.forms import Integral, Measure
from formc.language.functions import Function
from formc.language.leaves import Expr
from formc.mesh.mesh import Mesh
from formc.mesh.regions import Region, Tag, is_condition, pieces
from formc.solvers.tableaux import ButcherTableau, Newmark, Theta
from formc.spaces.space import FunctionSpace
from formc.verify.guards import guarded_terms, second_values
from formc.verify.loading import split_source
from formc.verify.problem import Key
from formc.verify.sites import Site, described
from formc.verify.spelling import Speller, spell_mesh, string, wrapped
from formc.verify.statement import Statement
from formc.verify.terms import Marker

FORMAT_VERSION = 2
_RESERVED = ["F", "V", "mesh", "HERE", "EXACT", "DATA", "PARAMS", "DIRICHLET", "Path", "study", "report"]
_RESERVED += ["STABILISATION", "changes"]


def write_test(
    statement: Statement,
    added: list[Integral],
    path: Path,
    source: str | None,
    force: bool,
    marker: Marker,
    settings: dict[str, object],
) -> Path:
    """`added` holds the terms of the statement's form that the live form lacks."""
    if path.exists() and not force:
        raise FormcError(f"{path} exists already. To overwrite it, pass force=True (--force on the command line).")
    text = _Writer(statement, added, spelled=source is None).text(path, source, marker, dict(settings))
    with replacing(path) as temporary:
        temporary.write_bytes(text.encode("ascii"))
    return path


class _FormText(NamedTuple):
    space: str
    functions: list[str]
    terms: list[str]
    live_test: str  # Makes the test function of the live form, for the sources that the study adds.


class _Writer:
    def __init__(self, statement: Statement, added: list[Integral], spelled: bool) -> None:
        self.added = added
        self.statement, self.problem, self.spelled = statement, statement.problem, spelled
        self.speller = Speller(_RESERVED)
        self.tags: dict[tuple[str, Tag], list[object]] = {}
        self.mesh_text, self.made = spell_mesh(self.problem.mesh) if spelled else ("F.mesh", None)
        for function in (self.problem.trial, self.problem.test):
            for p, name in enumerate(function.names):
                self.speller.functions[function.role, p] = self.speller.names.fresh(name)

    def text(self, path: Path, source: str | None, marker: Marker, settings: dict[str, object]) -> str:
        statement, names = self.statement, self.problem.trial.names
        numbers = statement.numbers | Data.of(cast(Params, settings.pop("params", None))).numbers()
        data: dict[str, object] = dict(statement.data)
        data |= {name: [self._site(*piece) for piece in pieces] for name, pieces in statement.by_site().items()}
        if not self.spelled:  # The live form still has these open.
            for leaf in statement.coefficients:
                own = leaf.function.components[leaf.part]
                data[leaf.function.names[leaf.part]] = shaped([statement.coefficients[e] for e in own], leaf.home.shape)
            for name, formal, value in statement.laws:
                slots = sp.symbols(f"s:{len(formal or ())}")
                data[name] = sp.Lambda(slots, value.xreplace(dict(zip(formal or (), slots))))
        tables = {
            "EXACT": self._items(dict(zip(names, statement.solution))),
            "DATA": self._items(data),
            "PARAMS": self._items(numbers),
        }
        arguments = [("dirichlet", self._dirichlet())]
        if marker is not None:
            arguments.append(("stabilisation", self._value(marker)))
        form, sources, guard = self._form(), [], None
        if not self.spelled:
            sources = self._sum("F", self.added, begins=False)
            guard = wrapped("parameters=", self._value(second_values(statement, numbers)), ",", 8)
        run = [(name, self._value(value)) for name, value in ({"levels": 4} | settings).items()]
        definitions = [wrapped(f"{name} = ", value) for name, value in self.speller.definitions.values()]
        variables = [name for name in "xyzt" if name in self.speller.variables]
        tags = [
            wrapped(f"mesh.{method}", f"({self._value(name)}, np.array({members}))")
            for (method, name), members in self.tags.items()
        ]
        location = None
        if source is not None:
            file, name = split_source(source)
            location = string(f"{_relative(file, path)}:{name}"), string(_relative(Path.cwd(), path))
        lines = [*definitions, *tags, *form.terms, *sources, form.space, *sum(tables.values(), [])]
        body = "\n".join(lines + [value for _, value in arguments + run])
        return render(
            "test.py.jinja",
            version=FORMAT_VERSION,
            name=identifier(path.stem.removeprefix("test_")).lower(),
            location=location,
            uses={"numpy": "np.array(" in body, "sympy": "sp." in body},
            variables=variables,
            mesh=wrapped("mesh = ", self.mesh_text),
            tags=tags,
            definitions=definitions,
            form=form,
            sources=sources,
            guard=guard,
            tables=tables,
            arguments=[wrapped(f"{name}=", value, ",", 8) for name, value in arguments],
            run=[wrapped(f"{name}=", value, ",", 8) for name, value in run],
        )

    def _site(self, site: Site, value: Expr) -> tuple[str, list[Region], Expr]:
        if not all(isinstance(region, str) or is_integer(region) or is_condition(region) for region in site.regions):
            raise FormError("Data that differ by region can be written only for tags and conditions. Tag the regions.")
        return site.kind, site.regions, value

    def _items(self, values: Mapping[str, object]) -> list[str]:
        return [wrapped(f"{string(name)}: ", self._value(value), ",", 4) for name, value in values.items()]

    def _value(self, value: object) -> str:
        if isinstance(value, str):
            return string(value)
        if isinstance(value, sp.Basic | sp.MatrixBase):
            return "sp.true" if value is sp.true else str(self.speller.doprint(value))
        if isinstance(value, Mapping):
            return "{" + ", ".join(f"{self._key(key)}: {self._value(entry)}" for key, entry in value.items()) + "}"
        if isinstance(value, tuple) and len(value) > 1:
            return f"({', '.join(map(self._value, value))})"
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(self._value, value))}]"
        if isinstance(value, ButcherTableau):
            return f"fc.ButcherTableau({value.A.tolist()}, {value.b.tolist()}, {value.c.tolist()})"
        if isinstance(value, Theta | Newmark):
            return f"fc.{value}"
        if not isinstance(value, int | float | complex | np.number | None):
            raise FormError(f"{value!r} cannot be written into a test.")
        return repr(value.item() if isinstance(value, np.number) else value)

    def _key(self, key: Key) -> str:
        """An unknown goes by its name, and a component as in "u[0]"."""
        leaves = None if isinstance(key, str) else self.problem.leaves_of(key)
        if leaves is None:
            return self._value(key)
        whole = len(leaves) == len(self.problem.trial.components[leaves[0].part])
        return string(self.problem.trial.names[leaves[0].part] if whole else str(leaves[0]))

    def _dirichlet(self) -> str:
        """Always stated, so that a boundary term that goes missing cannot turn into a Dirichlet condition."""
        mesh, items = self.problem.mesh, []
        for leaves, facets, region in self.statement.dirichlet:
            if region is None or region is True:
                region = described(mesh, facets)
            is_whole = len(leaves) == len(self.problem.trial.components[leaves[0].part])
            for group in [leaves] if is_whole else [[leaf] for leaf in leaves]:
                items.append(f"{self._key(sp.ImmutableMatrix(group))}: {self._region(region, 'means')}")
        return "{" + ", ".join(items) + "}"

    def _region(self, region: Region, among: str) -> str:
        """`among` is "cells", or says which facets are meant."""
        spelled = [self._piece(piece, among) for piece in pieces(region)]
        return spelled[0] if len(spelled) == 1 else f"[{', '.join(spelled)}]"

    def _piece(self, piece: Region, among: str) -> str:
        mesh, of_cells = self.problem.mesh, among == "cells"

        def tags_of(mesh: Mesh) -> Mapping[Tag, Array]:
            return mesh.cell_tags if of_cells else mesh.facet_tags

        def listed(members: Array) -> list[object]:
            return list((members if of_cells else mesh.facets[members]).tolist())

        if is_condition(piece):
            return self._value(piece)
        if not (isinstance(piece, str) or is_integer(piece)):
            return f"np.array({listed(mesh.regions.cells(piece) if of_cells else mesh.regions.facets(piece, among))})"
        members, generated = tags_of(mesh)[piece], tags_of(self.made) if self.made else {}
        if self.spelled and not (piece in generated and np.array_equal(generated[piece], members)):
            self.tags["tag_cells" if of_cells else "tag_facets", piece] = listed(members)
        return self._value(piece)

    def _measure(self, measure: Measure) -> str:
        among = {"ds": "boundary", "dS": "interior"}.get(measure.kind, "cells")
        options = [] if measure.region is None else [self._region(measure.region, among)]
        options += [] if measure.degree is None else [f"degree={measure.degree}"]
        if not isinstance(measure.rule, str):
            options.append(f"rule=({[list(row[:-1]) for row in measure.rule]}, {[row[-1] for row in measure.rule]})")
        elif measure.rule != "gauss":
            options.append(f"rule={string(measure.rule)}")
        options += [] if measure.plus is None else [f"plus={self._region(measure.plus, 'cells')}"]
        return f"fc.{measure.kind}" + (f"({', '.join(options)})" if options else "")

    def _space(self, part: FunctionSpace) -> str:
        element, arguments = part.element, ["mesh", string(part.family), str(part.degree)]
        if part.shape and element.mapping == "identity":
            arguments.append(f"shape={part.shape}")
        if element.broken:
            arguments.append("broken=True")
        if element.variant != "gll":
            arguments.append(f"variant={string(element.variant)}")
        if pairs := [f"({self._region(a, 'boundary')}, {self._region(b, 'boundary')})" for a, b in part.periodic]:
            arguments.append(f"periodic=[{', '.join(pairs)}]")
        return f"fc.FunctionSpace({', '.join(arguments)})"

    def _function(self, function: Function, space: str) -> str:
        maker, names = f"fc.{function.role.title()}Function", list(function.names)
        variables = [self.speller.functions[function.role, p] for p in range(len(names))]
        call = f"{maker}s({space}, {self._value(names)})" if names[1:] else f"{maker}({space}, {string(names[0])})"
        return wrapped(f"{', '.join(variables)} = ", call)

    def _form(self) -> _FormText:
        trial, test = self.problem.trial, self.problem.test
        space = wrapped("V = ", " * ".join(map(self._space, trial.space.parts)))
        if self.spelled:
            terms = self._sum("F", list(self.problem.form.integrals), begins=True)
        else:
            terms = self._sum("STABILISATION", guarded_terms(self.statement), begins=True)
        functions = [self._function(trial, "V"), self._function(test, "V")]
        return _FormText(space, functions, terms, self._function(test, "F.arguments[0].space"))

    def _sum(self, name: str, terms: list[Integral], begins: bool) -> list[str]:
        lines: list[str] = []
        for term in terms:
            text = f"({self._value(term.integrand)}) * {self._measure(term.measure)}"
            head = f"{name} = " if begins and not lines else f"{name} += "
            lines.append(wrapped(head, f"fc.explicit({text})" if term.explicit else text))
        return lines


def _relative(target: Path, test: Path) -> str:
    try:
        return Path(os.path.relpath(target.resolve(), test.resolve().parent)).as_posix()
    except ValueError:  # On another drive.
        return target.resolve().as_posix()
