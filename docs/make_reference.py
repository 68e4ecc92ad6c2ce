"""Write reference.md from the docstrings: python docs/make_reference.py"""

import inspect
import re
from pathlib import Path

import formc as fc
from formc.compiler.driver import CompiledForm
from formc.verify.report import Report
from formc.verify.study import Study

PAGE = Path(__file__).with_name("reference.md")
INTRODUCTION = """# Reference

Every public name, as its docstring has it. `python docs/make_reference.py` writes this page. The examples assume
[the first lines of the form language](language.md), with P1 for `V`.
[Parallel runs](parallel.md) lists `formc.parallel`."""
# The methods that are described under a name: of that class, or of what that function returns.
METHODS = {
    "Mesh": [("mesh", fc.Mesh, "tag_cells tag_facets refine moved")],
    "FunctionSpace": [("V", fc.FunctionSpace, "sub")],
    "Field": [("field", fc.Field, "split copy")],
    "Form": [("form", fc.Form, "subs")],
    "compile_form": [("compiled", CompiledForm, "explain")],
    "manufacture": [("study", Study, "run write_test changes_from"), ("report", Report, "plot to_json")],
}


def sections():
    """(title, names), by the comments in `formc.__all__`."""
    listing = inspect.getsource(fc).partition("__all__ = [")[2].partition("]")[0]
    return [(title, re.findall(r'"(\w+)"', names)) for title, names in re.findall(r"# (.*)\n([^#]*)", listing)]


def call(name, function):
    if function is fc.Form or (inspect.isclass(function) and issubclass(function, Exception)):
        return name
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return f"{name}{inspect.Signature([p for p in parameters if p.name != 'self'])}"


def described(name, function):
    paragraphs = inspect.cleandoc(function.__doc__ or "").split("\n\n")
    text = [f"```pycon\n{own}\n```" if own.startswith(">>>") else own for own in paragraphs if own]
    return [f"**`{call(name, function)}`**", *text]


def page():
    parts = [INTRODUCTION]
    for title, names in sections():
        parts.append(f"## {title}")
        for name in names:
            parts += [f"### {name}", *described(name, getattr(fc, name))]
            for variable, owner, methods in METHODS.get(name, []):
                for method in methods.split():
                    parts += described(f"{variable}.{method}", getattr(owner, method))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
