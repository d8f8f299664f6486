"""Turns LLVM's assembly language into machine code, and loads that into the process."""

import functools
import hashlib
import itertools
import os
import platform
import sys
from collections.abc import Mapping

import llvmlite.binding as llvm

from ..cache.disk import kept_on_disk
from . import signals

IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
IS_SUPPORTED = os.name == "posix" and (IS_X86 or platform.machine() in ("aarch64", "arm64"))

# A program that is traced anew is often the same code.
MAX_RECENT = 16
_recent: dict[str, bytes] = {}
_numbers = itertools.count()


@functools.cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return (
        llvm.get_process_triple(),
        llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten(),
    )


def has_wide_vectors() -> bool:
    """Whether one register holds eight numbers of float64."""
    return IS_X86 and "+avx512f" in _host()[2].split(",")


def _machine(triple: str, processor: str, features: str) -> llvm.TargetMachine:
    # Level 2 takes longer to compile, and runs no faster.
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(processor, features, 1, "pic", "small")


def compiled(text: str, gpu: str | None = None) -> bytes:
    """An object file for this machine's processor, or PTX for a `gpu` such as "sm_80"."""
    host = _host()
    target = host if gpu is None else ("nvptx64-nvidia-cuda", gpu, "")
    key = hashlib.sha256(f"{llvm.llvm_version_info} {target} {text}".encode()).hexdigest()
    if (found := _recent.get(key)) is None:
        if len(_recent) >= MAX_RECENT:
            _recent.clear()
        found = _recent[key] = kept_on_disk(key, functools.partial(_compiled, text, target))
    return found


def _compiled(text: str, target: tuple[str, str, str]) -> bytes:
    # A context of its own takes the module's types and constants with it.
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        machine = _machine(*target)
        module.triple, module.data_layout = target[0], str(machine.target_data)
        module.verify()  # LLVM would end the process on code that is not valid.
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_aggressive_dce_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        if target[0].startswith("nvptx"):
            return machine.emit_assembly(module).encode()
        return machine.emit_object(module)


class Library:
    """An object file in memory, which stays there as long as this does.

    It has the functions with these `names`, and may use the `imports` and the C library.
    """

    def __init__(self, code: bytes, names: str, imports: Mapping[str, int] | None = None) -> None:
        builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
        for name, address in {signals.SYMBOL: signals.CELLS.ctypes.data, **(imports or {})}.items():
            builder.import_symbol(_mangled(name), address)
        for name in names.split():
            builder.export_symbol(name)
        self._linked = builder.link(_linker(), f"library{next(_numbers)}")

    def address(self, name: str) -> int:
        return self._linked[name]


def _mangled(name: str) -> str:
    return f"_{name}" if sys.platform == "darwin" else name


@functools.cache
def _linker() -> llvm.LLJIT:
    return llvm.create_lljit_compiler(_machine(*_host()), use_jit_link=True)
