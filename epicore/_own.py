"""Models that users type as formulas."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

from epicore._checks import (
    ANY,
    Named,
    Range,
    array,
    brief,
    by_name,
    instance,
    is_named,
    number,
    unknown,
)
from epicore._errors import InputError
from epicore._formulas.parser import NAME, Formula, parse
from epicore._formulas.scope import Scope
from epicore._grid import make_grid
from epicore._kernels import core
from epicore._model import Defaults, Model, Quantity, Slot

if TYPE_CHECKING:
    from epicore._kernels.baseline import Kernel

MAX_STATES = 10_000
MAX_NAMES = 100_000
MAX_TEXT = 2_000_000  # characters, in all of a model's formulas


class OwnModel(Model):
    _layout: dict[str, Any]  # the constructor's arguments, but for x0 and params
    _lean: "list[Kernel]"  # compiled on first use, and shared by the copies that `replace` makes

    def _declare(
        self, x0: Any, params: Any, flows: Mapping[str, Any], layout: dict[str, Any]
    ) -> None:
        """Check and keep all but the right-hand side."""
        x0, params = by_name(x0, "x0"), by_name(params, "params")
        controls = by_name(layout["controls"], "controls")
        derived = by_name(layout["derived"], "derived")
        if not 1 <= len(x0) <= MAX_STATES:
            raise InputError(
                f"x0 must name from 1 to the limit of {MAX_STATES:,} states, not {len(x0):,}"
            )
        _check_names(x0=x0, params=params, controls=controls, derived=derived, flows=flows)
        _check_text([*flows.values(), *derived.values(), *layout.get("equations", {}).values()])
        bounds = {name: _control_range(pair, name) for name, pair in controls.items()}
        definitions = {name: parse(text, f"derived[{name!r}]") for name, text in derived.items()}
        definitions |= {name: parse(text, f"flow {name!r}") for name, text in flows.items()}
        if layout["discrete"] not in (True, False):
            raise InputError(f"discrete must be True or False, not {brief(layout['discrete'])}")
        infected = _names_among(layout["infected"], "infected", "state", x0)
        layout |= {
            "controls": bounds,
            "derived": {name: definitions[name].text for name in derived},
            "infected": infected,
            "discrete": bool(layout["discrete"]),
        }
        # Holding a control at 0 means no intervention, whatever its bounds.
        info = dict.fromkeys(params, Quantity("", "", ANY)) | {
            name: Quantity("", "", (min(low, 0.0), max(high, 0.0)))
            for name, (low, high) in bounds.items()
        }
        self._settle(
            {name: number(value, f"params[{name!r}]") for name, value in params.items()},
            self._changed_start(dict.fromkeys(x0, 0.0), x0),
            name=instance(layout["name"], str, "name"),
            time_unit=instance(layout["time_unit"], str, "time_unit"),
            controls=tuple(controls),
            flows=tuple(flows),
            bounds=Named(bounds, "control"),
            info=Named(info, "parameter or control"),
            discrete=layout["discrete"],
            _slots={name: Slot(index, (), ANY) for index, name in enumerate(params)},
            _defaults=_default_grid(layout),
            _definitions=definitions,
            _infected=infected,
            _burden=infected,
            _layout=layout,
            _lean=[],
        )

    def _right_hand_side(self, scope: Scope) -> list[int]:
        raise NotImplementedError

    def _compile(self, with_flows: bool) -> "Kernel":
        scope = Scope(self, flow_inputs=False)
        scope.define(self._definitions)
        outputs = self._right_hand_side(scope)
        outputs += [scope.defined[name] for name in self.flows if with_flows]
        return core.Kernel("formulas", 1, self.discrete, scope.tape(outputs))

    def _lean_kernel(self) -> "tuple[Kernel, int]":
        if not self._lean:
            self._lean.append(self._compile(False) if self.flows else self._kernel)
        return self._lean[0], 0

    def replace(self, /, **changes: Any) -> Self:
        params = dict(self.params)
        starts = "x0" not in params or is_named(changes.get("x0"))
        x0 = self._changed_start(self.x0, changes.pop("x0", None) if starts else None)
        for name, value in changes.items():
            if name not in params:
                # Python normalises the letters of a keyword argument.
                spellings = {unicodedata.normalize("NFKC", own): own for own in params}
                if name not in spellings:
                    raise unknown(name, "parameter", params, "replace")
                name = spellings[name]
            params[name] = number(value, name)
        model = object.__new__(type(self))
        model._settle(
            params, x0, **{k: v for k, v in vars(self).items() if k not in ("params", "x0")}
        )
        return model

    def _arguments(self) -> dict[str, Any]:
        return {"x0": dict(self.x0), "params": dict(self.params), **self._layout}

    def _identity(self) -> tuple[Any, ...]:
        return *super()._identity(), tuple(self.params), repr(self._layout)

    def __repr__(self) -> str:
        parts = {"states": self.states, "controls": self.controls, "params": dict(self.params)}
        shown = ", ".join(f"{name}={brief(value)}" for name, value in parts.items())
        return f"<{type(self).__name__} {self.name!r}: {shown}>"


class Compartmental(OwnModel):
    """A model of flows between states, which stay non-negative.

    Parameters
    ----------
    x0 : mapping
        Each state and its starting value.
    params : mapping of str to float
    controls : mapping
        Each control and its (low, high); None leaves a side open.
    flows : mapping
        Each flow and its (source, target, formula), in people a unit of time. None is the outside.
    derived : mapping
        Named formulas for use in others, such as ``{"N": "S + I + R"}``.
    infected : sequence of str
        The infected states, which R0 needs.
    new_infections : sequence of str
        The flows that count as new infections. By default, those from an uninfected state or the
        outside into an infected state.
    discrete : bool
        If true, each flow moves its value once a unit of time.
    horizon, steps : optional
        Defaults for `simulate` and `Problem`.
    name, time_unit : str
        For tables and plots.
    """

    __module__ = "epicore"

    _transfers: Mapping[str, tuple[str | None, str | None]]  # by flow: its source and target
    _new_infections: tuple[str, ...]

    def __init__(
        self,
        x0: Any,
        params: Any = None,
        controls: Any = None,
        flows: Any = None,
        *,
        derived: Any = None,
        infected: Sequence[str] | None = None,
        new_infections: Sequence[str] | None = None,
        discrete: bool = False,
        horizon: float | None = None,
        steps: int | None = None,
        name: str = "compartmental",
        time_unit: str = "day",
    ) -> None:
        states = by_name(x0, "x0")
        checked = {key: _flow(flow, key, states) for key, flow in by_name(flows, "flows").items()}
        layout = _common(controls, derived, infected, discrete, horizon, steps, name, time_unit)
        self._declare(states, params, {key: flow[2] for key, flow in checked.items()}, layout)
        transfers = {key: flow[:2] for key, flow in checked.items()}
        layout["flows"] = {
            key: (*ends, self._definitions[key].text) for key, ends in transfers.items()
        }
        if new_infections is None:
            ill = set(self._infected)
            new = tuple(
                key for key, ends in transfers.items() if ends[1] in ill and ends[0] not in ill
            )
        else:
            new = layout["new_infections"] = _names_among(
                new_infections, "new_infections", "flow", checked
            )
            for key in new:
                if transfers[key][1] not in self._infected:
                    raise InputError(f"new_infections: flow {key!r} must end in an infected state")
        vars(self).update(_transfers=transfers, _new_infections=new)
        vars(self).update(_kernel=self._compile(True))

    def _right_hand_side(self, scope: Scope) -> list[int]:
        terms = {
            name: [(1, scope.inputs.variable(scope.graph, index))] if self.discrete else []
            for index, name in enumerate(self.states)
        }
        for flow, ends in self._transfers.items():
            for sign, state in zip((-1, 1), ends, strict=True):
                if state is not None:
                    terms[state].append((sign, scope.defined[flow]))
        return [scope.graph.sum(state_terms) for state_terms in terms.values()]


class Equations(OwnModel):
    """A model of any right-hand side, whose states may have any sign.

    Parameters
    ----------
    equations : mapping
        Each state and the formula of its rate of change, or with `discrete` of its next value.
    new_infections : mapping
        For R0: infected states, each with the formula of the new infections in its equation.

    The other parameters are those of `Compartmental`.
    """

    __module__ = "epicore"

    _signed = True
    _state_unit = ""
    _new_infections: Mapping[str, Formula]

    def __init__(
        self,
        x0: Any,
        params: Any = None,
        controls: Any = None,
        equations: Any = None,
        *,
        derived: Any = None,
        infected: Sequence[str] | None = None,
        new_infections: Mapping[str, str] | None = None,
        discrete: bool = False,
        horizon: float | None = None,
        steps: int | None = None,
        name: str = "equations",
        time_unit: str = "",
    ) -> None:
        equations, new = by_name(equations, "equations"), by_name(new_infections, "new_infections")
        layout = _common(controls, derived, infected, discrete, horizon, steps, name, time_unit)
        layout["equations"] = equations
        self._declare(x0, params, {}, layout)
        _names_among(equations, "equations", "state", self.x0)
        _names_among(new, "new_infections", "infected state", dict.fromkeys(self._infected))
        for state in self.states:
            if state not in equations:
                raise InputError(f"equations: state {state!r} has no equation")
        parsed = {key: parse(equations[key], f"equation {key!r}") for key in self.states}
        new = {key: parse(text, f"new_infections[{key!r}]") for key, text in new.items()}
        layout["equations"] = {key: formula.text for key, formula in parsed.items()}
        layout["new_infections"] = {key: formula.text for key, formula in new.items()}
        vars(self).update(_equations=parsed, _new_infections=new)
        vars(self).update(_kernel=self._compile(False))
        scope = Scope(self, flow_inputs=False)
        for formula in new.values():
            scope.node(formula)

    def _right_hand_side(self, scope: Scope) -> list[int]:
        return [scope.node(formula) for formula in self._equations.values()]


def _common(*values: Any) -> dict[str, Any]:
    names = ("controls", "derived", "infected", "discrete", "horizon", "steps", "name", "time_unit")
    return dict(zip(names, values, strict=True))


def _default_grid(layout: dict[str, Any]) -> Defaults:
    if layout["horizon"] is None and layout["steps"] is None:
        return Defaults()
    grid = make_grid(
        layout["horizon"], layout["steps"], discrete=layout["discrete"], usual=(None, None)
    )
    layout.update(horizon=grid.horizon, steps=grid.steps)
    return Defaults(grid.horizon, grid.steps)


def _check_names(**groups: Mapping[str, Any]) -> None:
    if sum(map(len, groups.values())) > MAX_NAMES:
        raise InputError(f"a model may have up to the limit of {MAX_NAMES:,} names")
    seen: dict[str, str] = {}
    for group, names in groups.items():
        for name in names:
            if group == "flows":
                if not (name.strip() and name.isprintable()):
                    raise InputError(
                        f"flows: a name must be visible text on one line, not {brief(name)}"
                    )
            elif not re.fullmatch(NAME, name):
                raise InputError(
                    f"{group}: {brief(name)} cannot be used in a formula; a name is letters, digits "
                    "and _, and starts with no digit"
                )
            if seen.setdefault(name, group) != group:
                raise InputError(f"the name {name!r} is repeated: in {seen[name]} and in {group}")


def _check_text(formulas: Iterable[Any]) -> None:
    if sum(len(text) for text in formulas if isinstance(text, str)) > MAX_TEXT:
        raise InputError(
            f"a model's formulas may have up to the length limit of {MAX_TEXT:,} characters"
        )


def _names_among(names: Any, what: str, kind: str, known: Mapping[str, Any]) -> tuple[str, ...]:
    if names is None:
        return ()
    if not isinstance(names, Iterable):
        raise InputError(f"{what} must be a list of names, not {brief(names)}")
    result = (names,) if isinstance(names, str) else tuple(names)
    seen = set()
    for name in result:
        if not isinstance(name, str) or name not in known:
            raise unknown(name, kind, known, what)
        if name in seen:
            raise InputError(f"{what}: the name {name!r} is repeated")
        seen.add(name)
    return result


def _control_range(pair: Any, name: str) -> Range:
    what = f"controls[{name!r}]"
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{what} must be a pair (low, high), not {brief(pair)}")
    ends = [usual if end is None else end for end, usual in zip(pair, ANY, strict=True)]
    values = array(ends, what, infinite=True)
    if values.ndim != 1 or values[0] > values[1] or values[0] == math.inf or values[1] == -math.inf:
        raise InputError(
            f"{what} must be two numbers with low at most high, not crossed: {brief(pair)}"
        )
    return float(values[0]), float(values[1])


def _flow(flow: Any, name: str, states: Mapping[str, Any]) -> tuple[str | None, str | None, Any]:
    where = f"flow {brief(name)}"
    if not isinstance(flow, tuple | list) or len(flow) != 3:
        raise InputError(f"{where} must be (source, target, formula), not {brief(flow)}")
    source, target, formula = flow
    for state in (source, target):
        if state is not None and (not isinstance(state, str) or state not in states):
            raise unknown(state, "state", states, where)
    if source == target:
        raise InputError(f"{where} must have a source and a target that differ")
    return source, target, formula
