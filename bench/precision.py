"""Ensembles under `rtol`, against other adaptive solvers at equal accuracy.

``python -m bench.precision PICTURE`` draws each solver's time against its error.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from importlib.util import find_spec
from pathlib import Path

import click
import numba
import numpy as np
from scipy.integrate import odeint, solve_ivp

import epicore as ec
from bench import cases
from bench.equations import plain_equations
from bench.harness import Array, Contender, Options, Race
from bench.timing import interleave, sampler

Finals = Callable[[Array], Array]  # the members' last states, from their values

TOLERANCES = np.logspace(-3, -13, 21)
CHECKED_MEMBERS = 8
AHEAD_OF_SCIPY = 10


class Job:
    def __init__(self, model: ec.Model, varied: str, horizon: float, stiff: bool = False) -> None:
        self.model, self.varied, self.horizon, self.stiff = model, varied, horizon, stiff
        self.rhs, (usual, *shared) = plain_equations(model, varied)
        self.shared, self.u = tuple(shared), (0.0,) * len(model.controls)
        self.x0 = np.array(list(model.x0.values()))
        self.values = usual * np.random.default_rng(0).uniform(0.5, 1.5, CHECKED_MEMBERS)

    def ours(self, rtol: float) -> Finals:
        run = partial(ec.simulate_many, self.model, horizon=self.horizon, rtol=rtol)
        return lambda values: run({self.varied: values}).x[:, -1]

    @cached_property
    def _slope(self) -> Callable[[float, Array, float], Array]:
        rhs, u, shared = numba.njit(self.rhs), self.u, self.shared
        return numba.njit(lambda _, x, value: np.array(rhs(x, u, *(value, *shared))))

    def _lsoda(self, value: float, tol: float, times: Array) -> Array:
        options = {"rtol": tol, "atol": self._atol(tol), "mxstep": 10**6, "tfirst": True}
        return odeint(self._slope, self.x0, times, (value,), **options)

    def _atol(self, tol: float) -> float:
        """A state that starts tiny and grows must be followed from its first digits."""
        return tol * self.x0[self.x0 > 0].min() * (1e-5 if self.stiff else 1)

    def scipy(self, method: str, tol: float) -> Finals:
        span = 0.0, self.horizon

        def final(value: float) -> Array:
            if method == "odeint":
                return self._lsoda(value, tol, np.array(span))[-1]
            options = {"rtol": tol, "atol": self._atol(tol), "args": (value,)}
            return solve_ivp(self._slope, span, self.x0, method, **options).y[:, -1]

        return lambda values: np.array(list(map(final, values)))

    def peers(self) -> dict[str, Callable[[float], Finals]]:
        methods = "odeint", *(("LSODA",) if self.stiff else ("RK45", "DOP853"))
        found = {f"SciPy {name}, Numba": partial(self.scipy, name) for name in methods}
        if find_spec("heyoka") and not self.stiff:  # its method is explicit
            from bench.peers.taylor import ensemble

            found["heyoka"] = partial(
                ensemble, self.rhs, self.x0, self.u, self.shared, self.horizon
            )
        return found

    @cached_property
    def _exact(self) -> Array:
        times = np.linspace(0, 1, 401) ** 4 * self.horizon
        return np.array([self._lsoda(value, 5e-14, times) for value in self.values])

    def error(self, finals: Finals) -> float:
        """The largest of any member, as a share of each state's peak."""
        peaks = np.abs(self._exact).max(axis=1)
        difference = np.abs(finals(self.values) - self._exact[:, -1])
        return float((difference / np.where(peaks > 0, peaks, 1)).max())

    def many(self, name: str, members: int) -> Array:
        if "SciPy" in name:  # which takes them one by one, so that a few tell its time
            return self.values
        return np.resize(self.values, members)


def jobs(options: Options) -> Iterator[Job]:
    seir = ec.Compartmental(
        {"S": 1e6, "E": 0, "I": 10, "R": 0},
        {"beta": 0.5},
        flows={
            "infections": ("S", "E", "beta * S * I / 1e6"),
            "onsets": ("E", "I", "0.25 * E"),
            "recoveries": ("I", "R", "0.2 * I"),
            "waning": ("R", "S", "0.005 * R"),
        },
        name="own SEIRS",
    )
    yield Job(seir, "beta", 365)
    if options.smoke:
        return
    built_in = ec.Problem(cases.MODELS[cases.HEADLINE]())
    yield Job(built_in.model, cases.VARIED[cases.HEADLINE], built_in.horizon)
    flows = {"slow": ("A", "B", "k*A"), "back": ("B", "A", "1e4*B*C")}
    flows["fast"] = "B", "C", "3e7*B*B"
    kinetics = ec.Compartmental({"A": 1, "B": 0, "C": 0}, {"k": 0.04}, {}, flows, name="Robertson")
    yield Job(kinetics, "k", 4e4, stiff=True)


def entries(options: Options) -> Iterator[Race]:
    members = options.size(1024, CHECKED_MEMBERS)
    for job in jobs(options):
        ours = job.ours(1e-6)
        allowed = job.error(ours)
        contender = Contender("simulate_many", partial(ours, job.many("", members)))
        for name, make in job.peers().items():
            tolerances = options.size(TOLERANCES, [1e-9])
            tol = next((t for t in tolerances if job.error(make(t)) <= allowed), tolerances[-1])
            values = job.many(name, members)
            peer = Contender(
                name,
                partial(make(tol), values),
                lambda x: np.resize(x, (members, x.shape[1])),
                repeats=members // len(values),
            )
            target = AHEAD_OF_SCIPY if "SciPy" in name else None
            title = f"a member, to {allowed:.0e}"
            yield Race(title, job.model.name, contender, peer, 1e-6, target, members)


@click.command()
@click.argument("picture", type=click.Path(dir_okay=False, path_type=Path))
def main(picture: Path) -> None:
    """Draw the work-precision plot."""
    from matplotlib.figure import Figure

    warnings.simplefilter("ignore")
    chosen = list(jobs(Options(())))
    figure = Figure(figsize=(12, 4), layout="constrained")
    colours: dict[str, str] = {}
    for job, axes in zip(chosen, figure.subplots(1, len(chosen), sharey=True), strict=True):
        solvers = {"epicore": job.ours} | job.peers()
        points = [
            (name, make(tol), job.many(name, 128))
            for name, make in solvers.items()
            for tol in TOLERANCES[: 11 if name == "epicore" else 19 : 2]
        ]
        calls = [sampler(partial(finals, values)) for _, finals, values in points]
        seconds = np.median(interleave(calls, 0.0, 3), axis=1)
        for name in solvers:
            curve = [
                (job.error(finals), 1e6 * time / len(values))
                for (own, finals, values), time in zip(points, seconds, strict=True)
                if own == name
            ]
            colour = colours.setdefault(name, f"C{len(colours)}")
            axes.loglog(*np.transpose(curve), "o-", color=colour, label=name, markersize=4)
        axes.set(title=job.model.name, xlabel="largest error, as a share of a state's peak")
        axes.grid(alpha=0.3)
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=len(lines))
    figure.axes[0].set_ylabel("microseconds a member")
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main()
