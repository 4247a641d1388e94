"""The processor that this process runs on, and LLVM's compiler for it."""

import ctypes
import os
import platform
from collections.abc import Iterable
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


class MachineCode:
    """The function `run` of a module of LLVM's assembly language. It takes two addresses."""

    def __init__(self, text: str, imports: Iterable[str]) -> None:
        llvm = _llvm()
        with _compiling:
            for name in imports:
                llvm.add_symbol(name, ctypes.cast(getattr(ctypes.CDLL(None), name), ctypes.c_void_p).value)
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
