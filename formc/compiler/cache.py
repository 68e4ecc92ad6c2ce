"""Generated modules, kept in memory and on disk.

There are no locks. An entry is written under another name and then renamed, so readers see all of it or
nothing, and its last line is a checksum, so a damaged one is rebuilt instead of run.
"""

import contextlib
import hashlib
import linecache
import os
import re
import tempfile
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from formc.arrays import Array
from formc.compiler.reference import Slot

_ENTRY = re.compile(r"formc_[0-9a-f]{40}\.py(\.\w+\.tmp)?")
_KEPT_IN_MEMORY = 512


@dataclass(frozen=True)
class LocalBlock:
    """One of the arrays that a kernel returns, and the (test slot, trial slot) pairs that it is the tensor of."""

    targets: tuple[tuple[Slot, ...], ...]
    diagonal: bool


class Steps(NamedTuple):
    """A kernel in two parts. The second takes what the first returns, in place of the nodes."""

    inverse_jacobian: Callable[[Array], tuple[Array, ...]]
    integral: Callable[..., list[Array]]


@dataclass(frozen=True)
class LoadedKernel:
    """An entry of a module's KERNELS."""

    function: Callable[..., list[Array]]
    inputs: tuple[tuple[Any, ...], ...]  # For each argument, its kind and then what the assembler needs to find it.
    blocks: tuple[LocalBlock, ...]
    block_size: int
    uses_scipy: bool
    steps: Steps | None


@dataclass(frozen=True)
class Module:
    source: str
    path: Path | None  # None if the cache folder cannot be written to.
    kernels: list[LoadedKernel]


_memory: OrderedDict[tuple[str | None, str], Module] = OrderedDict()


def folder() -> Path:
    """A folder of formc's own, so that its permissions are formc's to choose."""
    if not (base := os.environ.get("FORMC_CACHE_DIR")):
        from platformdirs import user_cache_dir

        base = user_cache_dir("formc", appauthor=False)
    return Path(base).expanduser().absolute() / "kernels"


def entries() -> list[Path]:
    """The files that formc wrote, unfinished ones included."""
    try:
        return sorted(path for path in folder().iterdir() if _ENTRY.fullmatch(path.name) and not path.is_dir())
    except OSError:
        return []


def fetch(key: str, generate: Callable[[], str]) -> Module:
    slot = os.environ.get("FORMC_CACHE_DIR"), key
    if slot not in _memory:
        path = folder() / f"formc_{key}.py"
        source, stored = _read(path, key), True
        if source is None:
            source = _sealed(generate(), key)
            stored = _write(path, source)
        _memory[slot] = Module(
            source, path if stored else None, _run(source, str(path) if stored else f"<{path.name}>")
        )
        if len(_memory) > _KEPT_IN_MEMORY:
            _memory.popitem(last=False)
    _memory.move_to_end(slot)
    return _memory[slot]


def _sealed(body: str, key: str) -> str:
    return f"{body}# sha256 {hashlib.sha256((key + body).encode()).hexdigest()}\n"


def _is_private(status: os.stat_result) -> bool:
    """Whether nobody else can have written this. Windows guards a user's own folders by itself."""
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _read(path: Path, key: str) -> str | None:
    try:
        with path.open("rb") as file:
            source = file.read().decode("ascii") if _is_private(os.fstat(file.fileno())) else ""
    except (OSError, UnicodeDecodeError):
        return None
    return source if source == _sealed(source.rpartition("# sha256 ")[0], key) else None


def _write(path: Path, source: str) -> bool:
    temporary = None
    try:
        path.parent.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.parent.mkdir(mode=0o700, exist_ok=True)
        if not _is_private(path.parent.stat()):
            return False
        handle, temporary = tempfile.mkstemp(".tmp", f"{path.name}.", path.parent)
        with os.fdopen(handle, "wb") as file:
            file.write(source.encode("ascii"))
        Path(temporary).replace(path)
    except OSError:
        if temporary:
            with contextlib.suppress(OSError):
                Path(temporary).unlink()
        return False
    return True


def _run(source: str, filename: str) -> list[LoadedKernel]:
    # Tracebacks take their lines from here, so they are right even if the file changes or never existed.
    linecache.cache[filename] = len(source), None, source.splitlines(keepends=True), filename
    namespace: dict[str, Any] = {"__name__": "formc_kernels"}
    exec(compile(source, filename, "exec"), namespace)
    return [
        LoadedKernel(
            entry["function"],
            tuple(entry["inputs"]),
            tuple(LocalBlock(tuple(block["targets"]), block["diagonal"]) for block in entry["blocks"]),
            entry["block_size"],
            "special" in namespace,
            Steps(*entry["steps"]) if "steps" in entry else None,
        )
        for entry in namespace["KERNELS"]
    ]
