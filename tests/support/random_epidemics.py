"""Small epidemic models with random rates, and what is known of each without solving anything."""

from typing import NamedTuple


class Epidemic(NamedTuple):
    model: dict  # the arguments of ec.Compartmental; each has `beta`, `I` and `infections`
    burdens: list  # formulas of states that one would keep low
    uses: list  # formulas of states and controls that are in short supply
    spared: str  # a formula of states that one would keep high
    exit: float  # nobody leaves I at a higher rate than this
    everyone: str | None = None  # a sum of states that nothing enters
    ordered: bool = (
        False  # cooperative, so every control at its most gives the least I at all times
    )


def _rates(rng, people):
    """The rates of infection and recovery, and the number infected at first."""
    gamma = rng.uniform(0.1, 0.25)
    return gamma * rng.uniform(1.4, 3.2), gamma, people * 10 ** rng.uniform(-3.7, -1.7)


def _distancing(rng):
    return (0, round(rng.uniform(0.4, 0.85), 2))


def sir(rng, people):
    beta, gamma, seeds = _rates(rng, people)
    model = {
        "x0": {"S": people - seeds, "I": seeds, "R": 0},
        "params": {"beta": beta, "gamma": gamma, "N": people},
        "controls": {"u": _distancing(rng)},
        "flows": {
            "infections": ("S", "I", "beta * (1 - u) * S * I / N"),
            "recoveries": ("I", "R", "gamma * I"),
        },
    }
    return Epidemic(model, ["I"], ["u * (S + I)"], "S", gamma, "S + I + R")


def seir(rng, people):
    beta, gamma, seeds = _rates(rng, people)
    model = {
        "x0": {"S": people - 2 * seeds, "E": seeds, "I": seeds, "R": 0},
        "params": {"beta": beta, "sigma": rng.uniform(0.15, 0.4), "gamma": gamma, "N": people},
        "controls": {"u": _distancing(rng), "isolate": (0, 0.15)},
        "flows": {
            "infections": ("S", "E", "beta * (1 - u) * S * I / N"),
            "onsets": ("E", "I", "sigma * E"),
            "recoveries": ("I", "R", "(gamma + isolate) * I"),
        },
    }
    return Epidemic(model, ["I", "E + I"], ["isolate * I"], "S", gamma + 0.15, "S + E + I + R")


def seirs(rng, people):
    beta, gamma, seeds = _rates(rng, people)
    season = f"(1 + {rng.uniform(0, 0.3):.2f} * cos(2 * pi * t / 365))"
    model = {
        "x0": {"S": 0.8 * people - seeds, "E": 0, "I": seeds, "R": 0.2 * people},
        "params": {"beta": 1.25 * beta, "gamma": gamma, "waning": 1 / rng.uniform(40, 200)},
        "controls": {"u": _distancing(rng)},
        "derived": {"N": "S + E + I + R"},
        "flows": {
            "infections": ("S", "E", f"beta * {season} * (1 - u) * S * I / N"),
            "onsets": ("E", "I", "E / 3"),
            "recoveries": ("I", "R", "gamma * I"),
            "losses": ("R", "S", "waning * R"),
        },
    }
    return Epidemic(model, ["I", "E + I"], ["u * S"], "S + R", gamma, "S + E + I + R")


def hospital(rng, people):
    beta, gamma, seeds = _rates(rng, people)
    model = {
        "x0": {"S": people - 2 * seeds, "E": seeds, "I": seeds, "H": 0, "C": 0, "D": 0},
        "params": {"beta": beta, "gamma": gamma, "severe": rng.uniform(0.01, 0.08), "N": people},
        "controls": {
            "u": _distancing(rng),
            "test": (0, 0.1),
            "v": (0, 0.01),
            "treat": (0, 0.5),
        },
        "flows": {
            "infections": ("S", "E", "beta * (1 - u) * S * I / N"),
            "doses": ("S", None, "v * S"),
            "onsets": ("E", "I", "0.25 * E"),
            "admissions": ("I", "H", "severe * gamma * I"),
            "recoveries": ("I", None, "((1 - severe) * gamma + test) * I"),
            "worsening": ("H", "C", "0.03 * (1 - treat) * H"),
            "discharges": ("H", None, "0.1 * H"),
            "survivals": ("C", None, "0.06 * C"),
            "deaths": ("C", "D", "0.04 * C"),
        },
    }
    uses = ["v * S", "test * I", "treat * H"]
    return Epidemic(model, ["H", "C", "H + C"], uses, "S", gamma + 0.1, "S + E + I + H + C + D")


def vaccination(rng, people):
    beta, gamma, seeds = _rates(rng, people)
    model = {
        "x0": {"S": people - seeds, "V": 0, "I": seeds, "R": 0},
        "params": {"beta": beta, "gamma": gamma, "leak": rng.uniform(0.05, 0.4), "N": people},
        "controls": {"v": (0, round(rng.uniform(0.01, 0.06), 3)), "u": _distancing(rng)},
        "flows": {
            "infections": ("S", "I", "beta * (1 - u) * S * I / N"),
            "breakthroughs": ("V", "I", "leak * beta * (1 - u) * V * I / N"),
            "doses": ("S", "V", "v * S"),
            "recoveries": ("I", "R", "gamma * I"),
        },
    }
    return Epidemic(model, ["I"], ["v * S"], "S + V", gamma, "S + V + I + R")


def vector(rng, people):
    """Ross and Macdonald's model. M is the share of mosquitoes that are infectious."""
    gamma = rng.uniform(0.03, 0.1)
    seeds = people * rng.uniform(0.005, 0.1)
    model = {
        "x0": {"I": seeds, "M": rng.uniform(0.005, 0.05)},
        "params": {"beta": gamma * rng.uniform(2, 6), "gamma": gamma, "N": people},
        "controls": {"nets": (0, 0.5), "treat": (0, 0.05), "spray": (0, 0.08)},
        "flows": {
            "infections": (None, "I", "beta * (1 - nets) * M * (N - I)"),
            "recoveries": ("I", None, "(gamma + treat) * I"),
            "bites": (None, "M", "0.15 * (1 - nets) * (1 - M) * I / N"),
            "losses": ("M", None, "(0.1 + spray) * M"),
        },
    }
    return Epidemic(model, ["I", "M"], ["treat * I"], f"{people} - I", gamma + 0.05, ordered=True)


def two_strains(rng, people):
    beta, gamma, seeds = _rates(rng, people)
    model = {
        "x0": {"S": people - 1.1 * seeds, "I": seeds, "J": 0.1 * seeds, "R": 0},
        "params": {"beta": beta, "gamma": gamma, "edge": rng.uniform(1.05, 1.4), "N": people},
        "controls": {"u": _distancing(rng), "treat": (0, 0.1)},
        "flows": {
            "infections": ("S", "I", "beta * (1 - u) * S * I / N"),
            "variants": ("S", "J", "edge * beta * (1 - u) * S * J / N"),
            "escapes": ("R", "J", "0.2 * beta * (1 - u) * R * J / N"),
            "recoveries": ("I", "R", "(gamma + treat) * I"),
            "removals": ("J", None, "(gamma + 0.3 * treat) * J"),
        },
    }
    return Epidemic(model, ["I + J", "J"], ["treat * (I + J)"], "S", gamma + 0.1, "S + I + J + R")


def _mixing(rng, people):
    """The sizes of two or three groups, and contacts whose rows add up to about 1."""
    count = int(rng.integers(2, 4))
    contacts = rng.uniform(0.2, 1, (count, count))
    contacts[range(count), range(count)] += 1
    return people * rng.dirichlet([6] * count), contacts / contacts.sum(axis=1).mean()


def ages(rng, people):
    beta, gamma, seeds = _rates(rng, people)
    sizes, contacts = _mixing(rng, people)
    seeds = seeds * sizes / people
    model = {
        "groups": {"age": len(sizes)},
        "x0": {"S[age]": sizes - seeds, "I[age]": seeds, "H": 0},
        "params": {
            "beta": beta,
            "gamma": gamma,
            "C[age, age]": contacts,
            "N[age]": sizes,
            "severe[age]": [0.01 * 3**age for age in range(len(sizes))],
        },
        "controls": {"v[age]": (0, 0.04), "u": _distancing(rng)},
        "flows": {
            "infections": ("S", "I", "beta * (1 - u) * S * (C @ (I / N))"),
            "doses": ("S", None, "v * S"),
            "admissions": ("I", "H", "severe * gamma * I"),
            "recoveries": ("I", None, "(1 - severe) * gamma * I"),
            "discharges": ("H", None, "0.125 * H"),
        },
    }
    everyone = "sum(S) + sum(I) + H"
    return Epidemic(model, ["H", "sum(I)", "I"], ["sum(v * S)"], "sum(S)", gamma, everyone)


def towns(rng, people):
    beta, gamma, _ = _rates(rng, people)
    sizes, contacts = _mixing(rng, people)
    model = {
        "groups": {"town": len(sizes)},
        "x0": {"I[town]": sizes * rng.uniform(0.002, 0.05, len(sizes))},
        "params": {"beta": beta, "gamma": gamma, "C[town, town]": contacts, "N[town]": sizes},
        "controls": {"treat[town]": (0, 0.15)},
        "flows": {
            "infections": (None, "I", "beta * (N - I) * (C @ (I / N))"),
            "recoveries": ("I", None, "(gamma + treat) * I"),
        },
    }
    spared = f"{people} - sum(I)"
    return Epidemic(model, ["sum(I)", "I"], ["sum(treat * I)"], spared, gamma + 0.15, ordered=True)


def daily_map(rng, people):
    beta, gamma, seeds = _rates(rng, people)
    model = {
        "discrete": True,
        "x0": {"S": people - seeds, "I": seeds, "Q": 0, "R": 0},
        "params": {"beta": beta, "gamma": gamma, "N": people},
        "controls": {"u": _distancing(rng), "isolate": (0, 0.2)},
        "flows": {
            "infections": ("S", "I", "S * (1 - exp(-beta * (1 - u) * I / N))"),
            "isolations": ("I", "Q", "isolate * I"),
            "recoveries": ("I", "R", "gamma * I"),
            "releases": ("Q", "R", "0.1 * Q"),
        },
    }
    return Epidemic(model, ["I", "I + Q"], ["isolate * I"], "S", gamma + 0.2, "S + I + Q + R")


EPIDEMICS = (sir, seir, seirs, hospital, vaccination, vector, two_strains, ages, towns, daily_map)
