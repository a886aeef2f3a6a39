"""Write the kernels' Cython modules: each loop specialised for every model and arithmetic.

The loops and the models' equations are written once, as plain Cython over a type `real`, which may
be a double, a vector of members or a complex number. To be fast, each pair of a model and an
arithmetic needs its own copy of the loops, with the equations inlined. Cython's fused types cannot
do this, since a model's structs are made of `real` too.

So each pair gets a namespace: a .pxd file of a few lines, which includes the arithmetic, the model
and the loops. Cython gives each .pxd a scope of its own, so the copies never clash, and no name is
rewritten. A module cimports its namespaces and calls, say, `covid_diabetes_lanes.simulate`.

    Template                        Becomes
    core/model_namespace.pxd.in     a namespace for each model and arithmetic
    core/model.pyx.in               a module for each model, with a class for each namespace
    core/core_namespace.pxd.in      `scalar` and `lanes`: the loops that need no model
    core/core.pyx.in, core.pxd.in   the module that Python calls, and what it shares
    interior/interior.pyx.in        the module of the interior-point solver
    fitting/fitting.pyx.in          the module of fits
    stochastic/stochastic.pyx.in    the module of stochastic runs
    integrate/*.in                  the steppers, filled in from integrate/tableaux.toml
    adaptive/pairs.pxi.in           the embedded pairs, filled in from adaptive/pairs.toml

A file that ends in `.in` is a Tempita template, and every other is compiled as it stands. Each
model is a module of its own, so that the models compile in parallel and an edit to one leaves the
others alone. docs/kernels.md says more. Run this file with a folder's name to see what it writes.
"""

import re
import sys
import tomllib
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from Cython import Tempita

SOURCE = Path(__file__).parent
PACKAGE = "epicore/_kernels"

# Numbers of groups or strains that are common enough to get unrolled loops of their own.
USUAL_PARTS = {"diabetes_lifestyle": 1, "multi_strain": 3}
TOOLBOXES = ("interior", "fitting", "stochastic")  # modules that serve every model
TAPES = ("formulas", "native")  # which stand for every model of formulas: interpreted, or compiled

_NEEDS = re.compile(r'^ *(?:include "(.+)"|cimport ([\w.]+)|from ([\w.]+) cimport)', re.MULTILINE)


class Tableau(NamedTuple):
    nodes: tuple[float, ...]
    weights: tuple[float, ...]
    order: int
    replaces_state: bool


@dataclass(frozen=True)
class Namespace:
    model: str
    parts: int  # 0 for any number
    arithmetic: str

    @property
    def name(self) -> str:
        return f"{self.model}{self.parts or ''}_{self.arithmetic}"

    @property
    def blocks(self) -> int:
        return 1 if self.model in TAPES else 2  # a tape has registers for one

    @property
    def differentiates(self) -> bool:
        return self.arithmetic in ("scalar", "lanes")


class Roles(NamedTuple):
    """The namespaces that serve one model with one number of parts."""

    single: Namespace
    ensemble: Namespace
    tangent: Namespace
    lanes: Namespace


def models() -> list[str]:
    return sorted(path.stem for path in SOURCE.glob("models/*.pxi"))


def modules() -> list[str]:
    return ["core", *TOOLBOXES, *models()]


def ensemble_arithmetic(model: str) -> str:
    return "wide" if model in TAPES else "lanes"


def write_sources(folder: Path) -> dict[str, Path]:
    """Fill in every template, and return each module's .pyx file by its name."""
    files = _stepper_files() | _core_files()
    for model in models():
        files |= _model_files(model)
    for name, text in files.items():
        path = folder / name
        # A build that changes nothing writes nothing, so it can run beside another.
        if not path.exists() or path.read_text(encoding="utf-8") != text:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
    for path in folder.rglob("*.p[xy][dix]"):
        if path.relative_to(folder).as_posix() not in files:
            path.unlink()
    return {name: folder / PACKAGE / f"{name}.pyx" for name in modules()}


def inputs_of(module: Path, folder: Path) -> list[Path]:
    """A .pyx file, its .pxd, and all of ours that they include or cimport, however indirectly."""
    found = [path for path in (module, module.with_suffix(".pxd")) if path.exists()]
    for path in found:
        for included, *cimported in _NEEDS.findall(path.read_text(encoding="utf-8")):
            name = included or "".join(cimported).replace(".", "/") + ".pxd"
            found += [p for p in (folder / name, SOURCE / name) if p.exists() and p not in found]
    return found


def _fill(template: str, **values: object) -> str:
    text = (SOURCE / f"{template}.in").read_text(encoding="utf-8")
    tempita: Any = Tempita  # it has no annotations
    return str(tempita.Template(text, name=template).substitute(values))


def _tableaux() -> dict[str, Tableau]:
    def numbers(fractions: list[str]) -> tuple[float, ...]:
        return tuple(float(Fraction(fraction)) for fraction in fractions)

    data = tomllib.loads((SOURCE / "integrate/tableaux.toml").read_text(encoding="utf-8"))
    return {
        name: Tableau(numbers(t["nodes"]), numbers(t["weights"]), t["order"], t["replaces_state"])
        for name, t in data.items()
    }


def _pairs() -> dict[str, dict[str, Any]]:
    def numbers(value: Any) -> Any:
        return list(map(numbers, value)) if isinstance(value, list) else float(Fraction(value))

    data = tomllib.loads((SOURCE / "adaptive/pairs.toml").read_text(encoding="utf-8"))
    pairs = {name: {key: numbers(pair[key]) for key in pair} for name, pair in data.items()}
    for pair in pairs.values():
        # An interpolant's terms are the step's end, its change, and two slopes if it is explicit.
        terms = len(pair["dense"]) + (2 if "coupling" in pair else 4)
        pair |= {"end": len(pair["matrix"]) - 1, "terms": terms}
    return pairs


def _stepper_files() -> dict[str, str]:
    tableaux = _tableaux()
    # The stages after the first, in ranges that a stepper takes either all or none of.
    groups = list(pairwise(sorted({1, *(len(tableau.nodes) for tableau in tableaux.values())})))
    files = ("tableaux.pxd", "slopes_added.pxi", "slopes_kept.pxi", "reverse_stepper.pxi")
    names = (f"integrate/{file}" for file in files)
    return {name: _fill(name, tableaux=tableaux, stage_groups=groups) for name in names}


def _core_files() -> dict[str, str]:
    return {
        f"{PACKAGE}/core.pxd": _fill("core/core.pxd"),
        f"{PACKAGE}/core.pyx": _fill("core/core.pyx", tableaux=_tableaux()),
        "adaptive/pairs.pxi": _fill("adaptive/pairs.pxi", pairs=_pairs()),
        **{f"{PACKAGE}/{name}.pyx": _fill(f"{name}/{name}.pyx") for name in TOOLBOXES},
        "scalar.pxd": _fill("core/core_namespace.pxd", arithmetic="scalar"),
        "lanes.pxd": _fill("core/core_namespace.pxd", arithmetic="lanes"),
    }


def _model_files(model: str) -> dict[str, str]:
    roles = {
        parts: Roles(
            single=Namespace(model, parts, "scalar"),
            ensemble=Namespace(model, parts, ensemble_arithmetic(model)),
            tangent=Namespace(model, 0, "tangent"),
            lanes=Namespace(model, parts, "lanes"),
        )
        for parts in (0, USUAL_PARTS.get(model, 0))
    }
    spaces = list(dict.fromkeys(space for role in roles.values() for space in role))
    files = {f"{s.name}.pxd": _fill("core/model_namespace.pxd", space=s) for s in spaces}
    module = _fill("core/model.pyx", model=model, spaces=spaces, roles=roles)
    return files | {f"{PACKAGE}/{model}.pyx": module}


if __name__ == "__main__":
    write_sources(Path(sys.argv[1]))
