"""Taking a form out of a user's script."""

from __future__ import annotations

import os
import runpy
import sys
from pathlib import Path

from formc.errors import FormcError, FormError, choices
from formc.files import PathLike
from formc.language.forms import Equation, Form


def split_source(source: str) -> tuple[Path, str]:
    file, _, name = str(source).rpartition(":")
    if not file or not name.isidentifier():
        raise FormcError(f"Say where the form is as FILE.py:NAME, not {source!r}.")
    if not Path(file).is_file():
        raise FormcError(f"There is no file {file}.")
    return Path(file), name


def load_form(source: str, *, cwd: PathLike | None = None) -> Form:
    """Run the script of "FILE.py:NAME", but not its `__main__` block, and return the form of that name.

    `cwd` is the folder to run it in, for a script that reads its mesh by a relative path.

    >>> _ = Path("model.py").write_text("import formc as fc\\narea = 1 * fc.dx(domain=fc.unit_square(1))")
    >>> fc.load_form("model.py:area")
    1*dx
    """
    path, name = split_source(source)
    script, arguments, before = path.resolve(), sys.argv, Path.cwd()
    folder = str(script.parent)
    sys.path.insert(0, folder)  # As for any script, its neighbours can be imported.
    sys.argv = [str(path)]
    try:
        os.chdir(cwd or before)
        namespace = runpy.run_path(str(script), run_name=path.stem if path.stem != "__main__" else "model")
    finally:
        os.chdir(before)
        sys.argv = arguments
        sys.path.remove(folder)
    forms = {key: value for key, value in namespace.items() if isinstance(value, Form | Equation)}
    if name not in forms:
        fault = f"{name} in {path} is not a form" if name in namespace else f"{path} defines no {name}"
        raise FormError(f"{fault}. {choices(name, forms) if forms else 'It has no forms at its top level.'}")
    form = forms[name]
    return form.residual if isinstance(form, Equation) else form
