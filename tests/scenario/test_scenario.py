"""Reading scenario files."""

import codecs
import math
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import epicore as ec

DATA = Path(__file__).parents[1] / "data"
EXAMPLES = Path(__file__).parents[2] / "examples"
BUILT_IN = 'version = 1\n[model]\nkind = "covid-diabetes"\n'
DECAY = """version = 1
[model]
kind = "compartmental"
x0 = { A = 1 }
params = { k = 0.5 }
flows.loss = { from = "A", rate = "k * A" }
"""


@pytest.fixture
def load(tmp_path):
    def from_content(content, **options):
        path = tmp_path / "case.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ec.load_scenario(path, **options)

    return from_content


def test_version_1_built_in_sample_is_the_problem_typed_in_python():
    model = ec.models.SeverityCovid(
        beta=0.35,
        mu=0.02,
        rho=(0.5, 0.4, 0.1),
        gamma=(0.025, 0.0125, 0.01),
        gamma_star=0.2,
        x0={"s": 0.999, "e": 1e-3},
    )
    typed = ec.Problem(
        model,
        horizon=4,
        steps=8,
        x0={"r": 0.25},
        running={"i1": 1, "i2 + i3": lambda t: 2 * math.exp(-t / 10)},
        terminal={"deaths": 100},
        effort={"xi1": np.arange(1, 9)},
        schedule={
            "death": [(1e-4, 5e-4, 0.2)] * 4 + [(0, 0, 0.1)] * 4,
            "rho[0]": lambda t: 0.5 - t / 100,
        },
    )
    loaded = ec.load_scenario(DATA / "scenario_v1_built_in.toml")
    u = np.random.default_rng(1).random((8, 2))
    assert loaded.model == model
    assert loaded.cost(u) == pytest.approx(typed.cost(u), rel=1e-14)
    assert_allclose(loaded.gradient(u), typed.gradient(u), rtol=1e-13)
    assert_array_equal(loaded.bounds["xi1"][1], [0, 0] + [0.8] * 6)
    assert loaded.bounds["xi2"] == (0.1, 0.9)
    assert dict(loaded.limits) == {"i3": (-math.inf, 0.01), "s": (0.5, math.inf)}
    assert dict(loaded.budgets) == {"xi1": (-math.inf, 2), "xi2": (0.5, 3)}
    assert ec.solve(loaded).x[0, 5] == 0.25


def test_version_1_compartmental_sample_follows_its_map():
    problem = ec.load_scenario(DATA / "scenario_v1_compartmental.toml")
    S, I, R, cost = 990, 10, 0, 0
    for _ in range(20):
        cost += I + 500 * 0.2**2 / 2
        new = 0.6 * 0.8 * S * I / (S + I + R)
        S, I, R = S - new + 2, I + new - I / 4, R + I / 4 - 0.01 * R
    model = problem.model
    assert problem.cost({"u": 0.2}) == pytest.approx(cost, rel=1e-13)
    assert (model.name, model.time_unit, model.bounds["u"]) == ("Rougeole à Fès", "week", (0, 0.5))


@pytest.mark.parametrize(
    ("path", "cost", "tolerance"),
    [
        (DATA / "scenario_v1_equations.toml", math.tanh(1) / 2, 1e-5),  # Hager
        (EXAMPLES / "two_strain_tb.toml", 5152.0731, 1e-6),  # Betts
        (EXAMPLES / "sir_lockdown.toml", 0.594903, 1e-6),  # IPOPT on the same grid
        (EXAMPLES / "seir_bed_limit.toml", 3.5886931, 1e-6),  # IPOPT on the same grid
    ],
    ids=lambda value: getattr(value, "stem", ""),
)
def test_files_reach_known_optima(path, cost, tolerance):
    best = ec.solve(ec.load_scenario(path))
    assert best.converged
    assert best.cost == pytest.approx(cost, rel=tolerance)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
    ],
)
def test_a_windows_editor_changes_nothing(load, mark, encoding, newline):
    path = DATA / "scenario_v1_compartmental.toml"
    text = path.read_text(encoding="utf-8").replace("\n", newline)
    assert load(mark + text.encode(encoding)).model == ec.load_scenario(path).model


def test_a_code_page_passes_only_in_comments(load):
    commented = "# décès\n" + BUILT_IN
    assert load(commented.encode("cp1252")).model == ec.models.CovidDiabetes()
    with pytest.raises(ec.InputError, match="line 8 is not UTF-8"):
        load(f'# décès\n{DECAY}name = "Fès"'.encode("cp1252"))


def test_an_absent_table_keeps_the_default_and_an_empty_one_clears_it(load):
    problem = load(BUILT_IN + "[problem.terminal]\n")
    assert (dict(problem.running), dict(problem.terminal)) == ({"Dc": 1, "Dcp": 1}, {})


def test_another_horizon_keeps_the_step_and_reads_functions_again(load):
    text = DECAY + '[problem]\nhorizon = 1\nsteps = 100\nrunning.A = "exp(t / 2)"\n'
    problem = load(text, horizon=3)
    assert problem.steps == 300
    assert problem.cost({}) == pytest.approx(3, rel=1e-5)
    assert load(text, steps=50).horizon == 1


def test_a_file_without_a_horizon_needs_one(load):
    with pytest.raises(ec.InputError, match="horizon is needed"):
        load(DECAY)
    assert load(DECAY, horizon=2).horizon == 2


def test_switches_hold_each_value_until_the_next(load):
    text = "[problem]\nhorizon = 3\nterminal.A = 1\nschedule.k = { from = [0, 1], values = [1, 2] }"
    assert load(DECAY + text).cost({}) == pytest.approx(math.exp(-5), rel=1e-7)


def test_a_pulse_that_no_step_reads_is_not_skipped_in_silence(load):
    text = "[problem]\nhorizon = 3\nterminal.A = 1\n"
    text += "schedule.k = { from = [0, 1.103, 1.113], values = [1, 101, 1] }\n"
    assert load(DECAY + text).cost({}) == pytest.approx(math.exp(-4), rel=1e-5)
    with pytest.warns(ec.AccuracyWarning, match="rtol"):
        ec.solve(load(DECAY + text + "steps = 30"))


def test_three_steps_are_not_taken_for_three_entries(load):
    text = 'version = 1\nmodel.kind = "severity-covid"\nproblem.schedule.rho.by_step = [1, 2, 3]'
    with pytest.raises(ec.InputError, match="730 steps"):
        load(text)
    typed = ec.Problem(
        ec.models.SeverityCovid(), 0.3, 3, schedule={"rho": [[1] * 3, [2] * 3, [3] * 3]}
    )
    assert load(text, horizon=0.3, steps=3).cost({}) == typed.cost({})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "'version' is missing"),
        ("version = 3\n[future]", "version 3 is newer"),
        ("version = true", "version must be a whole number"),
        ("version = 1", r"\[model\] is missing"),
        ("version = 1\nmodel = 'covid-diabetes'", "model must be a table"),
        ("version = 1\n[model]", "'kind' is missing"),
        ("version = 1\nmodel.kind = 'covid_diabetes'", "did you mean 'covid-diabetes'"),
        ("version = 1\nmodel.kind = 'equations'", "'x0' is missing"),
        (BUILT_IN + "[problme]", "unknown key 'problme'; did you mean 'problem'"),
        (BUILT_IN + "[limits]", "did you mean 'problem.limits'"),
        (BUILT_IN + "parms = {}", "model: unknown key 'parms'; did you mean 'params'"),
        (BUILT_IN + "flows = {}", "unknown key 'flows'"),
        (BUILT_IN + "params.sigam = 1", "did you mean 'sigma'"),
        (BUILT_IN + "params.x0 = 1", "model.x0"),
        (BUILT_IN + "params.mu = true", "model.params.mu must be a number"),
        (BUILT_IN + "params.mu = 2020-03-01", "model.params.mu must be a number"),
        (BUILT_IN + "params.mu = 'sigma / 2'", "arithmetic on numbers"),
        (BUILT_IN + "params.mu = '9**9**9'", "not a finite number"),
        (BUILT_IN + "params.mu = nan", "mu must be a finite number"),
        (BUILT_IN + "params.mu = 0,3", r"line 4.*\n +params.mu = 0,3"),
        (BUILT_IN + "params.mu\N{NO-BREAK SPACE}= 1", "invisible characters"),
        (BUILT_IN + "params.mu = " + "[" * 5000, "nested too deeply"),
        (BUILT_IN + "params.mu = " + "9" * 400, "must be a real number"),
        (BUILT_IN + "[problem]\nhorizn = 5", "did you mean 'horizon'"),
        (BUILT_IN + "[problem]\nsteps = 1_000_000_000_000", "limit"),
        (BUILT_IN + "[problem]\nrunning.Dcc = 1", "undefined name 'Dcc'"),
        (BUILT_IN + "[problem]\nrunning.Dc = 'H'", "no name but t and pi"),
        (BUILT_IN + "[problem]\nrunning.Dc = [1, 2]", "by_step"),
        (BUILT_IN + "[problem]\nrunning.Dc.values = [1]", "'from' is missing"),
        (BUILT_IN + "[problem]\nrunning.Dc = { from = [5], values = [1] }", "start at 0"),
        (BUILT_IN + "[problem]\nrunning.Dc = { from = [0, 0], values = [1, 2] }", "rising"),
        (BUILT_IN + "[problem]\nrunning.Dc = { from = [0, 1], values = [1] }", "1 for 2"),
        (BUILT_IN + "[problem]\nrunning.Dc = { from = [0], by_step = [1] }", "not both"),
        (BUILT_IN + "[problem]\nbounds.u = 0.8", "pair"),
        (BUILT_IN + "[problem]\nlimits.H = [1, 2, 3]", r"cap or \[low, high\]"),
        (DECAY + "flows.gain = { too = 'A', rate = 1 }", "did you mean 'to'"),
        (DECAY + "flows.gain = { to = 'A' }", "'rate' is missing"),
        (DECAY + "flows.gain = ['A', 'A', '1']", "must look like"),
        (DECAY + "discrete = 1", "true or false"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_mistake_is_named_with_its_file(load, text, message):
    with pytest.raises(ec.InputError, match=message) as caught:
        load(text)
    assert "case.toml: " in str(caught.value)


def test_a_file_may_reach_the_size_limit_but_not_pass_it(load):
    full = (BUILT_IN + "#").ljust(16 * 2**20)
    assert load(full).horizon == 65
    with pytest.raises(ec.InputError, match="limit of 16 MiB"):
        load(full + " ")


@pytest.mark.parametrize("path", ["no such file.toml", ".", "a\0b", 3, None])
def test_an_unreadable_path_is_an_input_error(path):
    with pytest.raises(ec.InputError, match=r"cannot read|file name"):
        ec.load_scenario(path)


@pytest.mark.filterwarnings("ignore::epicore.AccuracyWarning")
@pytest.mark.parametrize("kind", ["built_in", "compartmental", "equations"])
def test_any_damaged_file_gives_a_problem_or_an_input_error(load, kind):
    lines = (DATA / f"scenario_v1_{kind}.toml").read_text(encoding="utf-8").splitlines()
    settings = [n for n, line in enumerate(lines) if " = " in line]
    odd = ["0", "-1", "inf", "nan", "true", "''", "'t'", "[]", "[1, 2]", "[[1], [2, 3]]", "{}"]
    odd += ["{ by_step = [] }", "{ from = [0], values = [[1, 2]] }", "07:32:00", "['I']", "1e300"]
    random, outcomes = np.random.default_rng(0), set()
    for _ in range(200):
        changed, at = list(lines), random.choice(settings)
        changed[at] = f"{lines[at].partition(' = ')[0]} = {random.choice(odd)}"
        try:
            outcomes.add(type(load("\n".join(changed))))
        except ec.InputError:
            outcomes.add(ec.InputError)
    assert outcomes == {ec.Problem, ec.InputError}


def test_version_2_sample_counts_its_totals():
    run = ec.simulate(ec.load_scenario(DATA / "scenario_v2_totals.toml").model)
    built_in = ec.simulate(ec.models.MultiStrain())
    for total in ("infections", "deaths", "deaths_other"):
        assert_allclose(run[total], built_in[total], rtol=1e-10)


def test_a_stored_tolerance_and_a_schedule_in_pieces():
    """The rate is 1 + t until t = 2, and then 0.5."""
    problem = ec.load_scenario(DATA / "scenario_v2_pieces.toml")
    assert problem.cost({}) == pytest.approx(math.exp(-4.5), abs=1e-9)
