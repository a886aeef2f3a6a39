"""Programs outlive a release. Run this file to pin names that are new."""

import inspect
import re
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from pathlib import Path

from samples import forecast_samples, policy_samples, samples

import epicore as ec
from epicore._cli import _COMMANDS

DATA = Path(__file__).parents[1] / "data"
PINNED = DATA / "interface.txt"
fresh = cache(samples)


def bare_signature(function):
    given = inspect.signature(function).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in given])


def call_lines(name, function):
    """A line for each parameter, so that a new one adds a line and alters none."""
    yield name
    for place, p in enumerate(bare_signature(function).parameters.values()):
        by_place = p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        yield f"{name}({place if by_place else '*'}: {p})"


def attribute_lines(name, value):
    """Those of a result, and of the records that it holds."""
    for attribute in dir(value):
        if attribute.startswith("_") or hasattr((), attribute):
            continue
        held = getattr(value, attribute)
        if inspect.ismethod(held):
            if not hasattr(Mapping, attribute):
                yield from call_lines(f"{name}.{attribute}", held)
            continue
        yield f"{name}.{attribute}"
        if (isinstance(held, Mapping) or type(held) in (list, tuple)) and len(held):
            held = next(iter(held.values() if isinstance(held, Mapping) else held))
        kind = type(held)
        if kind.__module__.startswith("epicore._"):
            yield from attribute_lines(kind.__name__, held)


def interface():
    lines = []
    for name in ec.__all__:
        value = getattr(ec, name)
        if inspect.isfunction(value) or name in ("Compartmental", "Equations", "Problem"):
            lines += call_lines(name, value)
        elif inspect.isclass(value):
            public = [base.__name__ for base in value.__mro__[1:] if "._" not in base.__module__]
            lines += [name, *(f"{name} is a {base}" for base in public if base != "object")]
        else:
            lines.append(name)
    for name, sample in fresh().items():
        lines += attribute_lines(name, sample)
    lines += attribute_lines("Reliability", policy_samples()["Reliability"])
    for name in ("Cases", "Fit", "Forecast", "Backtest", "EffectiveR"):
        lines += attribute_lines(name, forecast_samples()[name])
    runs = ec.simulate_stochastic(ec.models.CovidDiabetes(), 3, seed=1)
    for sample in (runs, runs.peak(), runs.extinction()):
        lines += attribute_lines(type(sample).__name__, sample)
    for name in ec.models.__all__:
        model = getattr(ec.models, name)()
        lines += [
            f"models.{name}: {kind} {getattr(model, kind)}" for kind in ("states", "controls")
        ]
        lines += [f"models.{name}: {part}" for part in (model.name, *model.params, *model.flows)]
    for name in _COMMANDS:
        command = getattr(import_module(f"epicore._cli.{name}"), name)
        lines += [f"epicore {name} {flag}" for option in command.params for flag in option.opts]
    return set(lines)


def test_the_public_interface_is_the_pinned_one():
    pinned, now = set(PINNED.read_text(encoding="utf-8").splitlines()), interface()
    assert not pinned - now, "these would break programs"
    assert not now - pinned, "these are new: make them private, or pin them for good"


def test_the_reference_has_every_name_and_the_true_signatures():
    page = (DATA.parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in (*ec.__all__, *ec.models.__all__):
        assert re.search(rf"`(models\.)?{name}\b", page), name
    for name, shown in re.findall(r"^\| `(\w+)(\(.*?\))`", page, re.MULTILINE):
        assert shown == str(bare_signature(getattr(ec, name))).replace("'", '"')


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(ec, "solver")
    assert set(ec.__all__) < set(dir(ec))


if __name__ == "__main__":
    kept = set(PINNED.read_text(encoding="utf-8").splitlines())
    PINNED.write_text("\n".join(sorted(kept | interface())) + "\n", encoding="utf-8")
