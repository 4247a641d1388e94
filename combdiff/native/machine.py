"""The processor that this process runs on, and LLVM's compiler for it."""

import ctypes
import os
import platform
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, lru_cache
from importlib import import_module
from threading import Lock
from typing import Any

_compiling = Lock()
# A child must not inherit LLVM in the middle of a compilation.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_compiling.acquire, after_in_parent=_compiling.release, after_in_child=_compiling.release
    )


@cache
def _llvm() -> Any:
    """llvmlite's bindings, or None where loops cannot be compiled or would be slow."""
    if os.name != "posix":
        return None
    try:
        llvm = import_module("llvmlite.binding")
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
        has_fma = platform.machine() in ("arm64", "aarch64") or llvm.get_host_cpu_features().get("fma")
    except (ImportError, OSError, RuntimeError):
        return None
    return llvm if has_fma else None


def is_available() -> bool:
    return _llvm() is not None


@cache
def _features() -> str:
    return str(_llvm().get_host_cpu_features().flatten()) if platform.machine() == "x86_64" else ""


def vector_bytes() -> int:
    return 64 if "+avx512dq" in _features() else 32


@cache
def special_function(name: str, arity: int) -> int | None:
    """The address of SciPy's compiled function of so many real numbers, if it has one of this name."""
    module = import_module("scipy.special.cython_special")
    signature = f"double ({'double, ' * arity}int __pyx_skip_dispatch)"
    unwrap = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    # Cython numbers the versions of a function that takes several types.
    for prefix in ("", *(f"__pyx_fuse_{version}" for version in (0, 1, 2, "0_1", "1_0", "1_1"))):
        with suppress(ValueError):
            found = import_module("scipy").LowLevelCallable.from_cython(module, prefix + name)
            if found.signature == signature:
                return int(
                    unwrap(("PyCapsule_GetPointer", ctypes.pythonapi))(found.function, signature.encode())
                )
    return None


def _address_of(name: str) -> int | None:
    """A name is that of a function of the C library, or else "special", a function's name, and its arity."""
    if name.startswith("special."):
        _, own, arity = name.split(".")
        return special_function(own, int(arity))
    return ctypes.cast(getattr(ctypes.CDLL(None), name), ctypes.c_void_p).value


class MachineCode:
    """The function `run` of a module of LLVM's assembly language. It takes two addresses."""

    def __init__(self, text: str, imports: Iterable[str]) -> None:
        llvm = _llvm()
        with _compiling:
            for name in imports:
                llvm.add_symbol(name, _address_of(name))
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                cpu=llvm.get_host_cpu_name(), features=_features(), opt=2, jit=True
            )
            module = llvm.parse_assembly(text)
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            module.verify()
            # The text is already vectorised and hoisted, so only its variables are left to put in registers.
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()
            address = self._engine.get_function_address("run")
        self.run = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(address)


@lru_cache(maxsize=256)
def machine_code(text: str, imports: frozenset[str]) -> MachineCode:
    return MachineCode(text, imports)
