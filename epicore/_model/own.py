"""Models that users type as formulas."""

import json
import unicodedata
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

from epicore._base.checks import ANY, Named, brief, by_name, instance, is_named, number, unknown
from epicore._base.errors import InputError
from epicore._base.grid import make_grid
from epicore._formulas.parser import Formula, parse
from epicore._kernels import core
from epicore._model.model import Defaults, Model, Quantity, Slot
from epicore._model.own_checks import (
    check_names,
    check_text,
    control_range,
    flow_parts,
    names_among,
    switch,
)
from epicore._model.scope import Scope

if TYPE_CHECKING:
    from epicore._kernels.baseline import Kernel

__all__ = ["Compartmental", "Equations", "OwnModel"]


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
        check_names(x0=x0, params=params, controls=controls, derived=derived, flows=flows)
        groups = flows, derived, layout.get("equations", {}), layout.get("new_infections", {})
        check_text(text for group in groups for text in group.values())
        bounds = {name: control_range(pair, name) for name, pair in controls.items()}
        definitions = {name: parse(text, f"derived[{name!r}]") for name, text in derived.items()}
        definitions |= {name: parse(text, f"flow {name!r}") for name, text in flows.items()}
        infected = names_among(layout["infected"], "infected", "state", x0)
        layout |= {
            "controls": bounds,
            "derived": {name: definitions[name].text for name in derived},
            "infected": infected,
            "discrete": switch(layout["discrete"], "discrete"),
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
            if name in x0:
                raise InputError(f"{name} is a state: set its start with x0={{{name!r}: ...}}")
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
        # As JSON, the order of a mapping counts and the type of a string does not.
        return *super()._identity(), tuple(self.params), json.dumps(self._layout)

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
        checked = {
            key: flow_parts(flow, key, states) for key, flow in by_name(flows, "flows").items()
        }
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
            new = layout["new_infections"] = names_among(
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
        layout |= {"equations": equations, "new_infections": new}
        self._declare(x0, params, {}, layout)
        names_among(equations, "equations", "state", self.x0)
        names_among(new, "new_infections", "infected state", dict.fromkeys(self._infected))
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
