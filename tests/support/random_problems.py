"""Seeded constrained problems that are feasible, or not, by construction.

A feasible one takes its constraints from a random policy, the witness, with a margin of 0.1% to
30%. An infeasible one has a further constraint that provably fails, by a gap of the same range.
Only simulation is used here, so neither the truth nor the check rests on the solver.
"""

import math
import re
import warnings
from dataclasses import dataclass, field

import numpy as np
from random_epidemics import EPIDEMICS, sir

import epicore as ec

TOLERANCE = 1e-6
DEFAULT_RTOL = 1e-6


@dataclass
class RandomProblem:
    seed: int
    model: dict  # the arguments of ec.Compartmental
    arguments: dict  # of ec.Problem
    options: dict = field(default_factory=dict)  # of ec.solve
    tags: list = field(default_factory=list)
    feasible: bool = True
    witness: np.ndarray | None = None  # (steps, controls)
    witness_cost: float | None = None

    @property
    def label(self):
        return " ".join(self.tags)

    def build(self):
        return ec.Problem(ec.Compartmental(**self.model), **self.arguments)

    @property
    def steps(self):
        horizon = self.arguments["horizon"]
        default = horizon if self.model.get("discrete") else max(200, 4 * horizon)
        return self.arguments.get("steps", default)

    @property
    def step(self):
        return self.arguments["horizon"] / self.steps

    @property
    def rtol(self):
        """0 where the steps are taken as they are."""
        exact = "steps" in self.arguments or self.model.get("discrete")
        return self.arguments.get("rtol", 0 if exact else DEFAULT_RTOL)

    @property
    def ranges(self):
        """The model's bounds, by control."""
        return {key.partition("[")[0]: pair for key, pair in self.model["controls"].items()}

    @property
    def columns(self):
        """Where each control is in a policy."""
        groups, found, first = sum(self.model.get("groups", {}).values()), {}, 0
        for name, key in zip(self.ranges, self.model["controls"], strict=True):
            found[name] = slice(first, first + (groups if "[" in key else 1))
            first = found[name].stop
        return found

    def terms(self, kind):
        return self.arguments.get(kind, {})

    def add(self, kind, key, value):
        self.arguments.setdefault(kind, {})[key] = value

    def block(self, control):
        """The steps for which a value lasts."""
        return min(round(self.terms("hold").get(control, self.step) / self.step), self.steps)


class Outcome:
    """A policy's run in each draw. Every result has the axes (draws, times, entries)."""

    def __init__(self, record, u, integrands=()):
        self._record, self._u = record, u
        # A state of its own integrates each formula by the same steps as the rest.
        self._tallies = {formula: f"tally{i}" for i, formula in enumerate(integrands)}
        tallies = {f"into_{name}": (None, name, text) for text, name in self._tallies.items()}
        x0 = record.model["x0"] | dict.fromkeys(self._tallies.values(), 0)
        flows = record.model["flows"] | tallies
        model = ec.Compartmental(**record.model | {"x0": x0, "flows": flows})
        given = {"horizon": record.arguments["horizon"], "steps": record.steps, "controls": u}
        if record.rtol:
            given["rtol"] = 1e-10
        over = record.options.get("over")
        self._draws = len(over["beta"]) if over else 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ec.AccuracyWarning)  # chosen steps define the problem
            if over:
                self._run = ec.simulate_many(model, over, **given, save="all", flows=True)
            else:
                self._run = ec.simulate(model, **given)

    def _series(self, name):
        return self._run[name].reshape(self._draws, self._record.steps + 1, -1)

    def _read(self, formula, rows):
        names, columns = {"sum": lambda x: x.sum(axis=-1, keepdims=True)}, self._record.columns
        for name in _names(formula) - {"sum"}:
            known = name in columns
            names[name] = self._u[None, :, columns[name]] if known else self._series(name)[:, rows]
        values = eval(formula, {"__builtins__": {}}, names)
        return np.broadcast_to(values, (self._draws, *values.shape[1:]))

    def ends(self, formula):
        return self._read(formula, slice(1, None))

    def limited(self, formula):
        """All that a limit applies to: with a control, the starts of steps are further entries."""
        if _names(formula).isdisjoint(self._record.columns):
            return self.ends(formula)
        return np.concatenate([self.ends(formula), self._read(formula, slice(-1))], axis=-1)

    def final(self, formula):
        return self.ends(formula)[:, -1:]

    def integral(self, formula):
        return self._series(self._tallies[formula])[:, -1:]

    def price(self, kind, key):
        """One term of the cost at a weight of 1, as a mean over the draws."""
        if kind == "effort":
            return (self._u[:, self._record.columns[key]] ** 2).sum() * self._record.step / 2
        if kind == "peak":
            return self.ends(key).max(axis=1).sum(axis=-1).mean()
        return (self.integral if kind == "running" else self.final)(key).sum(axis=-1).mean()

    def cost(self):
        return sum(
            weight * self.price(kind, key)
            for kind in ("running", "terminal", "effort", "peak")
            for key, weight in self._record.terms(kind).items()
        )


def _names(formula):
    return set(re.findall(r"\b[A-Za-z_]\w*", formula))


def check(record, solution):
    """What is wrong with a solution that claims to be feasible, as a list of sentences."""
    return faults(record, solution.u, solution.cost)


def faults(record, u, cost=None):
    """The constraints that a policy breaks, and whether `cost` is not its cost."""
    found, inside = [], u.copy()
    for name, columns in record.columns.items():
        own, (least, most) = u[:, columns], record.ranges[name]
        low, high = _sides(record.terms("bounds").get(name, (least, most)))
        block, allowed = record.block(name), TOLERANCE * (most - least)
        values = own[::block]
        excesses = {
            "bounds": np.maximum(low - own, own - high).max(),
            "hold": np.abs(own - values.repeat(block, axis=0)[: len(own)]).max(),
            "max_change": np.abs(np.diff(values, axis=0)).max(initial=0)
            - record.terms("max_change").get(name, np.inf),
        }
        found += [
            f"{kind} of {name} broken by {excess:.3g}"
            for kind, excess in excesses.items()
            if not excess <= allowed
        ]
        inside[:, columns] = own.clip(least, most)  # simulate refuses even a rounding error

    outcome = Outcome(record, inside, {*record.terms("running"), *record.terms("budgets")})
    readers = {"limits": outcome.limited, "budgets": outcome.integral, "final": outcome.final}
    broken, failing = [], False
    for kind, read in readers.items():
        for formula, sides in record.terms(kind).items():
            values, (low, high) = read(formula), _sides(sides)
            # Under rtol, the solver's run is itself only right to a share of the formula's peak.
            whole = outcome.ends(formula) if kind == "final" else values
            error = record.rtol * np.abs(whole).max()
            holds = (values >= low - TOLERANCE * np.abs(low) - error) & (
                values <= high + TOLERANCE * np.abs(high) + error
            )
            failing = failing | ~holds.all(axis=(1, 2))
            if not holds.all():
                excess = np.maximum(low - values, values - high).max()
                broken.append(f"{kind} on {formula} broken by {excess:.3g}")
    if np.mean(failing) > record.options.get("risk", 0) + 1e-12:
        found += broken
    closeness = TOLERANCE + 10 * record.rtol
    if cost is not None and not math.isclose(cost, outcome.cost(), rel_tol=closeness):
        found.append(f"the cost is {outcome.cost():.9g}, not {cost:.9g}")
    return found


def _sides(given):
    """Low and high, each a column with one row or one a step."""
    low, high = given if isinstance(given, tuple) else (None, given)
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    return np.reshape(low, (-1, 1)), np.reshape(high, (-1, 1))


def random_problem(seed):
    return _Maker(seed).make()


class _Maker:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.family = self.pick(EPIDEMICS)
        self.people = self.pick([1.0, float(round(10 ** self.rng.uniform(3, 8.5)))])
        self.epidemic = self.family(self.rng, self.people)
        tags = [self.family.__name__, "shares" if self.people == 1 else "people"]
        self.record = RandomProblem(seed, self.epidemic.model, {}, tags=tags)
        self.controls = list(self.record.ranges)
        self.cases, self.infected = self.total("infections"), self.total("I")

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def chance(self, probability):
        return self.rng.random() < probability

    def margin(self, least=1e-3):
        return least * (0.3 / least) ** self.rng.random()

    def tag(self, text):
        if text not in self.record.tags:
            self.record.tags.append(text)

    def total(self, name):
        record = self.record
        plain = "groups" not in record.model or name in record.model["controls"]
        return name if plain else f"sum({name})"

    def make(self):
        record, epidemic = self.record, self.epidemic
        self.choose_grid()
        if self.chance(0.08):
            self.choose_draws()
        self.choose_rules()
        u = np.hstack([self.course(name) for name in self.controls])
        self.spending = [self.total(name) for name in self.controls]
        self.harms = [text for text in epidemic.burdens if text != "I" or self.infected == "I"]
        self.discounted = f"exp(-0.01 * t) * ({self.pick(self.harms)})"
        integrands = {*self.spending, *epidemic.uses, *self.harms, self.cases, self.discounted}
        self.outcome = Outcome(record, u, sorted(integrands))

        # Constraints oppose the cost, or few of them would bind.
        aim = self.pick(["economy", "economy", "health", "health", "both"])
        self.tag(aim)
        self.choose_cost(aim)
        guards = [self.cap] * 3 + [self.moving_cap, self.floor, self.final, self.toll]
        means = [self.budget, self.budget, self.exact_budget, self.supply, self.supply, self.quota]
        first = {"economy": guards, "health": means, "both": guards + means}[aim]
        self.pick(first)()
        for _ in range(self.pick([0, 0, 1, 1, 2, 3])):
            self.pick(guards + means)()
        rigid = record.options or record.rtol or {"hold", "max_change"} & record.arguments.keys()
        if not rigid and self.chance(0.05):
            self.track()

        if self.chance(0.25):
            self.spoil()
        else:
            record.witness, record.witness_cost = u, float(self.outcome.cost())
        return record

    def choose_grid(self):
        arguments, draw = self.record.arguments, self.rng.random()
        arguments["horizon"] = horizon = self.pick([56, 60, 84, 90, 112, 120, 140])
        if self.record.model.get("discrete"):
            return
        if draw < 0.2:
            self.tag("default-rtol")
            return
        arguments["steps"] = horizon * self.pick([1, 1, 2])
        if draw < 0.27:
            arguments["rtol"] = self.pick([1e-6, 1e-8])
            self.tag("rtol")

    def choose_draws(self):
        count, params = int(self.rng.integers(3, 13)), self.record.model["params"]
        names = ["beta", *(name for name in ("severe", "sigma", "leak", "edge") if name in params)]
        over = {name: params[name] * self.rng.lognormal(0, 0.06, count) for name in names}
        self.record.options["over"] = over
        self.tag(f"over-{count}")
        if count >= 8 and self.chance(0.4):
            self.record.options["risk"] = 0.25
            self.tag("risk")

    def choose_rules(self):
        record, horizon = self.record, self.record.arguments["horizon"]
        held, ramped = self.chance(0.35), self.chance(0.2)
        length = self.pick([7, 7, 7, 14, 28, 30, horizon])
        for name, (_, most) in record.ranges.items():
            if held and self.chance(0.85):
                record.add("hold", name, length if self.chance(0.8) else self.pick([7, 10, 14]))
                self.tag("hold")
            if ramped and self.chance(0.85):
                share = min(0.5, record.block(name) * record.step / self.rng.uniform(10, 100))
                record.add("max_change", name, most * share)
                self.tag("max_change")
            if self.chance(0.1):
                record.add("bounds", name, (most * self.rng.uniform(0.02, 0.2), most))

    def course(self, name):
        """A control's part of the witness: strictly within its bounds, held and ramped."""
        record, columns = self.record, self.record.columns[name]
        low, high = record.terms("bounds").get(name, record.ranges[name])
        block, change = record.block(name), record.terms("max_change").get(name, np.inf)
        starts, courses = np.arange(0, record.steps, block), []
        for _ in range(columns.stop - columns.start):
            knots = self.rng.uniform(0.2, 0.8) + self.rng.normal(0, 0.2, self.rng.integers(2, 7))
            shares = np.interp(starts, np.linspace(0, record.steps, len(knots)), knots)
            values = low + (high - low) * shares.clip(0.05, 0.95)
            for k in range(1, len(values)):
                values[k] = values[k - 1] + min(max(values[k] - values[k - 1], -change), change)
            courses.append(values.repeat(block)[: record.steps])
        return np.transpose(courses)

    def choose_cost(self, aim):
        unit = 10 ** self.rng.uniform(-1, 5)

        def charge(kind, key, share):
            weight = unit * share * self.rng.uniform(0.3, 1) / self.outcome.price(kind, key)
            self.record.add(kind, key, float(f"{weight:.3g}"))

        linear = self.chance(0.3)
        self.tag("linear" if linear else "quadratic")
        share = 10 ** self.rng.uniform(-3, -1) if aim == "health" else 1
        if not (linear and aim == "health" and self.chance(0.4)):  # or else controls are free
            for name, spent in zip(self.controls, self.spending, strict=True):
                charge(*(("running", spent) if linear else ("effort", name)), share)
        if aim == "economy":
            return
        harm = self.pick(self.harms)
        kinds = [("running", harm), ("running", self.cases), ("running", self.discounted)]
        kind, key = self.pick([*kinds, ("terminal", self.cases), ("peak", harm)])
        charge(kind, key, 1)
        self.tag(kind)
        if self.chance(0.15):  # against a wave that is put off until the end
            left = self.outcome.price("terminal", harm) / self.outcome.price("peak", harm)
            charge("terminal", harm, left)
            self.tag("terminal")

    # Constraints that the witness meets. One may replace another on the same formula.

    def above(self, kind, formula, values, tag):
        self.record.add(kind, formula, float(values.max()) * (1 + self.margin()))
        self.tag(tag)

    def cap(self):
        formula = self.pick(self.epidemic.burdens)
        self.above("limits", formula, self.outcome.limited(formula), "cap")

    def moving_cap(self):
        """Capacity that grows, that falls for a while, or that counts only from some day on."""
        formula = self.pick(self.epidemic.burdens + self.epidemic.uses)
        time = np.linspace(0, 1, self.record.steps)
        shape = self.pick(
            [
                1 + self.rng.uniform(0.3, 3) * time,
                np.where(np.abs(time - self.rng.uniform(0.3, 0.7)) < 0.15, 0.6, 1),
                np.where(time < self.rng.uniform(0.2, 0.6), np.inf, 1),
            ]
        )
        level = (self.outcome.limited(formula) / shape[:, None]).max()
        self.record.add("limits", formula, shape * level * (1 + self.margin()))
        self.tag("moving-cap")

    def floor(self):
        least = self.outcome.limited(self.epidemic.spared).min()
        # The margin is on those not spared, where they are the fewer.
        low = least - self.margin() * min(least, self.people - least)
        self.record.add("limits", self.epidemic.spared, (float(low), None))
        self.tag("floor")

    def final(self):
        formula = self.pick(self.harms)
        values = self.outcome.final(formula)
        # A target below the run's accuracy would have no true verdict.
        least = 1e4 * self.record.rtol * self.outcome.ends(formula).max()
        if self.chance(0.2) and values.min() > least:
            sides = values.min() * (1 - self.margin()), values.max() * (1 + self.margin())
            self.record.add("final", formula, sides)
            self.tag("final-range")
        else:
            self.above("final", formula, np.maximum(values, least), "final")

    def toll(self):
        if self.chance(0.5):
            self.above("limits", self.cases, self.outcome.limited(self.cases), "cumulative-cap")
        else:
            formula = self.pick([self.cases, *self.harms])
            self.above("budgets", formula, self.outcome.integral(formula), "harm-budget")

    def budget(self):
        formula = self.pick(self.spending + self.epidemic.uses)
        self.above("budgets", formula, self.outcome.integral(formula), "budget")

    def exact_budget(self):
        # No policy uses the same of a state in every draw.
        formula = self.pick(self.spending + ([] if self.record.options else self.epidemic.uses))
        spent = float(self.outcome.integral(formula).mean())
        self.record.add("budgets", formula, (spent, spent))
        self.tag("exact-budget")

    def supply(self):
        shares = zip(self.spending, self.record.ranges.values(), strict=True)
        staff = " + ".join(f"{spent} / {most}" for spent, (_, most) in shares)
        formula = staff if self.chance(0.25) else self.pick(self.epidemic.uses)
        self.above("limits", formula, self.outcome.limited(formula), "supply")

    def quota(self):
        formula = self.pick(self.epidemic.uses)
        values = self.outcome.limited(formula)
        if values.min() < 1e-2 * values.max():
            return self.supply()
        sides = values.min() * (1 - self.margin()), values.max() * (1 + self.margin())
        self.record.add("limits", formula, sides)
        self.tag("corridor")

    def track(self):
        """An equality at every step, which leaves the other controls, if any, to be chosen."""
        path = self.outcome.ends(self.infected).ravel()
        self.record.add("limits", self.infected, (path, path))
        self.tag("tracking")

    # Constraints that no policy meets, whatever else is asked.

    def spoil(self):
        proofs = [
            self.budget_below_bounds,
            self.budget_beyond_limit,
            self.count_against_budget,
            self.cap_below_decay,
            self.ramp_too_slow,
            self.level_beyond_budget,
        ]
        if self.epidemic.everyone:
            proofs.append(self.more_than_everyone)
        if self.epidemic.ordered or self.family is sir:
            proofs += [self.beyond_the_strongest] * 6
        proof = self.pick(proofs)
        gap = self.margin()
        gap = proof(self.pick(self.controls), gap) or gap
        self.record.feasible = False
        self.tag(f"[{proof.__name__} by {gap:.1%}]")

    def steady_spending(self, name, level):
        columns = self.record.columns[name]
        return level * (columns.stop - columns.start) * self.record.arguments["horizon"]

    def budget_below_bounds(self, name, gap):
        most = self.record.ranges[name][1]
        low = most * self.rng.uniform(0.1, 0.4)
        self.record.add("bounds", name, (low, most))
        self.record.add("budgets", self.total(name), self.steady_spending(name, low) * (1 - gap))

    def budget_beyond_limit(self, name, gap):
        cap = self.record.ranges[name][1] * self.rng.uniform(0.3, 0.7)
        spent = self.steady_spending(name, cap) * (1 + gap)
        self.record.add("limits", name, cap)
        self.record.add("budgets", self.total(name), (spent, self.pick([spent, None])))

    def count_against_budget(self, _, gap):
        """A flow's count at the end is the integral of its rate."""
        count = float(self.outcome.final(self.cases).max())
        self.record.add("limits", self.cases, count)
        self.record.add("budgets", self.cases, (count * (1 + gap), None))

    def cap_below_decay(self, _, gap):
        """Even with no new infection, too many are still ill when the cap begins."""
        record, rate = self.record, self.epidemic.exit
        first = int(self.rng.integers(1, 6))
        kept = 1 - rate if record.model.get("discrete") else math.exp(-rate * record.step)
        ill = sum(np.sum(x) for key, x in record.model["x0"].items() if key[0] == "I")
        cap = np.full(record.steps, np.inf)
        cap[first - 1 :] = ill * kept**first * (1 - gap)
        record.add("limits", self.infected, cap)

    def ramp_too_slow(self, name, gap):
        record, most = self.record, self.record.ranges[name][1]
        if record.block(name) > record.steps // 4:
            record.add("hold", name, 7)
        block = record.block(name)
        changes = int(self.rng.integers(1, record.steps // block // 2 + 1))
        last = int(self.rng.integers(record.steps // block - changes))  # the last low value
        value = np.arange(record.steps) // block
        low = np.where(value >= last + changes, 0.7 * most, 0)
        record.add("bounds", name, (low, np.where(value <= last, 0.2 * most, most)))
        record.add("max_change", name, 0.5 * most / changes * (1 - gap))

    def level_beyond_budget(self, name, gap):
        """One level for all the time, which has to be high for a part of it."""
        record, most = self.record, self.record.ranges[name][1]
        level = most * self.rng.uniform(0.3, 0.8)
        low = np.where(np.arange(record.steps) < record.steps // 5, level, 0)
        record.add("hold", name, record.arguments["horizon"])
        record.add("bounds", name, (low, most))
        record.add("budgets", self.total(name), self.steady_spending(name, level) * (1 - gap))

    def more_than_everyone(self, _, gap):
        """Two targets for parts of the population, which add up to more than all of it."""
        first, _, rest = self.epidemic.everyone.partition(" + ")
        share = np.clip(self.outcome.final(first).mean() / self.people, 0.05, 0.95)
        for formula, part in ((first, share), (rest, 1 - share)):
            self.record.add("final", formula, (float(part * self.people * (1 + gap)), None))

    def beyond_the_strongest(self, _, gap):
        """A cap below what the strongest policy reaches, in a model where that policy is best.

        In the SIR model, any other policy has more infected at each value of S, and so passes each
        value sooner. Its count of infections and its peak are therefore no lower.
        """
        record = self.record
        u = np.empty((record.steps, max(own.stop for own in record.columns.values())))
        for name, columns in record.columns.items():
            u[:, columns] = record.ranges[name][1]
        formula = self.pick(["I", self.cases] if self.family is sir else self.epidemic.burdens)
        if self.family is sir and formula == "I":
            gap = self.margin(0.02)  # another policy's peak may fall between the ends of steps
        peaks = Outcome(record, u).ends(formula).max(axis=(1, 2))
        reached = peaks.min() if "risk" in record.options else peaks.max()
        record.add("limits", formula, float(reached) * (1 - gap))
        return gap
