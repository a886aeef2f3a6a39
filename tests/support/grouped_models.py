"""Models with groups, each beside its equations in NumPy."""

import numpy as np

import epicore as ec


def ages(count):
    return [f"{5 * i}-{5 * i + 4}" for i in range(count)]


def contacts(count):
    """Mostly with one's own age, and not symmetric."""
    i = np.arange(count)
    return 0.4 + 4 * np.exp(-np.abs(i[:, None] - i) / 1.5) * (1 + 0.3 * np.cos(i))[:, None]


def by_age(count=16, **options):
    people = 3e6 * np.exp(-np.arange(count) / 12)
    severe = 0.002 * np.exp(0.31 * np.arange(count) * 16 / count)
    return ec.Compartmental(
        groups={"age": ages(count)},
        x0={
            "S[age]": 0.9999 * people,
            "E[age]": 0,
            "I[age]": 1e-4 * people,
            "H[age]": 0,
            "R[age]": 0,
        },
        params={
            "beta": 0.03,
            "C[age, age]": contacts(count),
            "severe[age]": severe,
            "N[age]": people,
        },
        controls={"v[age]": (0, 0.05)},
        flows={
            "infections": ("S", "E", "beta * S * (C @ (I / N))"),
            "onsets": ("E", "I", "0.25 * E"),
            "admissions": ("I", "H", "0.2 * severe * I"),
            "recoveries": ("I", "R", "0.2 * (1 - severe) * I"),
            "discharges": ("H", "R", "0.125 * H"),
            "doses": ("S", "R", "v * S"),
        },
        infected=["E", "I"],
        **options,
    )


def by_age_rates(x, v, beta, C, severe, N):
    S, E, I, H, _ = x.reshape(5, -1)
    new, admitted = beta * S * (C @ (I / N)), 0.2 * severe * I
    left = 0.2 * I - admitted + 0.125 * H + v * S
    return np.concatenate(
        [-new - v * S, new - 0.25 * E, 0.25 * E - 0.2 * I, admitted - 0.125 * H, left]
    )


def travel(count):
    """M[to, from], a day."""
    i = np.arange(count)
    return 0.02 * (1 - np.eye(count)) * (1 + i / count) / (1 + (i[:, None] - i) ** 2)


def by_place(places=3, count=4, **options):
    """With travel, and deaths that add up."""
    people = 1e5 * np.outer(1 + np.arange(places) % 7, np.exp(-np.arange(count) / 12))
    seeds = np.zeros_like(people)
    seeds[0, count // 2] = 10
    return ec.Compartmental(
        groups={"place": [f"town {i}" for i in range(places)], "age": ages(count)},
        x0={
            "S[place, age]": people,
            "E[place, age]": 0,
            "I[place, age]": seeds,
            "H[place, age]": 0,
            "R[place, age]": 0,
            "D": 0,
        },
        params={
            "beta": 0.04,
            "C[age, age]": contacts(count),
            "M[place, place]": travel(places),
            "fatal[age]": np.linspace(0.01, 0.3, count),
        },
        controls={"u[place]": (0, 0.8)},
        derived={"N": "S + E + I + H + R"},
        flows={
            "infections": ("S", "E", "beta * (1 - u) * S * (C @ (I / N))"),
            "onsets": ("E", "I", "0.25 * E"),
            "admissions": ("I", "H", "0.01 * I"),
            "recoveries": ("I", "R", "0.19 * I"),
            "deaths": ("H", "D", "0.1 * fatal * H"),
            "trips": ("E", "E", "M @ E"),
            **options.pop("flows", {}),
        },
        infected=["E", "I"],
        **options,
    )


def by_place_rates(x, u, beta, C, M, fatal):
    S, E, I, H, R = x[:-1].reshape(5, len(M), -1)
    new = beta * (1 - u)[:, None] * S * ((I / (S + E + I + H + R)) @ C.T)
    moved, deaths = M @ E - M.sum(axis=0)[:, None] * E, 0.1 * fatal * H
    parts = -new, new - 0.25 * E + moved, 0.25 * E - 0.2 * I, 0.01 * I - deaths, 0.19 * I
    return np.append(np.ravel(parts), deaths.sum())
