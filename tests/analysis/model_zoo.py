"""Models with R0 in closed form, as plain data from which equivalent forms are written."""

import math
import re
from typing import NamedTuple

import epicore as ec


class Case(NamedTuple):
    x0: dict
    params: dict
    flows: list  # of (source, target, rate)
    infected: list
    r0: float
    derived: dict = {}
    discrete: bool = False


def case(x0, params, flows, infected, r0, discrete=False, **derived):
    """Flows are written ``S>I: rate``, and parted by semicolons. `r0` reads the parameters."""
    parsed = [re.fullmatch(r"\s*(\w*)>(\w*): (.*)", flow).groups() for flow in flows.split(";")]
    flows = [(source or None, target or None, rate) for source, target, rate in parsed]
    value = eval(r0, vars(math) | params)
    return Case(x0, params, flows, infected.split(), value, derived, discrete)


def deaths(states):
    return "".join(f"; {state}>: mu*{state}" for state in states.split())


def new_infections(case):
    entering = [flow for flow in case.flows if flow[1] in case.infected]
    return [flow for flow in entering if flow[0] not in (None, *case.infected)]


def compartmental(case):
    flows = {f"flow{k}": flow for k, flow in enumerate(case.flows)}
    new = [name for name, flow in flows.items() if flow in new_infections(case)]
    options = {"derived": case.derived, "infected": case.infected, "discrete": case.discrete}
    return ec.Compartmental(
        case.x0, case.params, None, flows, new_infections=new or None, **options
    )


def written(x0, flows, infected="I", params=None, form=compartmental, **derived):
    return form(case(x0, params or {}, flows, infected, "0", **derived))


def equations(case):
    def net(state, flows):
        terms = [f"+ ({rate})" for _, target, rate in flows if target == state]
        return " ".join(["0", *terms, *(f"- ({rate})" for s, _, rate in flows if s == state)])

    rates = {state: f"{state} + " * case.discrete + net(state, case.flows) for state in case.x0}
    new = {target: net(target, new_infections(case)) for _, target, _ in new_infections(case)}
    options = {"derived": case.derived, "infected": case.infected, "discrete": case.discrete}
    return ec.Equations(case.x0, case.params, None, rates, new_infections=new, **options)


def rewritten(case, pattern, replacement):
    def change(text):
        return re.sub(rf"\b({'|'.join(pattern)})\b", replacement, text)

    flows = [(source, target, change(rate)) for source, target, rate in case.flows]
    return case._replace(flows=flows, derived={k: change(v) for k, v in case.derived.items()})


def with_numbers(case):
    """Each parameter's value in place of its name."""
    return rewritten(case, case.params, lambda name: repr(case.params[name[0]]))._replace(params={})


def rescaled(case, people, time):
    """In other units of population and of time."""
    case = rewritten(case, case.x0, lambda name: f"({name[0]}/{people!r})")
    factor = people * (1 if case.discrete else time)
    flows = [(source, target, f"{factor!r}*({rate})") for source, target, rate in case.flows]
    return case._replace(x0={name: x * people for name, x in case.x0.items()}, flows=flows)


def shuffled(case, random):
    states, flows = list(case.x0.items()), list(case.flows)
    random.shuffle(states)
    random.shuffle(flows)
    return case._replace(x0=dict(states), flows=flows)


def with_counter(case, random):
    """Of one of the flows, from a start that may dwarf the population."""
    start = sum(case.x0.values()) * float(random.choice([0.5, 3, 1e9]))
    rate = case.flows[random.integers(len(case.flows))][2]
    return case._replace(x0=case.x0 | {"count": start}, flows=[*case.flows, (None, "count", rate)])


def with_zero_flow(case, random):
    source, target = map(str, random.choice(list(case.x0), 2, replace=False))
    flows = [*case.flows, (source, target, f"zero*{source}")]
    return case._replace(params=case.params | {"zero": 0}, flows=flows)


RATES = {"b": 0.5, "g": 0.2, "s": 0.3, "mu": 0.004, "a": 0.03, "w": 0.01, "v": 0.02, "p": 0.4}
SEIR = {"S": 880, "E": 60, "I": 40, "R": 20}
SIR = {"S": 0.7, "I": 0.1, "R": 0.2}
ZOO = {
    "SEIR": case(SEIR, RATES, "S>E: b*S*I/1000; E>I: s*E; I>R: g*I", "E I", "b/g"),
    "SEIR by shares": case(
        SEIR, RATES, "S>E: b*S*I/N; E>I: s*E; I>R: g*I", "E I", "b/g", N="S + E + I + R"
    ),
    "SEIRS": case(SEIR, RATES, "S>E: b*S*I/1000; E>I: s*E; I>R: g*I; R>S: w*R", "E I", "b/g"),
    "SIRD": case(
        SIR | {"S": 0.6, "D": 0.1}, RATES, "S>I: b*S*I; I>R: g*I; I>D: a*I", "I", "b/(g + a)"
    ),
    "uncounted deaths": case(
        {"S": 0.85, "I": 0.1, "H": 0.05, "R": 0},
        RATES,
        "S>I: b*S*(I + p*H); I>H: v*I; I>R: g*I; I>: a*I; H>R: s*H; H>: a*H",
        "I H",
        "b*(1 + p*v/(s + a))/(g + a + v)",
    ),
    "asymptomatic": case(
        SEIR | {"S": 830, "A": 50},
        RATES,
        "S>E: b*S*(I + A/2)/1000; E>I: p*s*E; E>A: (1 - p)*s*E; I>R: g*I; A>R: 2*g*A",
        "E I A",
        "b*(p + (1 - p)/4)/g",
    ),
    "births": case(
        SEIR,
        RATES,
        ">S: 8; S>E: b*S*I/1000; E>I: s*E; I>R: g*I; I>: a*I" + deaths("S E I R"),
        "E I",
        "b*8/mu/1000*s/(s + mu)/(g + a + mu)",
    ),
    "births that match deaths": case(
        SIR, RATES, ">S: mu*N; S>I: b*S*I; I>R: g*I" + deaths("S I R"), "I", "b/(g + mu)", N="S+I+R"
    ),
    "logistic hosts": case(
        SIR,
        RATES,
        ">S: a*N; S>I: b*S*I; I>R: g*I; S>: w*N*S; I>: w*N*I; R>: w*N*R",
        "I",
        "b*a/w/(g + a)",
        N="S + I + R",
    ),
    "growing": case(
        SIR, RATES, ">S: w*N; S>I: b*S*I/N; I>R: g*I" + deaths("S I R"), "I", "b/(g+mu)", N="S+I+R"
    ),
    "shrinking": case(
        SIR, RATES, "S>I: b*S*I/N; I>R: g*I" + deaths("S I R"), "I", "b/(g + mu)", N="S + I + R"
    ),
    "growing and vaccinated": case(
        SIR | {"V": 0.3},
        RATES,
        ">S: w*N; S>V: v*S; S>I: b*S*I/N; V>I: p*b*V*I/N; I>R: g*I" + deaths("S I R V"),
        "I",
        "b*(w + p*v)/(w + v)/(g + mu)",
        N="S + I + R + V",
    ),
    "vaccinated at birth": case(
        SIR,
        RATES | {"mu": 4e-5},
        ">S: (1 - p)*mu; >R: p*mu; S>I: b*S*I; I>R: g*I" + deaths("S I R"),
        "I",
        "b*(1 - p)/(g + mu)",
    ),
    "a vaccine that wanes": case(
        SIR | {"S": 0.6, "V": 0.1},
        RATES,
        "S>V: v*S; V>S: w*V; S>I: b*S*I; V>I: p*b*V*I; I>R: g*I",
        "I",
        "b*(w + p*v)/(w + v)/g",
    ),
    "vaccinated before the start": case(
        {"S": 0.4, "V": 0.6, "I": 0},
        RATES,
        "S>I: b*S*I; V>I: p*b*V*I; I>S: g*I",
        "I",
        "b*(0.4 + 0.6*p)/g",
    ),
    "relapse": case(
        SIR,
        RATES,
        ">S: mu; S>I: b*S*I; I>R: g*I; R>I: w*R" + deaths("S I R"),
        "I R",
        "b/(g + mu - g*w/(w + mu))",
    ),
    "mosquitoes": case(
        SIR | {"M": 4, "L": 0.5, "Z": 0.5},
        RATES,
        "S>I: b*S*Z; I>R: g*I; >M: 5*a; M>L: p*M*I; L>Z: s*L; M>: a*M; L>: a*L; Z>: a*Z",
        "I L Z",
        "sqrt(b/g*5*p*s/(s + a)/a)",
    ),
    "virus": case(
        {"T": 1e5, "I": 0, "V": 1e5},
        {"b": 1e-5, "d": 1, "p": 0.5, "c": 0.1},
        "T>I: b*T*V; I>: d*I; >V: p*I; V>: c*V",
        "I V",
        "5",
    ),
    "virus with an eclipse": case(
        {"T": 4e8, "E": 0, "I": 0, "V": 1e8},
        {"b": 3e-8, "k": 4, "d": 5.2, "p": 0.046, "c": 3},
        "T>E: b*T*V; E>I: k*E; I>: d*I; >V: p*I; V>: c*V",
        "E I V",
        "b*4e8*p/d/c",
    ),
    "virus with immunity": case(
        {"T": 1e3, "I": 10, "V": 500, "Z": 1},
        RATES,
        ">T: 10; T>: w*T; T>I: b*T*V/100; I>: g*I + a*I*Z; >V: 9*I; V>: 3*V; >Z: v*I; Z>: w*Z",
        "I V",
        "b*10/g*3",
    ),
    "water": case(
        SIR | {"W": 3},
        RATES,
        "S>I: S*(b*I + a*W); I>R: g*I; >W: v*I; W>: s*W",
        "I W",
        "(b + a*v/s)/g",
    ),
    "co-infection": case(
        {"S": 0.7, "A": 0.1, "B": 0.1, "AB": 0.1},
        RATES,
        "S>A: s*S*(A + AB); S>B: p*S*(B + AB); A>AB: p*A*(B + AB); B>AB: s*B*(A + AB); "
        "A>S: g*A; B>S: g*B; AB>A: g*AB; AB>B: g*AB",
        "A B AB",
        "p/g",
    ),
    "enhancement": case(
        {"S": 0.5, "I": 0.05, "P": 0.3, "J": 0.05, "R": 0.1},
        RATES,
        "S>I: b*S*(I + J); I>P: g*I; P>J: 2*b*P*(I + J); J>R: g*J",
        "I J",
        "b/g",
    ),
    "two groups": case(
        {"S1": 0.2, "I1": 0.1, "S2": 0.4, "I2": 0.1, "R": 0.2},
        RATES,
        "S1>I1: b*S1*(I1 + I2); S2>I2: b*S2*(I1 + I2); I1>R: g*I1; I2>R: g*I2",
        "I1 I2",
        "b/g",
    ),
    "a map": case(
        SEIR, RATES, "S>E: S*(1 - exp(-b*I/1000)); E>I: s*E; I>R: g*I", "E I", "b/g", True
    ),
    "a growing map": case(
        SIR,
        RATES,
        ">S: w*N; S>I: b*S*I/N; I>R: g*I" + deaths("S I R"),
        "I",
        "b/(g + mu)",
        True,
        N="S + I + R",
    ),
}
