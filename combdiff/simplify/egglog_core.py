"""Loads egglog's compiled core, without the rest of its package, and afresh in a forked process."""

import os
import struct
import sys
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from combdiff.errors import CombdiffError

_NAME = "egglog.bindings"

# The core starts a pool of threads as it loads, and waits for them whenever it drops an e-graph.
# A forked process inherits the pool without its threads.
_pool_is_dead = False


@cache
def bindings() -> Any:
    """Returns `egglog.bindings`. Importing the package would also load a formatter and more, for 0.3 s."""
    if _NAME in sys.modules and not _pool_is_dead:
        return sys.modules[_NAME]
    package = find_spec("egglog")
    spec = package and PathFinder.find_spec(_NAME, package.submodule_search_locations)
    if not spec or not spec.origin:
        raise ModuleNotFoundError(f"No module named {_NAME!r}", name=_NAME)
    return _loaded_copy(Path(spec.origin)) if _pool_is_dead else _loaded(spec)


def _loaded(spec: ModuleSpec | None) -> Any:
    """Loads an extension module, and leaves `sys.modules` as it was, so that a later import is complete."""
    assert spec and spec.loader
    before = sys.modules.get(_NAME)
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    sys.modules.pop(_NAME, None)
    if before is not None:
        sys.modules[_NAME] = before
    return module


def _loaded_copy(library: Path) -> Any:
    """Loads the library from another file, which gives it new static data and so a new pool."""
    try:
        with TemporaryDirectory() as folder, library.open("rb") as original:
            size = _mapped_size(original.read(4096))
            original.seek(0)
            (copy := Path(folder, library.name)).write_bytes(original.read(size))
            return _loaded(spec_from_file_location(_NAME, copy))
    except (OSError, ImportError) as error:
        raise CombdiffError(
            f"a forked process needs its own copy of egglog, and could not load one ({error}); "
            'set TMPDIR to a folder that may hold programs, or start the workers with "spawn"'
        ) from None


def _mapped_size(header: bytes) -> int:
    """Returns where the segments of a 64-bit ELF file end, or else -1. Debugging data 20 times as long follow."""
    if not header.startswith(b"\x7fELF\x02\x01"):
        return -1
    start, step, count = struct.unpack_from("<32xQ14xHH", header)
    return int(max(sum(struct.unpack_from("<8xQ16xQ", header, start + n * step)) for n in range(count)))


def _after_fork() -> None:
    global _pool_is_dead
    _pool_is_dead |= bindings.cache_info().currsize > 0 or _NAME in sys.modules
    bindings.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
