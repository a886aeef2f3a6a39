"""``epicore reproduce``. Expected values are the papers', closed forms, or the specification's."""

import contextlib
import io
import json
import math
import sys
from importlib import import_module

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epicore as ec
from epicore._cli import main
from epicore._model.model import dynamics_of
from epicore._plots.chart import Chart
from epicore._reproduce import PAPERS, multi_strain, severity_covid, study
from epicore._reproduce.checks import Checks
from epicore._reproduce.verdicts import EXACT, Finding, Value, aside

AGREES, DIFFERS, UNKNOWN = "agrees", "differs", "cannot be recomputed"
# A verdict, and our values in order: each to its last digit, or * where none is known beforehand.
EXPECTED = {
    "covid-diabetes": {
        "second-set": (AGREES, "1.826531 135.107 6.432 30.322 32.228 42.688"),
        "first-set": (DIFFERS, "0.156190 250.000"),
        "no-control": (DIFFERS, "8.814 70.354 100.962 * * *"),
        "reductions": (DIFFERS, "* 0.14 * 0.14 1.2e-4 *"),
        "recovered-formula": (DIFFERS, "42.688"),
        "stability": (AGREES, "stable * stable *"),
        # The third is -D (beta1 Dc + beta2 Dcp) / N^2, and the fourth mu + alpha3 + w.
        "adjoint": (DIFFERS, f"1.000 1.000 {-25 * 5.88 / 94**2:.8f} 0.580 100"),
    },
    "morocco-covid": {
        "no-control": (AGREES, "1.233069e6 1.370778e6 2.150283e6 1.197e6"),
        "end-states": (UNKNOWN, "* " * 18),
        "totals": (UNKNOWN, "* " * 14),
        "icers": (AGREES, "* " * 9 + "3"),
        "dominance": (DIFFERS, "frontier frontier 2.868 389.64 2772.3"),
    },
    "severity-covid": {
        "r0-table-1": (DIFFERS, "116.05"),
        "r0-default": (AGREES, "3.05395 416666.67"),
        "peak": (AGREES, "157 *"),
        "protocol": (AGREES, "* *"),
        "elasticities": (DIFFERS, "1.000000 1.000000 -0.0429 0.1003 * -0.2942 * * * * *"),
        # e* = a (1 - 1/R0) / (mu + sum rho); the last four are the paper's.
        "endemic": (DIFFERS, "5279.08 * * * 7849.3 48725.8 165030 1671.17"),
        "bifurcation": (AGREES, f"* * {0.3 / 3.05395:.5f}"),
        "equations": (DIFFERS, f"0.22545 0.10625 {0.008 / 0.0192 / 3.05395:.5f}"),
        "adjoint": (DIFFERS, "0.000000 -1.000 -2.000 -10.000"),
    },
    "diabetes-lifestyle": {
        "no-control": (DIFFERS, "4.51e6 14.12e7"),
        "beta2": (DIFFERS, "20.8e6 4.51e6"),
        "level-controls": (AGREES, "0.000 1.000 0.000 1.000 0.000 0.000"),
        "control": (DIFFERS, "139.7e6 11.0e6"),
    },
    "multi-strain": {
        "r0": (DIFFERS, "9.590749 1.0656 unstable * * * * *"),
        "endemic": (DIFFERS, "* * *"),
        "adjoint": (DIFFERS, "-0.200000 -0.033333 -0.011000"),
        "diabetic-deaths": (AGREES, "* " * 6),
        # These two verdicts follow from the deaths, which a test below integrates anew.
        "strains": (AGREES, "* " * 5),
        "strains-controlled": (DIFFERS, "* " * 5),
        "peak": (UNKNOWN, "* * *"),
    },
}


@pytest.fixture(scope="module")
def report():
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main(["reproduce", "--json"]) == 0
    return json.loads(out.getvalue(), parse_constant=lambda word: pytest.fail(f"{word} in JSON"))


@pytest.fixture(scope="module")
def findings(report):
    return {
        paper["model"]: {found["key"]: found for found in paper["findings"]}
        for paper in report["papers"]
    }


def as_printed(text):
    digits, _, power = text.partition("e")
    half = 0.5 * 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
    return pytest.approx(float(text), abs=half, rel=0)


@pytest.mark.parametrize(("model", "key"), [(m, key) for m in EXPECTED for key in EXPECTED[m]])
def test_our_values_and_the_verdict(findings, model, key):
    found, (verdict, expected) = findings[model][key], EXPECTED[model][key]
    assert found["verdict"] == verdict
    for value, text in zip(found["values"], expected.split(), strict=True):
        if text != "*":
            ours = value["ours"]
            assert ours == (text if isinstance(ours, str) else as_printed(text)), value["name"]


def test_the_report_is_whole(report, findings):
    assert {name: [*found] for name, found in findings.items()} == {
        name: [*rows] for name, rows in EXPECTED.items()
    }
    verdicts = [verdict for rows in EXPECTED.values() for verdict, _ in rows.values()]
    assert report["counts"] == {verdict: verdicts.count(verdict) for verdict in verdicts}
    assert report["passed"]
    assert report["figures"] == []
    for paper in report["papers"]:
        assert len(paper["checks"]) >= 5
        assert all(check["passed"] for check in paper["checks"])


def test_published_formulas_are_evaluated_as_printed(findings):
    def published(model, key):
        return [value["published"] for value in findings[model][key]["values"]]

    assert published("multi-strain", "r0")[:3] == [
        as_printed("2.895058"),
        as_printed("0.965"),
        "stable",
    ]
    # R* (sigma + mu) / (delta + mu)
    assert published("covid-diabetes", "recovered-formula") == [
        pytest.approx(42.688 * 0.08 / 0.044, abs=1e-3)
    ]


def test_the_icers_are_the_papers_which_cuts_them_at_three_decimals(findings):
    *ratios, _ = (value["ours"] for value in findings["morocco-covid"]["icers"]["values"])
    printed = [848.691, 61.384, 170.777, 763.992, -161.928, 2.868, 2965.398, 389.636, 713.889]
    assert [math.trunc(1000 * ratio) / 1000 for ratio in ratios] == printed


def test_what_cannot_be_recomputed_is_not_judged(findings):
    found = findings["morocco-covid"]["totals"]
    assert "weights" in found["reason"]
    assert {(value["gap"], value["agrees"]) for value in found["values"]} == {(None, None)}


@pytest.mark.parametrize(
    ("key", "u1", "u2"), [("strains", 0, 0), ("strains-controlled", 0.03, 0.95)]
)
def test_deaths_by_number_of_strains_against_scipy(findings, key, u1, u2):
    mu = 4.252912e-5

    def rates(t, x, phi, cure):
        S, D, E, *I, C, R, _ = x
        I, force = np.array(I), (1 - u1) * 0.9 * (C + sum(I)) / x[:-1].sum()
        return [
            28.452 + 0.011 * R - (force + mu + 0.2 + u2) * S,
            0.2 * S + C / 14 - (force + 0.05 + mu + u2) * D,
            force * (S + D) - (mu + phi.sum()) * E,
            *(0.3 * phi * E - (6.83e-5 + cure + mu) * I),
            0.7 * phi.sum() * E - (mu + 0.0144 + 1 / 14) * C,
            cure @ I - (0.011 + mu) * R,
            0.0144 * C + 6.83e-5 * I.sum(),
        ]

    strains = np.array([[0.127, 0.327, 0.527], [1 / 30, 1 / 7, 1 / 4]])
    one, two, three = deaths = [
        solve_ivp(rates, (0, 120), [142, 568, 1] + [0] * (n + 3), args=strains[:, :n], rtol=1e-8).y[
            -1, -1
        ]
        for n in (1, 2, 3)
    ]
    found = findings["multi-strain"][key]
    ours = [value["ours"] for value in found["values"]]
    assert ours == pytest.approx([two / one, three / two, *deaths], rel=1e-4)
    assert found["verdict"] == (AGREES if one < two < three else DIFFERS)


def test_the_protocol_against_a_run_made_day_by_day():
    model = ec.models.SeverityCovid()
    death, gamma = np.array(model.params["death"]), np.array(model.params["gamma"])
    run = ec.simulate(model, 60)
    for _ in range(100):  # past the days on which the first two death rates reach 0
        death = np.maximum(0, death - [9e-6, 9e-6, 1e-4])
        gamma += [5e-4, 5e-4, 5e-3]
        run = ec.simulate(model.replace(death=death, gamma=gamma), 1, resume=run)
    whole = severity_covid.under_protocol(model)
    assert whole.x[whole.t == 160][0] == pytest.approx(run.x[-1], rel=1e-10)


@pytest.mark.parametrize(
    ("value", "agrees"),
    [
        (Value("x", 100, 101.9), True),
        (Value("x", 100, 102.1), False),
        (Value("x", -100, -98.1), True),
        (Value("x", -1, 1.0), False),
        (Value("x", 100, 100.02, EXACT), False),
        (Value("x", 0, 0.0), True),
        (Value("x", 0, 1e-9), False),
        (Value("x", 1, math.nan), False),
        (Value("x", (140, 170), 157.0), True),
        (Value("x", (140, 170), 171.0), False),
        (Value("x", (1, math.inf), 1.0), False),
        (Value("x", "stable", "stable"), True),
        (Value("x", "stable", "unstable"), False),
    ],
)
def test_a_verdict_follows_from_the_values(value, agrees):
    found = Finding("key", "claim", [Value("y", 2, 2.0), value, aside("z", 7.0)])
    assert found.verdict == (AGREES if agrees else DIFFERS)
    assert found.reason.startswith("2 of 2 values match" if agrees else "1 of 2 values differs")


def test_a_verdict_moves_with_the_model(monkeypatch):
    monkeypatch.setattr(severity_covid, "_MODEL", ec.models.SeverityCovid(beta=0.4))
    verdicts = {found.key: found.verdict for found in study("severity-covid").findings}
    assert verdicts["r0-default"] == verdicts["peak"] == DIFFERS


def test_the_text_for_one_model(capsys):
    assert main(["reproduce", "morocco-covid"]) == 0
    out, err = capsys.readouterr()
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert "Iw 1233000 1233069 0.0056% yes" in lines
    assert (
        "Verdict: cannot be recomputed. The paper does not give its weights or its horizon." in out
    )
    assert lines[-1].startswith("morocco-covid 2 1 2 ")
    assert "10.28919/jmcs/4817" in out
    assert "covid-diabetes" not in out
    assert not err


def test_a_wrong_closed_form_fails_and_draws_nothing(monkeypatch, capsys, tmp_path):
    forms = type(dynamics_of(ec.models.MultiStrain()).closed_forms)
    monkeypatch.setattr(forms, "naive_susceptibility", lambda self, p: 1.001)
    assert main(["reproduce", "multi-strain", "--json", "--out", str(tmp_path)]) == 1
    out, err = capsys.readouterr()
    assert not json.loads(out)["passed"]
    assert "R0 against the next-generation matrix" in err
    assert not list(tmp_path.iterdir())


def test_a_wrong_gradient_fails(monkeypatch, capsys):
    gradient = ec.Problem.gradient
    monkeypatch.setattr(ec.Problem, "gradient", lambda self, u: 1.0001 * gradient(self, u))
    assert main(["reproduce", "morocco-covid"]) == 1
    assert "gradient against central differences" in capsys.readouterr().err


def test_a_solve_that_stops_short_fails(monkeypatch, capsys):
    solve = ec.solve
    monkeypatch.setattr(ec, "solve", lambda problem, tol: solve(problem, tol=tol, max_iter=1))
    assert main(["reproduce", "covid-diabetes"]) == 1
    assert "failed: covid-diabetes: the solve converges" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["multi-stain"], "multi-strain"),
        (["--out", "file"], "must name a folder"),
        (["--out", "file/below"], "cannot make the folder"),
    ],
)
def test_bad_input(arguments, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    assert main(["reproduce", *arguments]) == 2
    out, err = capsys.readouterr()
    assert cause in err
    assert not out


def test_only_figures_need_matplotlib(monkeypatch, capsys, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["reproduce", "morocco-covid"]) == 0
    assert main(["reproduce", "morocco-covid", "--out", str(tmp_path / "new")]) == 1
    assert "pip install matplotlib" in capsys.readouterr().err
    assert not (tmp_path / "new").exists()


def test_out_draws_into_a_new_folder(monkeypatch, capsys, tmp_path):
    # Drawing is slow, so one figure stands for all.
    chart = multi_strain.figures(Checks())["threshold"]
    monkeypatch.setattr(multi_strain, "figures", lambda checks: {"threshold": chart})
    folder = tmp_path / "new" / "figures"
    assert main(["reproduce", "multi-strain", "--json", "--out", str(folder)]) == 0
    [file] = folder.iterdir()
    assert json.loads(capsys.readouterr().out)["figures"] == [str(file)]
    assert file.name == "multi-strain-threshold.png"
    assert file.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", PAPERS)
def test_every_curve_is_finite_and_every_axis_labelled(name):
    checks = Checks()
    figures = import_module(f"epicore._reproduce.{name.replace('-', '_')}").figures(checks)
    panels = [one for chart in figures.values() if isinstance(chart, Chart) for one in chart.panels]
    assert panels
    assert all(check.passed for check in checks.made.values())
    for panel in panels:
        assert panel.title and panel.xlabel and panel.ylabel
        assert all(np.isfinite(np.array(curve)).all() for curve in panel.curves.values())


def test_the_figures_have_one_two_and_three_strains():
    for panel in multi_strain.figures(Checks())["deaths"].panels:
        assert [*panel.curves] == ["1 strain", "2 strains", "3 strains"]
