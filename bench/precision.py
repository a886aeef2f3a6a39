"""Ensembles against adaptive solvers, at equal measured error of the final states.

Against heyoka, each side takes its quickest setting that reaches a target error, and we race twice:
with chosen steps, and under `rtol`. SciPy's solvers must match the error of the default `rtol`.

``python -m bench.precision PICTURE`` draws each solver's time against its error.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator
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
from bench.harness import Array, Call, Contender, Options, Race
from bench.timing import interleave, sampler

Finals = Callable[[Array], Array]  # the members' last states, from their values
Solver = Callable[[float], Finals]  # from a tolerance or a number of steps

TOLERANCES = np.logspace(-3, -13, 21)
FINE_TOLERANCES = np.logspace(-2, -12, 81)
STEP_COUNTS = np.unique(np.geomspace(8, 2**14, 241).astype(int))  # 3% apart
TARGET_ERRORS = 1e-6, 1e-9
MEMBERS, CHECKED_MEMBERS = 4096, 64
SCIPY_MEMBERS = 8  # it takes them one by one, so a few tell its time
AHEAD_OF_SCIPY, AHEAD_OF_HEYOKA = 10, 2


class Job:
    def __init__(self, model: ec.Model, varied: str, horizon: float, stiff: bool = False) -> None:
        self.model, self.varied, self.horizon, self.stiff = model, varied, horizon, stiff
        self.rhs, (usual, *shared) = plain_equations(model, varied)
        self.shared, self.u = tuple(shared), (0.0,) * len(model.controls)
        self.x0 = np.array(list(model.x0.values()))
        self.values = usual * np.random.default_rng(0).uniform(0.5, 1.5, MEMBERS)
        self._exact: dict[int, Array] = {}

    def _ours(self, steps: int | None, rtol: float | None, compiled: bool) -> Finals:
        model = self.model.compiled() if compiled else self.model
        run = partial(ec.simulate_many, model, horizon=self.horizon, steps=steps, rtol=rtol)
        return lambda values: run({self.varied: values}).x[:, -1]

    def under_rtol(self, rtol: float, compiled: bool = False) -> Finals:
        return self._ours(None, rtol, compiled)

    def on_steps(self, steps: float, compiled: bool = False) -> Finals:
        return self._ours(int(steps), None, compiled)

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

    def scipy_solvers(self) -> dict[str, Solver]:
        methods = "odeint", *(("LSODA",) if self.stiff else ("RK45", "DOP853"))
        return {f"SciPy {name}, Numba": partial(self.scipy, name) for name in methods}

    @property
    def suits_heyoka(self) -> bool:
        return find_spec("heyoka") is not None and not self.stiff  # its method is explicit

    def heyoka(self, tol: float, **options: int) -> Finals:
        from bench.peers.taylor import ensemble

        return ensemble(self.rhs, self.x0, self.u, self.shared, self.horizon, tol, **options)

    def error(self, finals: Finals, members: int = CHECKED_MEMBERS) -> float:
        """The largest among the first members, as a share of each state's peak."""
        values = self.values[:members]
        if members not in self._exact:
            times = np.linspace(0, 1, 401) ** 4 * self.horizon
            self._exact[members] = np.array([self._lsoda(value, 5e-14, times) for value in values])
        exact = self._exact[members]
        peaks = np.abs(exact).max(axis=1)
        return float((np.abs(finals(values) - exact[:, -1]) / np.where(peaks > 0, peaks, 1)).max())

    def loosest(
        self,
        solver: Solver,
        settings: Iterable[float],
        error: float,
        members: int = CHECKED_MEMBERS,
    ) -> float:
        """The first setting that reaches the error without a warning, or else the last."""
        for setting in settings:
            with warnings.catch_warnings(record=True, action="always") as warned:
                if self.error(solver(setting), members) <= error and not warned:
                    break
        return setting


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


def against_scipy(job: Job, options: Options) -> Iterator[Race]:
    members, few = options.size(MEMBERS, SCIPY_MEMBERS), SCIPY_MEMBERS
    ours = job.under_rtol(1e-6)
    allowed = job.error(ours, few)
    contender = Contender("simulate_many", partial(ours, job.values[:members]), lambda x: x[:few])
    for name, solver in job.scipy_solvers().items():
        tol = job.loosest(solver, options.size(TOLERANCES, [1e-9]), allowed, few)
        peer = Contender(name, partial(solver(tol), job.values[:few]), repeats=members // few)
        title = f"a member, to {allowed:.0e}"
        yield Race(title, job.model.name, contender, peer, 1e-6, AHEAD_OF_SCIPY, members)


def quickest_heyoka(job: Job, error: float, values: Array, options: Options) -> Contender:
    from bench.peers.taylor import BATCH_SIZES

    tol = job.loosest(job.heyoka, options.size(FINE_TOLERANCES, [0.01 * error]), error)
    sizes = options.size(BATCH_SIZES, BATCH_SIZES[:1])
    calls = [partial(job.heyoka(tol, lanes=lanes), values) for lanes in sizes]
    best = quickest(calls, options)
    return Contender(f"heyoka, tol={tol:.1e}, batches of {sizes[best]}", calls[best])


def quickest(calls: list[Call], options: Options) -> int:
    return int(interleave(list(map(sampler, calls)), 0.0, options.size(9, 1)).min(axis=1).argmin())


def quickest_steps(job: Job, error: float, values: Array, options: Options) -> int:
    """Not always the fewest, at which our check of the whole run's accuracy has to look closely."""
    fewest = job.loosest(job.on_steps, options.size(STEP_COUNTS, [1000]), error)
    counts = [int(fewest * 1.15**more) for more in range(options.size(8, 1))]
    return counts[quickest([partial(job.on_steps(n, True), values) for n in counts], options)]


def against_heyoka(job: Job, options: Options) -> Iterator[Race]:
    values = job.values[: options.size(MEMBERS, CHECKED_MEMBERS)]
    for error in options.size(TARGET_ERRORS, TARGET_ERRORS[:1]):
        peer = quickest_heyoka(job, error, values, options)
        steps = quickest_steps(job, error, values, options)
        rtol = job.loosest(job.under_rtol, options.size(FINE_TOLERANCES, [error]), error)
        ways = {
            "on chosen steps": (f"steps={steps}", partial(job.on_steps, steps)),
            "under rtol": (f"rtol={rtol:.1e}", partial(job.under_rtol, rtol)),
        }
        for way, (setting, finals) in ways.items():
            ours, native = (
                Contender("simulate_many", partial(finals(compiled), values))
                for compiled in (False, True)
            )
            yield Race(
                f"a member, {setting}",
                f"{job.model.name} to {error:.0e}",
                ours,
                peer,
                10 * error,  # on all members, some of which are worse than those checked
                AHEAD_OF_HEYOKA,
                len(values),
                native,
                f"an ensemble {way}, against heyoka",
            )


def entries(options: Options) -> Iterator[Race]:
    for job in jobs(options):
        yield from against_scipy(job, options)
        if job.suits_heyoka:
            yield from against_heyoka(job, options)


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
        solvers: dict[str, Solver] = {"epicore": job.under_rtol, **job.scipy_solvers()}
        if job.suits_heyoka:
            solvers["heyoka"] = job.heyoka
        points = [
            (name, make(tol), job.values[: SCIPY_MEMBERS if "SciPy" in name else 1024])
            for name, make in solvers.items()
            for tol in TOLERANCES[: 11 if name == "epicore" else 19 : 2]
        ]
        calls = [sampler(partial(finals, values)) for _, finals, values in points]
        seconds = np.median(interleave(calls, 0.0, 3), axis=1)
        for name in solvers:
            curve = [
                (job.error(finals, min(len(values), CHECKED_MEMBERS)), 1e6 * time / len(values))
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
