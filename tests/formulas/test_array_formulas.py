"""Seeded formulas over arrays, against NumPy: values, derivatives, and every kind of lane."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epicore as ec
from epicore._model.expansion import expanded
from epicore._model.kernels import Kernels, linearise
from epicore._model.model import description_of, dynamics_of

# In NumPy every value has all three axes, of length 1 where it lacks one.
AXES = "abc"
NAMES = {"x": "ab", "y": "cba", "z": "b", "w": "", "u": "a", "v": "", "p": "ba", "q": "c", "k": ""}
STATES, CONTROLS = "xyzw", "uv"


def spread(value, axes):
    value = np.reshape(value, np.shape(value) + (1,) * (3 - len(axes)))
    order = [*axes, *(axis for axis in AXES if axis not in axes)]
    return value.transpose([order.index(axis) for axis in AXES])


def shifted(value, at, shift):
    size = value.shape[at]
    places = np.arange(size) + shift
    inside = spread((places >= 0) & (places < size), AXES[at])
    return value.take(places.clip(0, size - 1), at) * inside


def draw(random, sizes, depth):
    """Its text, its axes, and a function of the values by name."""
    kind = random.choice(["name", "part"] if depth == 0 else ["+", "-", "*", "/", "f", "sum", "@"])
    if kind in ("name", "part"):
        name = str(random.choice(list(NAMES)))
        if kind == "name" or not NAMES[name]:
            return name, set(NAMES[name]), lambda v: spread(v[name], NAMES[name])
        axis = str(random.choice(list(NAMES[name])))
        at, own = AXES.index(axis), set(NAMES[name])
        if random.random() < 0.5:
            i = int(random.integers(sizes[axis]))
            text = f"{name}[{axis}={i}]"
            return text, own - {axis}, lambda v: spread(v[name], NAMES[name]).take([i], at)
        shift = int(random.choice([-2, -1, 1]))
        text = f"{name}[{axis} {shift:+}]"
        return text, own, lambda v: shifted(spread(v[name], NAMES[name]), at, shift)
    text, axes, f = draw(random, sizes, int(random.integers(depth)))
    if kind == "f" or (kind in ("sum", "@") and not axes):
        return f"tanh({text})", axes, lambda v: np.tanh(f(v))
    if kind == "sum":
        over = sorted(axes) if random.random() < 0.3 else [str(random.choice(sorted(axes)))]
        named = "" if len(over) > 1 else f", {over[0]}"
        places = tuple(map(AXES.index, over))
        return f"sum({text}{named})", axes - set(over), lambda v: f(v).sum(places, keepdims=True)
    if kind == "@":
        axis = str(random.choice(sorted(axes)))
        at, moving = AXES.index(axis), random.choice(["", "v * ", "w * "])

        def product(v):
            matrix = v[axis.upper()] * (v[moving[0]] if moving else 1)
            return np.moveaxis(np.tensordot(matrix, f(v), (1, at)), 0, at)

        return f"(({moving}{axis.upper()} + 0) @ ({text}))", axes, product
    other, more, g = draw(random, sizes, depth - 1)
    if kind == "/":
        return f"({text}) / (2 + ({other})^2)", axes | more, lambda v: f(v) / (2 + g(v) ** 2)
    operation = {"+": np.add, "-": np.subtract, "*": np.multiply}[kind]
    return f"({text}) {kind} ({other})", axes | more, lambda v: operation(f(v), g(v))


def random_model(seed):
    random = np.random.default_rng(seed)
    # Either side of each width of strip.
    sizes = dict(
        zip(
            AXES,
            random.permutation(
                [*random.choice([1, 2, 3, 5], 2), random.choice([4, 7, 9, 19, 35])]
            ).tolist(),
            strict=True,
        )
    )
    names = NAMES | {axis.upper(): 2 * axis for axis in AXES}
    values = {name: random.uniform(-1, 1, [sizes[a] for a in axes]) for name, axes in names.items()}
    keys = {name: f"{name}[{', '.join(axes)}]" if axes else name for name, axes in names.items()}
    equations, parts = {}, []
    for state in STATES:
        text, axes, f = draw(random, sizes, 4)
        extra = sorted(axes - set(NAMES[state]))
        equations[state] = f"sum({text}, {', '.join(extra)})" if extra else text
        parts.append((NAMES[state], f, tuple(map(AXES.index, extra))))
    model = ec.Equations(
        {keys[name]: values[name] for name in STATES},
        {keys[name]: values[name] for name in names if name not in STATES + CONTROLS},
        {keys[name]: (-1, 1) for name in CONTROLS},
        equations,
        groups=sizes,
    )

    def rates(inputs, **changes):
        given, at, result = values | changes, 0, []
        for name in STATES + CONTROLS:
            size = values[name].size
            given[name], at = inputs[at : at + size].reshape(values[name].shape), at + size
        for axes, f, extra in parts:
            shape = [sizes[a] if a in axes else 1 for a in AXES]
            total = np.broadcast_to(f(given).sum(extra, keepdims=True), shape)
            result.append(np.einsum(f"abc->{axes}", total).ravel())
        return np.concatenate(result)

    return model, np.concatenate([values[name].ravel() for name in STATES + CONTROLS]), rates


@pytest.mark.parametrize("seed", range(60))
def test_values_and_derivatives(seed, prepared):
    model, inputs, rates = random_model(seed)
    x, u = np.split(inputs, [len(model.states)])
    rows = dynamics_of(prepared(model)).linearise(x, u)
    assert_allclose(rows[:, 0], rates(inputs), rtol=1e-11, atol=1e-11)
    move = np.random.default_rng(seed).normal(size=len(inputs))
    assert_allclose(rows[:, 1:] @ move, rates(inputs + 1e-30j * move).imag * 1e30, 1e-9, 1e-9)


@pytest.mark.parametrize("seed", range(60, 90))
def test_every_kind_of_lane(seed, prepared):
    """One step of a map is one reading of the formulas."""
    model, inputs, rates = random_model(seed)
    model, u = prepared(model.edit(discrete=True)), inputs[None, len(model.states) :]
    ks = np.linspace(0.5, 1, 35)
    runs = ec.simulate_many(model, {"k": ks}, 1, controls=u)
    expected = np.array([rates(inputs, k=k) for k in ks])
    assert_allclose(runs.x[:, 0], expected, rtol=1e-11, atol=1e-11)
    bounds = {name: (at, at) for name, at in zip(model.controls, u[0], strict=True)}
    problem = ec.Problem(model, 1, terminal=dict.fromkeys(("x", "y^2"), 1), bounds=bounds)
    n, m = (model.x0[name].size for name in "xy")
    costs = expected[:, :n].sum(axis=1) + (expected[:, n : n + m] ** 2).sum(axis=1)
    assert_allclose(ec.solve_many(problem, {"k": ks}).cost, costs, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("seed", [0, 3, 5, 8, 13, 21])
def test_the_model_written_out_is_the_same(seed):
    model, inputs, rates = random_model(seed)
    kernel = Kernels(expanded(description_of(model))).counting
    x, u = np.split(inputs, [len(model.states)])
    found = linearise(kernel, 0.0, x, u, dynamics_of(model).params, False)[:, 0]
    assert_allclose(found, rates(inputs), rtol=1e-11, atol=1e-11)
