"""Optima that CasADi and IPOPT found, by multiple shooting with one RK4 step a step.

They are local optima, so a lower cost that meets every constraint is as good. A limit that reads
a control holds at both ends of each step.
"""

import json
from pathlib import Path

import epicore as ec

DATA = Path(__file__).parents[1] / "data"
CASES = {
    name: case
    for file in ("control.json", "policies.json")
    for name, case in json.loads((DATA / file).read_text()).items()
}


def build(name):
    """A case's problem, and the keyword arguments of `ec.solve` that belong to it."""
    case = CASES[name]
    model = getattr(ec, case["kind"])(**case["model"])
    options = {"over": case["over"]} if "over" in case else {}
    return ec.Problem(model, **case["problem"]), options
