"""The machine code of a tape: made function by function, and shared by tapes of one structure."""

import os
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from epicore._base.errors import InputError
from epicore._native.engine import MachineCode
from epicore._native.functions import SECTIONS, Request, module_text
from epicore._native.structure import Structure

if TYPE_CHECKING:
    from epicore._kernels.core import Tape

MAX_INSTRUCTIONS = 100_000

_lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # or a child could inherit it from a thread that is gone
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


class Library:
    """The code lives as long as this does."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._made: dict[Request, tuple[int, MachineCode]] = {}

    def addresses(
        self,
        names: Sequence[str],
        arithmetic: str,
        counting: bool = False,
        varied: frozenset[int] | None = None,
    ) -> list[int]:
        """The kernels call this, with the GIL, before their loops start."""
        counting &= self._structure.outputs > self._structure.variables
        requests = [
            Request(name, arithmetic, *(() if name in (*SECTIONS, "vjp") else (counting, varied)))
            for name in names
        ]
        with _lock:
            if missing := {f"f{i}": r for i, r in enumerate(requests) if r not in self._made}:
                code = MachineCode(module_text(self._structure, missing), missing)
                self._made |= {each: (code.addresses[key], code) for key, each in missing.items()}
            return [self._made[request][0] for request in requests]


_libraries: WeakValueDictionary[Structure, Library] = WeakValueDictionary()


def is_compilable(tape: "Tape") -> bool:
    return Structure.of(tape).length <= MAX_INSTRUCTIONS


def library_of(tape: "Tape") -> Library:
    structure = Structure.of(tape)
    if structure.length > MAX_INSTRUCTIONS:
        raise InputError(
            f"the model's formulas come to {structure.length:,} instructions, past the limit of "
            f"{MAX_INSTRUCTIONS:,} for compiled(): write what repeats with groups, which stay "
            "loops, or use the model as it is"
        )
    with _lock:
        return _libraries.setdefault(structure, Library(structure))
