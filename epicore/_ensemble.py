"""Many runs of one model, side by side."""

import os
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epicore._checks import Array, Named, choice, require_size, unknown, whole
from epicore._chunks import Outputs, run_members
from epicore._model import Model
from epicore._setup import Setup, control_table, make_setup
from epicore._stepping import Progress
from epicore._vary import Variation, members, read_vary

if TYPE_CHECKING:
    import pandas


class Simulations(NamedTuple):
    """The work of an ensemble. Its outputs are the states, the flags and, if counting, the flows."""

    setup: Setup
    u: Array  # (1 or members, 1 or steps, controls)
    columns: NDArray[np.intp]
    every: int  # 0 for the end alone
    counting: bool

    def saved_steps(self) -> Array:
        steps = self.setup.grid.steps
        return np.append(np.arange(0.0, steps, self.every) if self.every else [], steps)

    def allocate(self, count: int) -> Outputs:
        model, steps = self.setup.model, self.setup.grid.steps
        saved = 1 - (-steps // self.every) if self.every else 1
        n, m = len(model.states), len(model.flows) * self.counting
        require_size(
            count * saved * (n + m), "the ensemble", "save fewer times, or use fewer members"
        )
        return (
            np.empty((count, saved, n)),
            np.empty(count, dtype=np.bool_),
            np.empty((count, saved, m)),
        )

    def fill(
        self, values: Array, outputs: Outputs, callback: Callable[[int], object] | None
    ) -> None:
        x, ok, counts = outputs
        model = self.setup.model
        kernel, flows = (model._kernel, None) if self.counting else model._lean_kernel()
        if kernel.simulate(
            self.setup.setting(flows),
            self.u,
            self.every,
            x,
            counts if self.counting else None,
            callback,
            members(self.columns, values),
            ok.view(np.uint8),
        ):
            x[~ok] = counts[~ok] = np.nan


class Runs:
    """The result of `simulate_many`. ``runs[name]`` gives a state or a flow, by member and time.

    Attributes
    ----------
    model : Model
    t : ndarray, shape (saved,)
    x : ndarray, shape (members, saved, states)
        NaN for a member that failed.
    ok : ndarray of bool, shape (members,)
        False where the run turned negative or non-finite.
    flows : mapping of str to ndarray, shape (members, saved)
        Cumulative counts. Unless they were asked for, the first use runs the ensemble again.
    vary : mapping
        Each member's values.
    """

    __module__ = "epicore"

    def __init__(
        self, work: Simulations, variation: Variation, outputs: Outputs, threads: int = 1
    ) -> None:
        self._work, self._variation, self._threads = work, variation, threads
        self.model: Model = work.setup.model
        self.t: Array = work.setup.grid.at(work.saved_steps())
        self.x: Array = outputs[0]
        self.ok: NDArray[np.bool_] = outputs[1]
        if work.counting:
            vars(self)["_counts"] = outputs[2]

    @cached_property
    def _counts(self) -> Array:
        counting = self._work._replace(counting=True)
        return run_members(counting, self._variation.values, self._threads, None, None)[2]

    @property
    def flows(self) -> Mapping[str, Array]:
        return Named(
            {name: self._counts[:, :, j] for j, name in enumerate(self.model.flows)}, "flow"
        )

    @property
    def vary(self) -> Mapping[str, Array]:
        return self._variation.named()

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, name: str) -> Array:
        if name in self.model.states:
            return self.x[:, :, self.model.states.index(name)]
        if name in self.model.flows:
            return self.flows[name]
        raise unknown(name, "state or flow", self.model.states + self.model.flows)

    def _columns(self) -> dict[str, Any]:
        saved = len(self.t)
        results = {name: self[name].ravel() for name in self.model.states + self.model.flows}
        return self._variation.table(
            self.model,
            saved,
            {"t": np.tile(self.t, len(self)), "ok": self.ok.repeat(saved)},
            results,
        )

    def to_pandas(self) -> "pandas.DataFrame":
        """A row a member and saved time: what was varied, t, ok, states and cumulative flows."""
        from epicore._export import data_frame

        return data_frame(self._columns())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table of `to_pandas`."""
        from epicore._export import write_csv

        write_csv(path, self._columns())

    def __repr__(self) -> str:
        return (
            f"<Runs of {self.model.name}: {len(self)} members, {len(self) - int(self.ok.sum())} failed, "
            f"{len(self.t)} saved times to t = {self.t[-1]:g}; varying {', '.join(self.vary)}>"
        )


def simulate_many(
    model: Model,
    vary: Mapping[str, Any],
    horizon: float | None = None,
    steps: int | None = None,
    controls: Any = None,
    schedule: Mapping[str, Any] | None = None,
    *,
    save: str | int = "final",
    flows: bool = False,
    threads: int = 1,
    executor: Any = None,
    progress: Progress | None = None,
) -> Runs:
    """Run a model once for each row of `vary`. A member that fails is flagged and spoils no other.

    Parameters
    ----------
    vary : mapping or DataFrame
        Parameters and starting states by name, with one row a member.
    save : "final", "all" or int
        An integer k saves the start, every k-th step and the end.
    flows : bool
        Count the flows in this pass, rather than in a second one when they are first read.
    threads : int
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
    progress : callable, optional
        Called with the members done and the members in all.

    The other parameters are those of `simulate`. Results do not depend on threads or executor.
    """
    setup = make_setup(model, horizon, steps, schedule)
    if isinstance(save, str):
        every = int(choice(save, "save", ("final", "all")) == "all")
    else:
        every = min(whole(save, "save", 1, 10**18), setup.grid.steps)
    variation = read_vary(setup, vary)
    work = Simulations(
        setup, control_table(setup, controls)[None], variation.columns, every, bool(flows)
    )
    return Runs(
        work, variation, run_members(work, variation.values, threads, executor, progress), threads
    )
