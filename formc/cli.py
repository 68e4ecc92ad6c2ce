"""The `formc` command."""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import re
import sys
import traceback
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import sympy as sp

from formc.compiler import cache
from formc.compiler.driver import CompiledForm, compile_form
from formc.errors import FormcError, choices
from formc.files import replacing
from formc.language.expressions import tensor
from formc.language.forms import Form
from formc.language.leaves import Expr, is_symbol
from formc.language.slots import OpenData
from formc.language.transforms import lhs, rhs
from formc.language.walks import nodes
from formc.mesh.regions import Region
from formc.verify.loading import load_form, split_source
from formc.verify.problem import Problem
from formc.verify.strong import strong_form
from formc.verify.study import manufacture
from formc.version import __version__

_SIDES = {"lhs": lhs, "rhs": rhs}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("formc", description="Inspect, export and verify weak forms.")
    parser.add_argument("--version", action="version", version=f"formc {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    def command(
        name: str, run: Callable[[argparse.Namespace], int | None], summary: str, form: bool = True
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.set_defaults(run=run)
        if form:
            sub.add_argument("source", metavar="FILE.py:NAME", help="a script, and the name of a form in it")
        return sub

    show = command("show", _show, "Show the code generated for a form.")
    show.add_argument("--explain", action="store_true", help="show what each stage of the compiler did instead")
    show.add_argument("--latex", action="store_true", help="show the form, or its strong form, in LaTeX instead")
    show.add_argument("--strong", action="store_true", help="show the equation and natural conditions instead")
    export = command("compile", _compile, "Write a form's kernels as a module that needs only NumPy.")
    export.add_argument("-o", "--output", required=True, type=Path, metavar="PATH")
    for sub in (show, export):
        sub.add_argument("--side", choices=_SIDES, help="take one side of a form F = a - L")

    mms = command("mms", _mms, "Run a manufactured-solution study, and write it as a pytest file.")
    add_repeated = partial(mms.add_argument, action="append", default=[])
    add_repeated("--exact", metavar="[UNKNOWN=]EXPR", help="a solution, once per unknown; by default, formc picks one")
    mms.add_argument(
        "--dirichlet",
        nargs="*",
        action="extend",
        metavar="[UNKNOWN=]TAG",
        help="by default, wherever the form has no ds term",
    )
    add_repeated("--param", metavar="NAME=NUMBER", help="the value of a parameter")
    add_repeated("--data", metavar="NAME=EXPR", help="open data that are not to be derived")
    mms.add_argument("--levels", type=int, default=4, help="the number of meshes (default: 4)")
    add_repeated("--expected", metavar="UNKNOWN.NORM=RATE", help="a rate to accept, such as u.L2=2")
    mms.add_argument("--allow-inconsistency", action="store_true", help="accept stabilisation that does not vanish")
    mms.add_argument("--scheme", help="the time-stepping scheme to test")
    mms.add_argument("--write", type=Path, metavar="PATH", help="write a test that imports the form")
    for sub in (export, mms):
        sub.add_argument("--force", action="store_true", help="overwrite an existing file")
    cached = command("cache", _cache, "Inspect or empty the code cache.", form=False)
    cached.add_argument("action", choices=["info", "clear"])
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    for k in reversed(range(len(arguments) - 1)):  # An expression may begin with a minus sign.
        if arguments[k] == "--exact" and not arguments[k + 1].startswith("--"):
            arguments[k : k + 2] = [f"--exact={arguments[k + 1]}"]
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return int(options.run(options) or 0)
    except FormcError as error:
        message = re.sub(r"Pass params=\{(.*): ([\d.]+)\}", r"Pass --param \1=\2", str(error))
        print(f"formc: {message}", file=sys.stderr)
    except BrokenPipeError:  # As in `formc show ... | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    return 1


def _load(source: str) -> Form:
    path = split_source(source)[0]
    try:
        with contextlib.redirect_stdout(sys.stderr):  # What the script prints is not the command's output.
            return load_form(source)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path.resolve())]
        if isinstance(error, FormcError) and not lines:
            raise
        place = f"{path}, line {lines[-1]}" if lines else path
        raise FormcError(f"{place}: {type(error).__name__}: {error}") from None


def _compiled(form: Form, side: str | None) -> dict[str, CompiledForm]:
    """The form, or the sides of a form F = a - L."""
    if side:
        return {side: compile_form(_SIDES[side](form))}
    if form.trial and form.test and rhs(form).integrals:
        return {name: compile_form(take(form)) for name, take in _SIDES.items()}
    return {"": compile_form(form)}


def _show(options: argparse.Namespace) -> None:
    form = _load(options.source)
    if options.strong or options.latex:
        shown = strong_form(form) if options.strong else _SIDES[options.side](form) if options.side else form
        print(sp.latex(shown) if options.latex else shown)
        if not options.explain:
            return
    for name, compiled in _compiled(form, options.side).items():
        heading = f"# The {name} of the form.\n" if name else ""
        text = heading + (compiled.explain() if options.explain else compiled.source)
        if sys.stdout.isatty() and not options.explain:
            from rich.console import Console
            from rich.syntax import Syntax

            Console().print(Syntax(text, "python", theme="ansi_dark", word_wrap=True))
        else:
            print(text.rstrip("\n"))


def _compile(options: argparse.Namespace) -> None:
    compiled, output = _compiled(_load(options.source), options.side), options.output
    if len(compiled) > 1:
        raise FormcError("This form has a bilinear and a linear part. Choose one with --side lhs or --side rhs.")
    if output.is_file() and not options.force and b"generated by formc" not in output.read_bytes()[:200]:
        raise FormcError(f"{output} exists, and formc did not write it. To overwrite it, pass --force.")
    with replacing(output) as temporary:
        temporary.write_bytes(next(iter(compiled.values())).source.encode("ascii"))
    print(f"Wrote {output}")


def _named(text: str, default: str | None = None) -> tuple[str, str]:
    """NAME=VALUE, or only a value if there is a `default` name."""
    name, equals, value = text.partition("=")
    if equals:
        return name.strip(), value
    if default is None:
        raise FormcError(f"Write {text!r} as NAME=VALUE.")
    return default, text


def _regions(form: Form, texts: list[str], default: str) -> dict[str, list[Region]]:
    """The tags of each unknown. Commas part tags and digits make a number, unless a tag has that very name."""
    assert form.mesh
    known = form.mesh.facet_tags
    found: dict[str, list[Region]] = {}
    for name, tags in (_named(text, default) for text in texts):
        for tag in [tags] if tags in known else tags.split(","):
            found.setdefault(name, []).append(int(tag) if tag.isdigit() and tag not in known else tag)
    return found


def _mms(options: argparse.Namespace) -> int:
    if options.write and options.write.exists() and not options.force:
        raise FormcError(f"{options.write} exists already. To overwrite it, pass --force.")
    form = _load(options.source)
    found = list(nodes(*(term.integrand for term in form.integrals)))
    known = {node.name: node for node in found if is_symbol(node)}
    known |= {node.func.__name__: node.func for node in found if isinstance(node, OpenData)}

    def parsed(text: str) -> Expr:
        try:
            return tensor(sp.sympify(text, locals=known))
        except Exception:
            raise FormcError(
                f"Cannot read {text!r} as a SymPy expression. Write, say, 'sin(pi*x)*exp(y)' or '[y, -x]'."
            ) from None

    names = Problem(form, [text.partition("=")[0].strip() for text in options.exact]).trial.names
    exact = dict(_named(text, names[k] if k < len(names) else None) for k, text in enumerate(options.exact))
    dirichlet = None if options.dirichlet is None else _regions(form, options.dirichlet, names[0])
    data = {name: parsed(value) for name, value in map(_named, options.param + options.data)}
    solution = {name: parsed(value) for name, value in exact.items()}
    mentioned = {str(symbol) for value in [*solution.values(), *data.values()] for symbol in value.free_symbols}
    if unused := dict(map(_named, options.param)).keys() - known.keys() - mentioned - {"t"}:
        name = min(unused)
        raise FormcError(f"The form has no parameter {name!r}. {choices(name, known.keys() - set('xyzt'))}")
    study = manufacture(form, solution or None, dirichlet, data)
    settings = {"levels": options.levels}
    if options.scheme:
        settings["scheme"] = options.scheme
    if options.allow_inconsistency:
        settings["allow_inconsistency"] = True
    for label, rate in map(_named, options.expected):
        unknown, _, norm = label.rpartition(".")
        if not (value := parsed(rate)).is_Number:
            raise FormcError(f"A rate is a number, not {rate!r}.")
        settings.setdefault("expected", {}).setdefault(unknown or names[0], {})[norm] = float(value)
    report = study.run(**settings)
    print(f"{study}\n\n{report}")
    if "accept it with" in str(report):
        print("Here those arguments are written --allow-inconsistency and --expected UNKNOWN.NORM=RATE.")
    if options.write:
        print(f"Wrote {study.write_test(options.write, source=options.source, force=True, **settings)}")
    return int(not report.passed)


def _cache(options: argparse.Namespace) -> None:
    entries = cache.entries()
    try:
        if options.action == "info":
            size = sum(path.stat().st_size for path in entries)
            print(f"{cache.folder()}: {len(entries)} entries, {size / 1e6:.2f} MB")
            return
        for path in entries:
            path.unlink(missing_ok=True)
    except OSError as error:
        raise FormcError(f"Cannot use {error.filename}: {error.strerror}.") from None
    print(f"Removed {len(entries)} entries from {cache.folder()}")
