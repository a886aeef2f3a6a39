"""The commands, called in this process."""

import csv
import io
import json
import math
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import epicore as ec
from epicore._cli import main, terminal

ROOT = Path(__file__).parents[2]
SIR = str(ROOT / "examples/sir_lockdown.toml")
NAMES = ["covid-diabetes", "morocco-covid", "severity-covid", "diabetes-lifestyle", "multi-strain"]
DECAY = """version = 1
[model]
kind = "compartmental"
x0 = { A = 1 }
params = { k = 0.5 }
controls = { u = [0, 1] }
flows.loss = { from = "A", rate = "(k + u) * A" }
"""


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def data(self):
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} in JSON"))

    def row(self, start):
        [line] = [line for line in self.out.splitlines() if line.startswith(f"{start}  ")]
        return line.removeprefix(start).split()


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("decay.toml").write_text(DECAY)
    Path("sir.toml").write_bytes(Path(SIR).read_bytes())

    def call(line, status=0):
        result = Result(main(line.split()), *capsys.readouterr())
        assert result.status == status, result.err
        return result

    return call


def read_csv(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


class TestModels:
    def test_the_list(self, run):
        assert [model["name"] for model in run("models --json").data["models"]] == NAMES
        assert "(reconstructed)" in run("models").row("diabetes-lifestyle")

    def test_a_description_marks_what_is_assumed(self, run):
        result = run("models diabetes-lifestyle --set beta1=0.3")
        assert "Reconstructed" in result.out
        assert " ".join(result.row("mu")) == "0.02 (assumed) 1/month at least 0 natural death"
        assert "(assumed)" not in result.row("beta1")
        assert "Effort weights (assumed)" in run("models covid-diabetes").out

    def test_a_description_as_data(self, run):
        params = run("models multi-strain --json --out table.csv").data["params"]
        assert params["phi"]["value"] == [0.127, 0.327, 0.527]
        assert (params["phi"]["assumed"], params["beta"]["assumed"]) == (True, False)
        assert (params["alpha"]["range"], params["beta"]["range"]) == ([0, 1], [0, None])
        assert {row["name"]: row["value"] for row in read_csv("table.csv")}["Omega"] == "28.452"

    @pytest.mark.parametrize("name", NAMES)
    def test_a_printed_scenario_solves_as_the_model_does(self, run, name):
        Path("start.toml").write_text(run(f"models {name} --scenario").out, encoding="utf-8")
        assert run("solve start.toml").out == run(f"solve {name}").out

    def test_set_takes_vectors_entries_states_and_sizes(self, run):
        changes = "P2=7 groups=2 mu=.01,1/50 alpha=[[1,2],[3,4]] alpha[0][1]=5 gamma[1]=0.5"
        run("models diabetes-lifestyle --out m.toml --set " + " --set ".join(changes.split()))
        assert ec.load_scenario("m.toml").model == ec.models.DiabetesLifestyle(
            groups=2, mu=(0.01, 0.02), alpha=[[1, 5], [3, 4]], gamma=(0.06, 0.5), x0={"P2": 7}
        )


class TestSimulate:
    def test_the_morocco_papers_figures(self, run):
        result = run("simulate morocco-covid --json --out run.csv")
        rows = read_csv("run.csv")
        assert result.data["final"]["C"] == pytest.approx(2.150283e6, rel=1e-6)
        assert (len(rows), float(rows[-1]["C"]), result.err) == (101, result.data["final"]["C"], "")

    @pytest.mark.parametrize(
        ("options", "exponent"),
        [
            ("", 2),
            ("--set k=1/4 --control u=0.5", 3),
            ("--control u=0,1@1,0.5@3", 4.5),
            ("--control u=t/4", 4),
            ("--control u=min(t,1)", 5.5),
            ("--schedule k=1,0@2.5", 2.5),
        ],
    )
    def test_controls_and_schedules_against_the_closed_form(self, run, options, exponent):
        data = run(f"simulate decay.toml --horizon 4 --json {options}").data
        assert data["final"]["A"] == pytest.approx(math.exp(-exponent), rel=1e-7)
        assert data["flows"]["loss"] == pytest.approx(1 - math.exp(-exponent), rel=1e-7)

    def test_a_scenarios_schedule_and_start_are_used(self, run):
        Path("more.toml").write_text(DECAY + "[problem]\nhorizon = 1\nschedule.k = 2\nx0.A = 3")
        assert run("simulate more.toml --json").data["final"]["A"] == pytest.approx(3 / math.e**2)
        data = run("simulate more.toml --json --set A=5").data
        assert data["final"]["A"] == pytest.approx(5 / math.e**2)
        assert "no effect" in run("simulate more.toml --set k=1", 2).err
        assert "Warning: problem.schedule" in run("analyze more.toml").err

    def test_a_horizon_keeps_the_step(self, run):
        assert run("simulate sir.toml --horizon 50 --json").data["steps"] == 500
        assert run("simulate morocco-covid --steps 30 --json").data["horizon"] == 30

    def test_a_coarse_step_is_warned_of_with_advice_that_works(self, run):
        result = run("simulate covid-diabetes --steps 65 --json")
        assert result.err.startswith("Warning: the 65 steps are too coarse")
        assert result.data["error_estimate"] > 1e-3
        assert run(f"simulate covid-diabetes --steps {result.err.split()[-1]}").err == ""

    def test_a_skipped_pulse_is_warned_of(self, run):
        assert "skipped" in run("simulate covid-diabetes --control u=0,1@5.103,0@5.1031").err

    def test_a_run_that_turns_negative_fails(self, run):
        result = run("simulate morocco-covid --control w=1", 1)
        assert result.out == ""
        assert result.err.startswith("Error: Iw turns negative")


class TestSolve:
    @pytest.mark.parametrize("name", NAMES)
    def test_each_default_converges_quietly_and_beats_no_control(self, run, name):
        result = run(f"solve {name} --json")
        assert (result.data["converged"], result.err) == (True, "")
        assert result.data["cost"] < result.data["no_control"]["cost"]

    def test_the_effect_is_shown_against_no_control(self, run):
        before, after, change = run("solve covid-diabetes").row("final Dcp")
        assert float(before) == pytest.approx(70.354, abs=1e-3)
        assert change == f"{float(after) / float(before) - 1:+.1%}"

    def test_slack_and_shadow_price_against_the_closed_form(self, run):
        # A(2) = exp(-1 - budget), whose slope by the budget is its own size.
        line = "solve decay.toml --horizon 2 --terminal A=1 --budget u=0.5 --limit A=3"
        data = run(f"{line} --json").data
        assert data["cost"] == pytest.approx(math.exp(-1.5), rel=1e-6)
        assert data["budgets"]["u"]["shadow_price"] == pytest.approx(math.exp(-1.5), rel=1e-4)
        assert data["limits"]["A"]["slack"] == pytest.approx(2, abs=0.02)
        met, slack, _, price = run(line).row("integral of u <= 0.5")
        assert (met, float(slack)) == ("yes", pytest.approx(0, abs=1e-6))
        assert float(price) == pytest.approx(math.exp(-1.5), rel=1e-4)

    def test_every_option_reaches_the_solver(self, run):
        data = run(
            "solve covid-diabetes --json --set beta1=0.3 --set Dc=20 --horizon 20 --steps 100 "
            "--running Dc+H=2 --terminal deaths=3 --effort u=50 --bounds w=0.01:0.3 --only u,w "
            "--schedule mu=0.04,0.05@10 --method sweep --tol 1e-4 --starts 2 --guess u=0.1"
        ).data
        problem = ec.Problem(
            ec.models.CovidDiabetes(beta1=0.3, x0={"Dc": 20}),
            horizon=20,
            steps=100,
            running={"Dc+H": 2},
            terminal={"deaths": 3},
            effort={"u": 50},
            bounds={"w": (0.01, 0.3), "v": (0, 0)},
            schedule={"mu": [0.04] * 50 + [0.05] * 50},
        )
        best = ec.solve(problem, "sweep", {"u": 0.1}, 1e-4, starts=2)
        assert (data["cost"], data["iterations"]) == (best.cost, best.iterations)
        assert np.array_equal(np.transpose(list(data["policy"].values())), best.u)

    def test_an_infeasible_problem_names_its_constraint(self, run):
        result = run("solve decay.toml --horizon 1 --steps 10 --limit A=0.1 --json", 1)
        assert (result.data["converged"], result.data["limits"]["A"]["met"]) == (False, False)
        assert "the limit on A fails by" in result.err

    def test_a_maps_floors_are_shown_only_where_they_bind(self, run):
        assert ">= 0" not in run("solve morocco-covid").out
        shown = run("solve morocco-covid --horizon 10 --effort w=1").out
        assert ("C >= 0" in shown, "S >= 0" in shown) == (True, False)

    def test_a_cost_with_no_value_at_no_control(self, run):
        line = "solve decay.toml --horizon 1 --running u-log(u)/2=1 --bounds u=0.1:1"
        data = run(f"{line} --json").data
        assert data["cost"] == pytest.approx((1 + math.log(2)) / 2)
        assert data["no_control"]["cost"] is None
        assert run(line).row("cost")[0] == "-"


class TestAnalyze:
    def test_r0_equilibria_and_elasticities(self, run):
        data = run("analyze severity-covid --json --out found.csv").data
        assert data["r0"] == pytest.approx(3.05395, rel=1e-5)
        assert data["elasticities"]["rho[1]"] == pytest.approx(0.1003, abs=1e-4)
        free, endemic = data["equilibria"]
        assert (free["stable"], endemic["stable"]) == (False, True)
        assert endemic["x"]["e"] == pytest.approx(0.008 * (1 - 1 / 3.05395) / 1.0192, rel=1e-5)
        assert float(read_csv("found.csv")[0]["value"]) == data["r0"]

    def test_a_scenario_under_a_control(self, run):
        assert "R0 = 1.5\n" in run("analyze sir.toml --control u=0.25").out

    @pytest.mark.parametrize("name", ["diabetes-lifestyle", "morocco-covid"])
    def test_a_model_without_r0_says_why_and_gives_its_equilibrium(self, run, name):
        data = run(f"analyze {name} --json").data
        assert (data["r0"], len(data["equilibria"])) == (None, 1)
        assert "no R0" in data["note"]

    def test_one_varied_name_gives_the_bifurcation(self, run):
        line = "analyze severity-covid --vary beta=0.01:0.3:12"
        [threshold] = run(f"{line} --json").data["bifurcation"]["thresholds"]
        assert threshold["value"] == pytest.approx(0.3 / 3.05395, rel=1e-5)
        assert ": forward" in run(line).out

    def test_two_give_the_map(self, run):
        run("analyze sir.toml --vary beta=0.1:1:4 --vary u=0:0.5:3 --out map.csv")
        beta, u, r0 = np.loadtxt("map.csv", delimiter=",", skiprows=1).T
        assert len(r0) == 12
        assert r0 == pytest.approx(beta * (1 - u) / 0.25)


class TestCompare:
    def test_every_subset_is_ranked(self, run):
        data = run("compare covid-diabetes --json --out table.csv").data
        rows = {row["name"]: row for row in data["strategies"]}
        assert list(rows) == ["none", "u", "v", "w", "u+v", "u+w", "v+w", "u+v+w"]
        assert rows["u+v+w"]["objective"] == min(row["objective"] for row in rows.values())
        assert rows["none"]["icer"] is None
        assert [row["strategy"] for row in read_csv("table.csv")] == list(rows)

    def test_fixed_strategies_against_the_closed_form(self, run):
        line = (
            "compare decay.toml --horizon 2 --burden A --reach u=A --unit-cost u=3 "
            "--strategy u=0.5 --strategy u=1 --wtp 2.2"
        )
        data = run(f"{line} --json").data
        for row, u in zip(data["strategies"], (0, 0.5, 1), strict=True):
            burden = (1 - math.exp(-2 * (0.5 + u))) / (0.5 + u)
            assert (row["burden"], row["cost"]) == pytest.approx((burden, 3 * u * burden))
        assert data["best"] == "none"
        assert "averted: u=1" in run(f"{line} --wtp 100").out

    def test_an_infeasible_baseline_is_a_finding_and_no_failure(self, run):
        line = "compare decay.toml --horizon 1 --steps 20 --burden A --effort u=1 --limit"
        assert run(f"{line} A=1,0.4@0.95").row("none")[-1] == "infeasible"
        assert "no strategy meets" in run(f"{line} A=0.01", 1).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("slove", "did you mean 'solve'"),
        ("solve", "Missing argument"),
        ("solve covid-diabets", "did you mean 'covid-diabetes'"),
        ("solve absent.toml", "absent.toml: cannot read"),
        ("solve decay.toml", "horizon is needed"),
        ("solve covid-diabetes --set sigam=1", "did you mean 'sigma'"),
        ("solve covid-diabetes --set mu", "NAME=VALUE"),
        ("solve covid-diabetes --set mu=fast", "--set mu must be a number"),
        ("solve covid-diabetes --set mu=-1", "mu must be at least 0"),
        ("solve covid-diabetes --set mu=nan", "finite"),
        ("solve covid-diabetes --set u=1", "u is a control"),
        ("solve severity-covid --set rho=1,2", "shape"),
        ("solve severity-covid --set rho=[1,2", "must be a list"),
        ("solve severity-covid --set rho[3]=1", "no entry"),
        ("solve covid-diabetes --bounds u=0.8", "LOW:HIGH"),
        ("solve covid-diabetes --bounds u=1:0", "crossed"),
        ("solve covid-diabetes --limit H>=5", "FORMULA=[LOW:]HIGH"),
        ("solve covid-diabetes --limit H=2,5", "decimal point"),
        ("solve covid-diabetes --only q", "unknown control"),
        ("solve covid-diabetes --method newton", "'newton'"),
        ("solve covid-diabetes --steps 1000000000000", "limit"),
        ("simulate covid-diabetes --horizon 0", "above 0"),
        ("simulate covid-diabetes --control u=1@5", "value at the start"),
        ("simulate covid-diabetes --control u=2", "between 0 and 1"),
        ("simulate covid-diabetes --out .", "is a folder"),
        ("simulate covid-diabetes --out absent/run.csv", "no folder"),
        ("simulate covid-diabetes --out run.json", "writes CSV"),
        ("simulate sir.toml --out sir.toml", "also an input"),
        ("models --scenario", "NAME"),
        ("models covid-diabetes --scenario --json", "TOML"),
        ("models --latex", "NAME"),
        ("models covid-diabetes --latex --editable", "equations alone"),
        ("analyze covid-diabetes --control q=1", "unknown control"),
        ("analyze covid-diabetes --vary mu=1:0", "rising"),
        ("analyze covid-diabetes --vary mu=0:1:1e12", "COUNT"),
        ("compare covid-diabetes --strategy u=1,v", "every control or for none"),
        ("compare covid-diabetes --plane", "--plot"),
        ("compare covid-diabetes --wtp -1", "--wtp"),
    ],
)
def test_bad_input_exits_with_2_and_prints_no_result(run, line, message):
    result = run(line, 2)
    assert message in result.err
    assert result.out == ""


@pytest.mark.parametrize("command", ["models", "simulate", "solve", "analyze", "compare"])
def test_every_command_refuses_a_mistake_in_the_files_problem(run, command):
    Path("bad.toml").write_text(DECAY + "[problem]\nlimits.B = 1")
    assert "bad.toml: limits['B']: undefined name" in run(f"{command} bad.toml", 2).err


def test_help_lists_every_command(run):
    listed = run("--help").out.partition("Commands:")[2].splitlines()
    assert [line.split()[0] for line in listed if line] == [
        *("models", "simulate", "solve", "analyze", "compare"),
        *("cases", "fit", "rt", "forecast", "backtest", "reproduce"),
    ]


def test_a_bar_is_drawn_on_a_terminal_only(run, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(terminal, "_BAR_DELAY", 0)
    plain = run("solve covid-diabetes --starts 2")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", screen := Terminal())
        assert run("solve covid-diabetes --starts 2").out == plain.out
    assert plain.err == ""
    assert "solving" in screen.getvalue()


class TestFiles:
    BOTH = "--out kept.csv --plot kept.png"

    @pytest.fixture(autouse=True)
    def earlier(self, run):
        pytest.importorskip("matplotlib")
        for name in ("kept.csv", "kept.png"):
            Path(name).write_text("earlier")

    def assert_kept(self):
        assert Path("kept.csv").read_text() == Path("kept.png").read_text() == "earlier"
        assert len(list(Path().iterdir())) == 4

    @pytest.mark.parametrize(
        "line",
        [
            "solve decay.toml --horizon 1 --running A=1 --effort u=1",
            "analyze sir.toml",
            "analyze severity-covid --vary beta=0.01:0.3:5",
            "compare covid-diabetes --only w --plane",
        ],
    )
    def test_success_replaces_both(self, run, line):
        run(f"{line} {self.BOTH}")
        assert len(read_csv("kept.csv")) >= 2
        assert Path("kept.png").read_bytes().startswith(b"\x89PNG")

    @pytest.mark.parametrize(
        ("line", "status"),
        [
            (f"solve covid-diabetes --max-iter 1 {BOTH}", 1),
            (f"compare covid-diabetes --max-iter 1 {BOTH}", 1),
            (f"simulate morocco-covid --control w=1 {BOTH}", 1),
            (f"analyze diabetes-lifestyle {BOTH}", 2),
            ("solve covid-diabetes --out kept.csv --plot kept.txt", 2),
            ("solve covid-diabetes --out kept.csv --plot absent/kept.png", 2),
            ("solve covid-diabetes --out kept.csv --plot kept.csv", 2),
            (f"solve covid-diabetes --out kept.csv --plot {'x' * 300}.png", 2),
        ],
        ids=lambda value: str(value)[:60],
    )
    def test_a_failure_leaves_both(self, run, line, status):
        assert "Error: " in run(line, status).err
        self.assert_kept()

    @pytest.mark.parametrize(
        ("error", "status", "message"),
        [(KeyboardInterrupt(), 1, "Interrupted"), (OSError(28, "Disk full"), 2, "kept.png: Disk")],
    )
    def test_so_does_a_plot_that_breaks_off(self, run, monkeypatch, error, status, message):
        def break_off(figure, path, **options):
            Path(path).write_text("half")
            raise error

        monkeypatch.setattr("matplotlib.figure.Figure.savefig", break_off)
        assert message in run(f"simulate covid-diabetes {self.BOTH}", status).err
        self.assert_kept()

    def test_so_does_a_missing_matplotlib(self, run, monkeypatch):
        monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
        assert "pip install matplotlib" in run(f"simulate covid-diabetes {self.BOTH}", 1).err
        self.assert_kept()


def test_a_student_adds_a_compartment_to_a_paper(run):
    text = run("models severity-covid --set beta=0.4 --editable --plot flows.svg").out
    assert "<svg" in Path("flows.svg").read_text(encoding="utf-8")
    text = text.replace("\n\n[model.params]", "\nv = 0\n\n[model.params]").replace(
        "[model.flows]",
        '[model.flows]\ndoses = { from = "s", to = "v", rate = "mu * s" }\n'
        'ageing = { from = "v", rate = "mu * v" }',
    )
    Path("mine.toml").write_text(text, encoding="utf-8")
    paper = ec.r0(ec.models.SeverityCovid(beta=0.4))
    assert run("analyze mine.toml --json").data["r0"] == pytest.approx(paper / 2)
    assert "dv/dt  = mu * s - mu * v" in run("models mine.toml").out
    assert r"\frac{dv}{dt} &= \mu \, s - \mu \, v" in run("models mine.toml --latex").out
