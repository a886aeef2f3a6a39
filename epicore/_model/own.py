"""Models that users write as formulas."""

import json
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from epicore._base.checks import ANY, Named, brief, by_name, instance, is_named, number, unknown
from epicore._base.errors import InputError
from epicore._base.grid import make_grid
from epicore._formulas.parser import parse, sum_of_names
from epicore._model.description import Defaults, Description, Flow, Quantity
from epicore._model.editing import inheritance, inheriting, warn_of_stale_totals, with_changes
from epicore._model.kernels import Kernels
from epicore._model.model import Model, changed_start, description_of, dynamics_of
from epicore._model.own_checks import (
    check_names,
    check_text,
    check_totals,
    control_range,
    flow_parts,
    names_among,
    switch,
)
from epicore._model.scope import Scope

__all__ = ["Compartmental", "Equations", "OwnModel"]


class OwnModel(Model):
    _layout: dict[str, Any]  # the constructor's arguments, but for x0 and params
    _inherited: dict[str, Any] | None = None  # from the model of which it is an edited copy

    def _declare(
        self,
        x0: dict[str, Any],
        params: dict[str, Any],
        flows: Mapping[str, Any],
        layout: dict[str, Any],
    ) -> Description:
        """Check and describe all but the right-hand side, and tidy `layout` in place."""
        controls = by_name(layout["controls"], "controls")
        derived = by_name(layout["derived"], "derived")
        check_names(x0=x0, params=params, controls=controls, derived=derived, flows=flows)
        groups = flows, derived, layout.get("equations", {}), layout.get("new_infections", {})
        check_text(text for group in groups for text in group.values())
        bounds = {name: control_range(pair, name) for name, pair in controls.items()}
        derived = {name: parse(text, f"derived[{name!r}]") for name, text in derived.items()}
        layout |= {
            "controls": bounds,
            "derived": {name: formula.text for name, formula in derived.items()},
            "infected": names_among(layout["infected"], "infected", "state", x0),
            "discrete": switch(layout["discrete"], "discrete"),
        }
        vars(self)["_layout"] = layout
        return Description(
            name=instance(layout["name"], str, "name"),
            states=dict.fromkeys(x0, ""),
            params=dict.fromkeys(params, Quantity("", "", ANY)),
            # Holding a control at 0 means no intervention, whatever its bounds.
            controls={
                name: Quantity("", "", (min(low, 0.0), max(high, 0.0)))
                for name, (low, high) in bounds.items()
            },
            bounds=Named(bounds, "control"),
            derived=derived,
            counted=tuple(flows),
            discrete=layout["discrete"],
            infected=layout["infected"],
            burden=layout["infected"],
            defaults=_default_grid(layout),
            time_unit=instance(layout["time_unit"], str, "time_unit"),
        )

    def _complete(self, description: Description, x0: Any, params: Mapping[str, Any]) -> None:
        if self._inherited is not None:
            description = inheriting(description, self._inherited)
        values = {
            name: number(value, f"params[{name!r}]", description.params[name].range)
            for name, value in params.items()
        }
        start = changed_start(description, dict.fromkeys(x0, 0.0), x0)
        vars(self).update(
            name=description.name,
            time_unit=description.time_unit,
            controls=tuple(description.controls),
            flows=description.counted,
            bounds=description.bounds,
            info=Named({**description.params, **description.controls}, "parameter or control"),
            discrete=description.discrete,
        )
        dependent = (description.population,) if description.population else ()
        self._settle(description, Kernels(description), values, start, dependent)

    def replace(self, /, **changes: Any) -> Self:
        params, dynamics = dict(self.params), self._dynamics
        description = dynamics.description
        starts = "x0" not in params or is_named(changes.get("x0"))
        x0 = changed_start(description, self.x0, changes.pop("x0", None) if starts else None)
        for name, value in changes.items():
            if name in x0:
                raise InputError(f"{name} is a state: set its start with x0={{{name!r}: ...}}")
            if name not in params:
                # Python normalises the letters of a keyword argument.
                spellings = {unicodedata.normalize("NFKC", own): own for own in params}
                if name not in spellings:
                    raise unknown(name, "parameter", params, "replace")
                name = spellings[name]
            params[name] = number(value, name, description.params[name].range)
        model = object.__new__(type(self))
        vars(model).update(vars(self))
        dependent = tuple(name for name in dynamics.dependent if name not in changes)
        model._settle(description, dynamics.kernels, params, x0, dependent)
        return model

    def edit(self, /, **changes: Any) -> Model:
        kind = Equations if isinstance(self, Equations) else Compartmental
        return edited(self, kind, {"new_infections": None} | self._arguments(), changes)

    def _arguments(self) -> dict[str, Any]:
        return {"x0": dict(self.x0), "params": dict(self.params), **self._layout}

    def _stored_fields(self) -> dict[str, Any]:
        inherited = {"inherited": inheritance(self._dynamics)} if self._inherited else {}
        return self._arguments() | inherited

    def _restore_fields(self, fields: dict[str, Any]) -> None:
        arguments = dict(fields)
        vars(self)["_inherited"] = arguments.pop("inherited", None)
        super()._restore_fields(arguments)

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
        With None at both ends, a flow is a total of others, such as ``"deaths_I + deaths_H"``.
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
        x0, params = by_name(x0, "x0"), by_name(params, "params")
        given = {key: flow_parts(flow, key, x0) for key, flow in by_name(flows, "flows").items()}
        layout = _common(controls, derived, infected, discrete, horizon, steps, name, time_unit)
        declared = self._declare(x0, params, {key: flow[2] for key, flow in given.items()}, layout)
        parsed = {
            key: Flow(source, target, parse(text, f"flow {key!r}"))
            for key, (source, target, text) in given.items()
        }
        check_totals(parsed)
        layout["flows"] = {key: (*flow[:2], flow.rate.text) for key, flow in parsed.items()}
        terms = None
        if new_infections is not None:
            layout["new_infections"] = names_among(new_infections, "new_infections", "flow", parsed)
            entering: dict[str, list[str]] = {}
            for key in layout["new_infections"]:
                if (target := parsed[key].target) is None or target not in declared.infected:
                    raise InputError(f"new_infections: flow {key!r} must end in an infected state")
                entering.setdefault(target, []).append(key)
            terms = {
                state: sum_of_names(keys, "new_infections") for state, keys in entering.items()
            }
        description = replace(declared, flows=parsed, new_infections=terms, state_unit="people")
        self._complete(description, x0, params)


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
        x0, params = by_name(x0, "x0"), by_name(params, "params")
        declared = self._declare(x0, params, {}, layout)
        names_among(equations, "equations", "state", x0)
        names_among(new, "new_infections", "infected state", dict.fromkeys(declared.infected))
        for state in x0:
            if state not in equations:
                raise InputError(f"equations: state {state!r} has no equation")
        parsed = {key: parse(equations[key], f"equation {key!r}") for key in x0}
        new = {key: parse(text, f"new_infections[{key!r}]") for key, text in new.items()}
        layout["equations"] = {key: formula.text for key, formula in parsed.items()}
        layout["new_infections"] = {key: formula.text for key, formula in new.items()}
        description = replace(declared, equations=parsed, new_infections=new, signed=True)
        self._complete(description, x0, params)
        scope = Scope(description, flow_inputs=False)
        for formula in new.values():
            scope.part(formula)


def edited(
    original: Model, kind: type[OwnModel], arguments: dict[str, Any], changes: dict[str, Any]
) -> Model:
    fields = with_changes(arguments, changes)
    given = {part: by_name(changes.get(part), part) for part in ("params", "controls", "derived")}
    inherited = inheritance(dynamics_of(original))
    if inherited["states"]:
        if inherited["population"] in given["params"]:
            inherited["population"] = None
        # New bounds set a new range.
        for name in given["controls"]:
            inherited["controls"].pop(name, None)
        fields["inherited"] = inherited
    model = object.__new__(kind)
    model._restore_fields(fields)
    warn_of_stale_totals(description_of(original), description_of(model), given["derived"])
    return model


def _common(*values: Any) -> dict[str, Any]:
    names = ("controls", "derived", "infected", "discrete", "horizon", "steps", "name", "time_unit")
    return dict(zip(names, values, strict=True))


def _default_grid(layout: dict[str, Any]) -> Defaults:
    horizon, steps, discrete = layout["horizon"], layout["steps"], layout["discrete"]
    chosen = steps is not None or discrete
    if horizon is None and steps is None:
        return Defaults(steps_chosen=chosen)
    grid = make_grid(horizon, steps, discrete=discrete, usual=(None, None))
    layout.update(horizon=grid.horizon, steps=grid.steps if chosen else None)
    return Defaults(grid.horizon, grid.steps, steps_chosen=chosen)
