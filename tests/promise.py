"""Whether today's interface still takes every call that a release took. `data/interface*.txt` list those."""

import inspect
from functools import reduce
from inspect import Parameter
from pathlib import Path

_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def promised(file):
    """Each name in a list, with its signature if it is callable."""
    for line in (Path(__file__).parent / "data" / file).read_text(encoding="utf-8").splitlines():
        name, bracket, rest = line.partition("(")
        yield name, signature_from(rest[:-1]) if bracket else None


def signature_from(parameters):
    return inspect.signature(eval(f"lambda {parameters}: None"))


def breaks(old, new):
    """The ways in which a call that binds to the old signature fails with the new one, or means something else."""
    before, after = list(old.parameters.values()), list(new.parameters.values())
    found = [f"{p.name} is new and required" for p in after if _is_required(p) and p.name not in old.parameters]
    for place, was in enumerate(before):
        now = new.parameters.get(was.name)
        if was.kind in _VARIADIC:
            same = [p for p in after if p.kind == was.kind]
            if not same or (was.kind == Parameter.VAR_POSITIONAL and after.index(same[0]) != place):
                found.append(f"*{was.name} is gone or has moved")
        elif now is None or now.kind in (Parameter.POSITIONAL_ONLY, *_VARIADIC):
            found.append(f"{was.name} cannot be named")
        elif was.kind in _POSITIONAL and (now.kind not in _POSITIONAL or after.index(now) != place):
            found.append(f"{was.name} has moved")
        elif was.default is not Parameter.empty and now.default != was.default:
            found.append(f"the default of {was.name} has changed")
    return found


def _is_required(parameter):
    return parameter.default is Parameter.empty and parameter.kind not in _VARIADIC


def broken_promises(file, namespace):
    found = []
    for name, signature in promised(file):
        first, *attributes = name.split(".")
        try:
            value = reduce(getattr, attributes, namespace[first])
        except (KeyError, AttributeError):
            found.append(f"{name} is gone")
            continue
        if signature is not None:
            found += [f"{name}: {cause}" for cause in breaks(signature, inspect.signature(value))]
    return found
