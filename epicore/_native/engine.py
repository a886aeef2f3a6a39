"""Load LLVM's text as machine code for this processor."""

import platform
from collections.abc import Iterable
from functools import cache
from typing import Any

from epicore._base.errors import EpicoreError
from epicore._base.files import MissingExtra, optional
from epicore._kernels import VARIANT

_LEAST_LLVM = 20  # which llvmlite has from 0.45 on
# Those of the kernels' variant and no more, so that both round alike, and EPICORE_VARIANT holds.
_AVX2 = "+avx2,+fma"
_FEATURES = {"baseline": "", "avx2": _AVX2, "avx512": f"{_AVX2},+avx512f,+avx512dq,+avx512vl"}
# The most lines, without and with loops, that LLVM schedules. That takes it ten times as long as
# the rest, and long code without loops gains nothing by it.
_MOST_TUNED = 1500, 15_000


class NoNativeCode(EpicoreError, OSError):
    """The system does not let this process run code that it has made."""


def _is_x86() -> bool:
    return platform.machine().lower() in ("x86_64", "amd64")


@cache
def _initialised() -> Any:
    llvm = optional("llvmlite.binding", "jit")
    if llvm.llvm_version_info[0] < _LEAST_LLVM:
        raise MissingExtra(
            "this needs llvmlite 0.45 or later, from the 'jit' extra: pip install -U llvmlite"
        )
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


def require_llvm() -> Any:
    """llvmlite's binding, if it can run code here. LLVM itself would end the process."""
    optional("llvmlite.binding", "jit")
    llvm = _initialised()
    try:
        llvm.check_jit_execution()
    except OSError as error:
        raise NoNativeCode(
            "this system refuses executable memory, as SELinux or a sandbox may, so a model cannot "
            "be compiled here: use the model without compiled(), or allow that memory"
        ) from error
    return llvm


class MachineCode:
    """The functions of one module. Their addresses are good for as long as this object lives."""

    def __init__(self, text: str, names: Iterable[str]) -> None:
        llvm = require_llvm()
        tuning = f'"tune-cpu"="{llvm.get_host_cpu_name()}" "min-legal-vector-width"="512"'
        attributes = f"attributes #0 = {{ nounwind noinline {tuning if _is_x86() else ''} }}"
        # A context never frees what its modules have used, so each module gets its own.
        context = llvm.create_context()
        module = llvm.parse_assembly(f"{text}\n{attributes}\n", context)
        module.triple = llvm.get_process_triple()
        machine = llvm.Target.from_triple(module.triple).create_target_machine(
            cpu="x86-64" if _is_x86() else "",
            features=_FEATURES[VARIANT],
            opt=0 if text.count("\n") > _MOST_TUNED["phi" in text] else 2,
            jit=True,
        )
        self._engine, self._context = llvm.create_mcjit_compiler(module, machine), context
        self._engine.finalize_object()
        self.addresses: dict[str, int] = {n: self._engine.get_function_address(n) for n in names}

    def __del__(self) -> None:
        if hasattr(self, "_engine"):
            self._engine.close()  # before its context
