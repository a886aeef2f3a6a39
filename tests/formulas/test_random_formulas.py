"""Seeded random formulas, against Python's own parser and NumPy's arithmetic."""

import ast
import re
from functools import cache, reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epicore as ec

NUMPY = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs")}
NUMPY["min"] = lambda *values: reduce(np.minimum, values)
NUMPY["max"] = lambda *values: reduce(np.maximum, values)
# NumPy makes 1 of nan**0 and of 1**nan, which would hide a failure.
NUMPY["power"] = lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, a**b)[()]

STATES, PARAMS, CONTROLS = ("x", "y", "z"), ("a", "b"), ("u", "v")
LEAVES = (*STATES, *STATES, *PARAMS, *CONTROLS, "t")
# Without brackets around @, so that precedence is tested too.
ANY_SHAPES = (
    *("@ + @", "@ - @", "@ - (@ - @)", "@*@", "(@)*(@)", "@/@", "(@)/(@)", "-@", "-(@)", "+@"),
    *("a*@ - b*@ + u*@", "(@)^2", "(@)**-3", "(@)^7", "(@)^0", "(@)^0.5", "(@)^(@)", "2^-(@)"),
    *("exp(@)", "log(@)", "sqrt(@)", "sin(@)", "cos(@)", "tanh(@)", "abs(@)"),
    *("min(@, @)", "max(@, @, @)"),
)
# Finite for any arguments, as are their slopes.
SAFE_SHAPES = (
    *("@ + @", "@ - @", "-(@) - (@)", "@*@", "(@)*(@)", "-@", "a*@ - b*@ + u*@", "(@)^2"),
    *("(@)/(2 + sin(@))", "(2 + cos(@))^-3", "tanh(@)^5", "(2 + sin(@))^cos(@)", "2^tanh(@)"),
    *("exp(sin(@))", "log(1 + (@)^2)", "sqrt(1 + (@)^2)", "max(@ - 0.1, 0)^1.5", "abs(@)"),
    *("min(@, @)", "max(@, @, @)", "1/(1 + exp(sin(@)))"),
)
STEPS, H = 4, 0.125


def formulas(random, count, shapes, leaves, depth=3):
    """They repeat one another's parts, whole formulas included, so that nodes are shared."""
    made = []

    def grow(left):
        if made and random.random() < 0.2:
            return made[random.integers(len(made))]
        if left == 0 or random.random() < 0.15:
            return str(random.choice(leaves))
        text = re.sub("@", lambda _: grow(left - 1), str(random.choice(shapes)))
        if len(text) < 80:
            made.append(text)
        return text

    return [grow(depth) for _ in range(count)]


class AsCalls(ast.NodeTransformer):
    """Powers become calls, and the result of each operation passes through `rounded`."""

    def call(self, name, *arguments):
        return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])

    def visit_BinOp(self, node):
        self.generic_visit(node)
        power = isinstance(node.op, ast.Pow)
        return self.call("rounded", self.call("power", node.left, node.right) if power else node)

    def visit_Call(self, node):
        self.generic_visit(node)
        exact = node.func.id in ("real", "abs", "min", "max")
        return node if exact else self.call("rounded", node)


@cache
def as_python(text):
    text = re.sub(r"\d+(\.\d+)?", r"real('\g<0>')", text.replace("^", "**"))
    tree = AsCalls().visit(ast.parse(text, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "formula", "eval")


def value(text, names, real=np.longdouble, rounded=lambda result: result):
    with np.errstate(all="ignore"):
        return eval(as_python(text), NUMPY | {"real": real, "rounded": rounded}, names)


@pytest.mark.parametrize("seed", range(150))
def test_values_and_nans_are_numpy_s(seed, prepared):
    random = np.random.default_rng(seed)
    texts = formulas(random, 12, ANY_SHAPES, LEAVES)
    names = dict(zip(dict.fromkeys(LEAVES), random.uniform(-1, 2, 8), strict=True))
    outputs = {f"f{i}": text for i, text in enumerate(texts)}
    model = ec.Equations(
        dict.fromkeys((*STATES, *outputs), 0),
        {name: names[name] for name in PARAMS},
        dict.fromkeys(CONTROLS, (None, None)),
        dict.fromkeys(STATES, 0) | outputs,
    )
    model = prepared(model)
    found = model.rhs({s: names[s] for s in STATES}, [names[c] for c in CONTROLS], names["t"])[3:]
    expected = np.array([value(text, names, np.float64) for text in texts])

    def rounded_otherwise(result):
        exact = abs(result) < 2**53 and result == np.round(result)
        return result if exact else result * (1 + random.integers(-2, 3) * 2.0**-52)

    # Where rounding decides the value, the order of the operations does too. A longdouble cannot
    # show where, since on some systems it is a double.
    others = [[value(f, names, np.float64, rounded_otherwise) for f in texts] for _ in range(8)]
    settled = np.isclose(others, expected, rtol=1e-11, atol=0, equal_nan=True).all(axis=0)
    assert settled.sum() >= 8
    finite = np.isfinite(expected)
    assert_allclose(found[settled & finite], expected[settled & finite], rtol=1e-9, atol=1e-12)
    assert not np.isfinite(found[settled & ~finite]).any()


class Case:
    """A random problem, and its cost by a plain RK4 or map over any leading axes."""

    def __init__(self, seed, prepared):
        random = np.random.default_rng(seed)
        self.discrete, self.has_flows = seed % 3 == 0, seed % 2 == 0
        self.h = 1.0 if self.discrete else H
        leaves = (*LEAVES, "0.7", "2")
        (self.derived,) = formulas(random, 1, SAFE_SHAPES, leaves, 2)
        texts = formulas(random, 5, SAFE_SHAPES, (*leaves, "d"), 2)
        # Bounded rates keep the states positive and the differences accurate.
        self.rates = [f"0.1*sin({text})" if len(text) > 1 else f"0.1*{text}" for text in texts[:3]]
        self.running, self.terminal = (f"{text} + 0.3*x*y*z" for text in texts[3:])
        self.u = random.uniform(-0.5, 0.5, (STEPS, 2))
        self.vary = {name: random.uniform(1, 2, 35) for name in ("a", "x")}
        self.values = dict(zip(STATES + PARAMS, random.uniform(1, 2, 5), strict=True))
        given = (
            {name: self.values[name] for name in STATES},
            {name: self.values[name] for name in PARAMS},
            dict.fromkeys(CONTROLS, (-0.5, 0.5)),
        )
        options = {"derived": {"d": self.derived}, "discrete": self.discrete}
        if self.has_flows:
            ends = [("x", "y"), ("y", "z"), (None, "x")]
            flows = {f: (*ends[i], self.rates[i]) for i, f in enumerate("fgk")}
            self.model = ec.Compartmental(*given, flows, **options)
            self.running += " + f*g*u"
            self.terminal += " + f*k*y"
        else:
            kept = [f"{state} + " if self.discrete else "" for state in STATES]
            equations = {s: kept[i] + self.rates[i] for i, s in enumerate(STATES)}
            self.model = ec.Equations(*given, equations, **options)
        self.model = prepared(self.model)
        self.problem = ec.Problem(
            self.model,
            STEPS * self.h,
            STEPS,
            running={self.running: 1},
            terminal={self.terminal: 1},
            effort=dict.fromkeys(CONTROLS, 1000),
        )

    def names(self, given, t, state, u):
        names = given | dict(zip("xyzfgk", state, strict=False)) | {"t": np.longdouble(t)}
        names |= {"u": u[..., 0], "v": u[..., 1]}
        return names | {"d": value(self.derived, names)}

    def slope(self, *point):
        names = self.names(*point)
        f, g, k = (value(text, names) for text in self.rates)
        running = value(self.running, names | {"f": f, "g": g, "k": k})
        changes = (k - f, f - g, g) if self.has_flows else (f, g, k)
        return np.array(np.broadcast_arrays(*changes, f, g, k, running, point[2][0])[:-1])

    def reference(self, u, **changes):
        """The final states and the cost, without its effort."""
        given = {name: np.longdouble(number) for name, number in (self.values | changes).items()}
        start = [given[name] for name in STATES] + [0] * 4
        state = np.array(np.broadcast_arrays(*start, given["a"], u[..., 0, 0])[:-2])
        for step in range(STEPS):
            t, h, held = step * self.h, self.h, u[..., step, :].astype(np.longdouble)
            k1 = self.slope(given, t, state, held)
            if self.discrete:
                state = state + k1
                continue
            k2 = self.slope(given, t + h / 2, state + h / 2 * k1, held)
            k3 = self.slope(given, t + h / 2, state + h / 2 * k2, held)
            k4 = self.slope(given, t + h, state + h * k3, held)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        cost = state[6] + value(self.terminal, self.names(given, STEPS * self.h, state, held))
        return state[:3].T.astype(float), cost

    def differences(self, u, **changes):
        """The gradient of the reference cost, with the effort's added."""
        nudges = 1e-6 * np.eye(u.size).reshape(-1, *u.shape)
        up, down = (self.reference(u + sign * nudges, **changes)[1] for sign in (1, -1))
        return ((up - down) / 2e-6).astype(float).reshape(u.shape) + 1000 * self.h * u


@pytest.fixture(scope="module", params=range(60))
def case(request, prepared):
    return Case(request.param, prepared)


def test_a_run_and_its_cost(case):
    final, cost = case.reference(case.u)
    run = ec.simulate(case.model, STEPS * case.h, STEPS, case.u)
    assert_allclose(run.x[-1], final, rtol=1e-10)
    effort = 500 * case.h * (case.u**2).sum()
    assert case.problem.cost(case.u) == pytest.approx(float(cost) + effort, rel=1e-10)


def test_the_gradient(case):
    effort = 1000 * case.h * case.u
    expected = case.differences(case.u) - effort
    atol = 1e-7 * max(1, np.abs(expected).max())
    assert_allclose(case.problem.gradient(case.u) - effort, expected, rtol=0, atol=atol)


def test_an_ensemble_s_lanes(case):
    runs = ec.simulate_many(case.model, case.vary, STEPS * case.h, STEPS, controls=case.u)
    assert_allclose(runs.x[:, -1], case.reference(case.u, **case.vary)[0], rtol=1e-10)


@pytest.mark.filterwarnings("ignore::epicore.ConvergenceWarning")
def test_the_lanes_of_solve_many_step_down_the_gradient(case):
    guess = case.u * 1e-3
    many = ec.solve_many(case.problem, case.vary, "sweep", guess, tol=1e-14, max_iter=1)
    for member in (0, 13, 34):
        own = {name: values[member] for name, values in case.vary.items()}
        downhill, moved = -case.differences(guess, **own), many.u[member] - guess
        assert_allclose(
            moved / np.linalg.norm(moved), downhill / np.linalg.norm(downhill), atol=1e-6
        )
