"""Advance epicore a day at a time, beside another simulator."""

import numpy as np

import epicore as ec


class Town:
    """Stands for any other program: here, people who grow careful as the hospital fills."""

    def __init__(self, people: int) -> None:
        self.random = np.random.default_rng(1)
        self.careful = np.zeros(people, dtype=bool)

    def live_a_day(self, in_hospital: float) -> float:
        reconsidering = self.random.random(len(self.careful)) < 0.2
        worried = self.random.random(len(self.careful)) < in_hospital / 60
        self.careful = np.where(reconsidering, worried, self.careful)
        return self.careful.mean()


model, town = ec.models.CovidDiabetes(), Town(people=2000)
run, in_hospital, awareness = None, model.x0["H"], []
for _ in range(65):
    awareness.append(town.live_a_day(in_hospital))
    run = ec.simulate(model, horizon=1, controls={"u": awareness[-1]}, resume=run)
    in_hospital = run["H"][-1]

in_one_go = ec.simulate(model, horizon=65, controls={"u": np.repeat(awareness, 4)})
print(f"deaths by day 65: {run.flows['deaths'][-1]:.1f}")
print("equal to one unbroken run:", np.array_equal(run.x[-1], in_one_go.x[-1]))
