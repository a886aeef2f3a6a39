"""Assemble the kernels' source: each loop stamped out for every model and arithmetic.

Cython has no templates over structs, so this does what a C++ compiler would. It joins the files of
one specialisation and adds a suffix to every name that they define.
"""

import re
from pathlib import Path

SOURCE = Path(__file__).parent

# Sizes common enough to get loops of their own, which the compiler unrolls.
USUAL_PARTS = {"diabetes_lifestyle": 1, "multi_strain": 3}

FIRST = ("common", "program", "jobs")
LAST = ("evaluation", "search", "multipliers", "solve", "stepwise", "riccati", "entry")
WITH_ADJOINT = ("scalar", "lanes")

DEFINITION = re.compile(
    r"""^(?: cdef\ (?:struct|class)\ (\w+)
          | ctypedef\ .*?(\w+)\ *(?:\#.*)?$
          | cdef\ [^(\n]*?(\w+)\(
          | \ {4}([A-Z]+)\ =\ )""",
    re.MULTILINE | re.VERBOSE,
)


def read(*names: str) -> str:
    return "\n\n".join((SOURCE / f"{name}.pxi").read_text(encoding="utf-8") for name in names)


def with_suffix(text: str, suffix: str, defined_in: str) -> str:
    names = {"".join(groups) for groups in DEFINITION.findall(defined_in)}
    return re.sub(rf"(?<![\w.])({'|'.join(sorted(names))})\b", rf"\1_{suffix}", text)


def ensemble_arithmetic(model: str) -> str:
    return "wide" if model == "formulas" else "lanes"


def label(model: str, parts: int | None) -> str:
    return f"{model}{parts or ''}"


def for_model(model: str, parts: int | None, arithmetic: str) -> str:
    loops = ["steppers"]
    if arithmetic in ("scalar", "tangent", ensemble_arithmetic(model)):
        loops.append("simulate")
    if arithmetic in WITH_ADJOINT:
        loops += ["reverse_steppers", "adjoint"]
    if len(loops) == 1 or (parts and arithmetic == "tangent"):
        return ""
    text = read(f"models/{model}", *loops)
    if parts:
        text = text.replace("given.parts", str(parts))
    return with_suffix(text, label(model, parts), text)


def for_arithmetic(arithmetic: str, models: list[tuple[str, int | None]]) -> str:
    shared = read(f"arithmetic/{arithmetic}", "vectors", "interpreter")
    if arithmetic in WITH_ADJOINT:
        shared += "\n\n" + read("objective")
    text = "\n\n".join([shared, *(for_model(*model, arithmetic) for model in models)])
    return with_suffix(text, arithmetic, text)


def registry(models: list[tuple[str, int | None]]) -> str:
    rows = []
    for model, parts in models:
        name = label(model, parts)
        rows.append(
            f"    ({model!r}, {parts}): (ModelRunner_{name}_scalar,"
            f" ModelRunner_{name}_{ensemble_arithmetic(model)}, ModelRunner_{model}_tangent,"
            f" ModelSweeper_{name}_scalar, ModelSweeper_{name}_lanes),\n"
        )
    return "cdef dict SPECIALISED = {\n" + "".join(rows) + "}"


def kernels_source() -> str:
    models: list[tuple[str, int | None]] = [
        (path.stem, None) for path in sorted(SOURCE.glob("models/*.pxi"))
    ]
    models += USUAL_PARTS.items()
    arithmetics = sorted(path.stem for path in SOURCE.glob("arithmetic/*.pxi"))
    stamped = [for_arithmetic(arithmetic, models) for arithmetic in arithmetics]
    text = "\n\n".join([read(*FIRST), *stamped, registry(models), read(*LAST)])
    # The stages only unroll, and a state only stays in registers, if all of a step is inlined.
    return text.replace("cdef inline void ", "cdef inline inlined ")
