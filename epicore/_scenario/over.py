"""The table [over]: the draws that one policy is to serve, and its risk."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from epicore._base.checks import Array, number, unknown, whole
from epicore._base.errors import InputError
from epicore._control.problem import Problem
from epicore._model.model import Model, description_of
from epicore._scenario.by_group import GroupReader
from epicore._scenario.layout import entries, section
from epicore._scenario.values import (
    Reader,
    of_type,
    read_fields,
    read_number,
    read_numbers,
    read_table,
    read_text,
    refuse,
    table_of,
)
from epicore._simulation.ivp import ivp_of
from epicore._simulation.members import read_vary

FILE_KEYS = dict.fromkeys(("file", "decimal", "encoding"), read_text)
_MAX_RANK = 16  # of an array of draws
# SciPy's names, with the parameters that each needs besides loc and scale.
_FAMILIES = {
    "beta": ("a", "b"),
    "expon": (),
    "gamma": ("a",),
    "lognorm": ("s",),
    "loguniform": ("a", "b"),
    "norm": (),
    "triang": ("c",),
    "truncnorm": ("a", "b"),
    "uniform": (),
    "weibull_min": ("c",),
}
# Each source of draws, and the keys that go with it alone.
_SOURCES = {"values": (), "file": ("decimal", "encoding"), "distributions": ("n", "seed", "method")}


class Sampling(NamedTuple):
    """The arguments of `draws`."""

    distributions: dict[str, Any]
    n: int
    seed: int
    method: str = "lhs"

    def drawn(self) -> dict[str, Array]:
        from epicore._uncertainty import draws

        return draws(self.distributions, self.n, seed=self.seed, method=self.method)

    def fresh(self, n: int) -> dict[str, Array]:
        return self._replace(n=n, seed=self.seed + 1, method="lhs").drawn()


class Uncertainty(NamedTuple):
    draws: Mapping[str, Any] | None = None
    risk: float = 0.0
    sampling: Sampling | None = None  # where the draws came from distributions

    @property
    def is_given(self) -> bool:
        return self.draws is not None or self.risk != 0

    def options(self, problem: Problem) -> dict[str, Any]:
        """Checked, as keyword arguments of `solve` and `compare`."""
        if not 0 <= (risk := number(self.risk, "risk")) < 1:
            raise InputError(f"risk must be at least 0 and below 1, as 0.05 is, not {risk:g}")
        if self.draws is not None:
            return {"over": checked(problem, self.draws, "over"), "risk": risk}
        if risk:
            raise InputError("risk is a share of the draws, so it needs over=draws")
        return {}


def checked(problem: Problem, draws: Any, what: str) -> dict[str, Array]:
    return dict(read_vary(ivp_of(problem), draws, what).named())


def read_uncertainty(table: Any, model: Model, reader: GroupReader) -> Uncertainty:
    count = of_type(int, "a whole number")
    fields: dict[str, Reader] = FILE_KEYS | {
        "risk": read_number,
        "values": table_of(_read_values),
        "distributions": table_of(_read_distribution),
        "n": count,
        "seed": count,
        "method": read_text,
    }
    for key in read_table(table, "over"):
        if key not in fields and _is_name(model, key):
            raise InputError(f"over: {key} belongs in [over.values] or [over.distributions]")
    given = read_fields(table, "over", fields, ("n", "seed") if "distributions" in table else ())
    risk = given.pop("risk", 0.0)
    if len(sources := [key for key in _SOURCES if key in given]) != 1:
        raise InputError("over takes its draws from exactly one of values, file and distributions")
    for source, keys in _SOURCES.items():
        for key in (key for key in keys if key in given and source not in sources):
            raise InputError(f"over.{key} goes only with {source}: remove it")
    if "values" in given:
        return Uncertainty(given["values"], risk)
    if "file" in given:
        return Uncertainty(draws_in_file(given, "over.file", model, reader), risk)
    sampling = Sampling(**given)
    whole(sampling.n, "over.n", 1, 10**6)
    return Uncertainty(sampling.drawn(), risk, sampling)


def draws_in_file(
    given: Mapping[str, str], where: str, model: Model, reader: GroupReader
) -> dict[str, Array]:
    """`given` has some of the `FILE_KEYS`."""
    from epicore._casefile.draws import read_draws

    options = dict(given)
    path = reader.locate(options.pop("file"), where)
    names = (*model.params, *description_of(model).known("state"))
    try:
        return read_draws(path, lambda key: _is_name(model, key), names, **options)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _is_name(model: Model, key: str) -> bool:
    try:
        return any(description_of(model).select(key, kind) for kind in ("state", "parameter"))
    except InputError:  # a wrong label, which `checked` explains
        return key.endswith("]")


def _read_values(value: Any, where: str) -> Any:
    if type(value) is dict:
        return table_of(_read_values)(value, where)
    if type(value) is not list:
        refuse(value, where, "a list with a value for each draw")
    return read_numbers(value, where, _MAX_RANK)


def _read_distribution(value: Any, where: str) -> Any:
    if type(value) is list:
        return tuple(read_numbers(value, where, _MAX_RANK))
    if type(value) is not dict or "family" not in value:
        refuse(value, where, '[low, high], or a table such as { family = "norm", loc = 1, ... }')
    from scipy import stats

    if (family := read_text(value["family"], f"{where}.family")) not in _FAMILIES:
        raise unknown(family, "family", _FAMILIES, where)
    shapes = _FAMILIES[family]
    fields: dict[str, Reader] = dict.fromkeys((*shapes, "loc", "scale"), read_numbers)
    given = read_fields(value, where, fields | {"family": read_text}, shapes)
    del given["family"]
    try:
        return getattr(stats, family)(**given)
    except (TypeError, ValueError):
        raise InputError(
            f"{where}: the parameters must be numbers, or lists of one shape"
        ) from None


def over_sections(options: Mapping[str, Any]) -> Iterator[str]:
    """From `Uncertainty.options`."""
    if options:
        meaning = "one policy for all the draws; the constraints may fail in this share of them"
        yield section("over", entries({"risk": options["risk"]}), meaning)
        yield section("over.values", entries(options["over"]), "a value for each draw")
