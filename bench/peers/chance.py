"""Stochastic peers. Each gives its members' mean number of infections."""

from collections.abc import Callable

import numba
import numpy as np

import epicore as ec

Peer = Callable[[], float]


@numba.njit(fastmath=True, error_model="numpy")
def _direct(
    random: np.random.Generator, members: int, S0: float, I0: float, beta: float, gamma: float
) -> float:
    total = 0.0
    for _ in range(members):
        S, I, t = S0, I0, 0.0
        while I > 0:
            infections = beta * S * I
            rate = infections + gamma * I
            t += random.standard_exponential() / rate
            if t > 1e9:  # or the compiler would drop the clock
                break
            if random.random() * rate < infections:
                S, I = S - 1, I + 1
            else:
                I -= 1
        total += S0 - S
    return total / members


def _sir(model: ec.Model) -> tuple[float, float, float, float]:
    people = sum(model.x0.values())
    return model.x0["S"], model.x0["I"], model.params["beta"] / people, model.params["gamma"]


def in_numba(model: ec.Model, members: int) -> Peer:
    random = np.random.Generator(np.random.SFC64(0))
    return lambda: _direct(random, members, *_sir(model))


def in_rebop(model: ec.Model, members: int, horizon: float) -> Peer:
    import rebop

    (S, I, beta, gamma), system = _sir(model), rebop.Gillespie()
    system.add_reaction(beta, ["S", "I"], ["I", "I"])
    system.add_reaction(gamma, ["I"], ["R"])
    start = {"S": int(S), "I": int(I)}

    def left(seed: int) -> int:
        return system.run(start, tmax=horizon, nb_steps=1, rng=seed)["S"].to_numpy()[-1]

    return lambda: S - np.mean([left(seed) for seed in range(members)])


def in_numpy(model: ec.Model, members: int, horizon: float, steps: int) -> Peer:
    (S0, I0, beta, gamma), h = _sir(model), horizon / steps
    random = np.random.Generator(np.random.SFC64(0))

    def leaps() -> float:
        S, I = np.full(members, int(S0)), np.full(members, int(I0))
        for _ in range(steps):
            infections = random.binomial(S, -np.expm1(-beta * h * I))
            I += infections - random.binomial(I, -np.expm1(-gamma * h))
            S -= infections
        return S0 - S.mean()

    return leaps


def in_epydemix(model: ec.Model, members: int, days: int) -> Peer:
    """The model by age, on steps of a quarter of a day."""
    import pandas as pd
    from epydemix import EpiModel
    from epydemix.population import Population

    beta, C, severe, N = model.params.values()
    people = Population()
    people.add_population(N, [str(age) for age in range(len(N))])
    people.add_contact_matrix(C)
    peer = EpiModel(compartments=list("SEIHR"))
    peer.set_population(people)
    by_age = {"admitted": 0.2 * severe[None], "recovered": 0.2 * (1 - severe[None])}
    peer.add_parameter(parameters_dict={"beta": beta, "onset": 0.25, "home": 0.125, **by_age})
    peer.add_transition("S", "E", "mediated", ("beta", "I"))
    for route, rate in {"EI": "onset", "IH": "admitted", "IR": "recovered", "HR": "home"}.items():
        peer.add_transition(*route, "spontaneous", rate)
    start = {state: model.x0[state].astype(int) for state in "SEIHR"}
    first = pd.Timestamp("2020-01-01")

    def leaps() -> float:
        found = peer.run_simulations(
            first, first + pd.Timedelta(days=days), start, members, dt=0.25, rng=0
        )
        return start["S"].sum() - found.get_stacked_compartments()["S_total"][:, -1].mean()

    return leaps
