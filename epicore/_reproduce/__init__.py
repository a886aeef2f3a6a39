"""Recompute what the five papers report.

Each paper's module has ``findings(checks)`` and ``figures(checks)``.
"""

from importlib import import_module
from typing import NamedTuple

from epicore._reproduce.charts import Drawable
from epicore._reproduce.checks import Check, Checks
from epicore._reproduce.verdicts import Finding

PAPERS = ("covid-diabetes", "morocco-covid", "severity-covid", "diabetes-lifestyle", "multi-strain")


class Study(NamedTuple):
    findings: list[Finding]
    checks: list[Check]
    figures: dict[str, Drawable]


def study(name: str, with_figures: bool = False) -> Study:
    """Of the paper behind the built-in model of this name."""
    paper, checks = import_module(f"{__name__}.{name.replace('-', '_')}"), Checks()
    findings = list(paper.findings(checks))
    figures = paper.figures(checks) if with_figures else {}
    return Study(findings, list(checks.made.values()), figures)
