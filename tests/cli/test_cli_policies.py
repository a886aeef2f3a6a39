"""Policies and draws on the command line, on x' = a - u."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import epicore as ec
from epicore._cli import main

EXAMPLE = Path(__file__).parents[2] / "examples/announced_levels.toml"
LINE = """version = 1
[model]
kind = "equations"
x0 = { x = 0 }
params = { a = 1 }
controls = { u = [0, 2] }
equations = { x = "a - u" }
[problem]
horizon = 4
effort = { u = 1 }
"""
UNIFORM = "final.x = 2\n[over]\nrisk = 0.1\nn = 200\nseed = 0\ndistributions.a = [0.5, 1.5]\n"
A = np.linspace(0.6, 1.4, 201)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("line.toml").write_text(LINE)
    Path("uniform.toml").write_text(LINE + UNIFORM)
    np.savetxt("draws.csv", A, header="a", comments="")
    Path("fresh.csv").write_text("a\n1\n1.1\n1.2\n1.5\n")

    def call(line, status=0):
        found, (out, err) = main(line.split()), capsys.readouterr()
        assert found == status, err
        return json.loads(out) if "--json" in line else " ".join((out + err).split())

    return call


def test_a_final_limit_and_its_price(run):
    """The cost is (4 - cap)^2 / 8."""
    data = run("solve line.toml --final x=2 --json")
    assert (data["cost"], data["final"]["x"]) == approx((0.5, 2), 1e-5)
    assert data["final_limits"]["x"]["shadow_price"] == approx(0.5, 1e-4)
    assert data["over"] is data["check"] is None
    text = run("solve line.toml --final x=1:2 --limit x=9")
    assert "Easing 1 <= final x <= 2 would lower the cost by about 0.5 for each unit." in text
    assert "Where the shadow price is 0" in text


def test_held_levels_with_a_limited_change(run):
    """The levels are 0.5 + d / 2 and 0.5 - d / 2, and cost 1 - d + d^2."""
    line = "solve line.toml --final x=2 --effort u=1,3@2 --hold u=2 --max-change u=0.2"
    data = run(f"{line} --json")
    assert data["policy"]["u"] == approx(np.repeat([0.6, 0.4], data["steps"] // 2), 1e-5)
    assert data["max_change"]["u"]["shadow_price"] == approx(0.6, 1e-4)
    assert data["hold"] == {"u": 2}
    text = run(line)
    assert "0 0.6 2 0.4" in text
    assert "Easing change of u <= 0.2 would lower the cost by about 0.6 for" in text


def test_a_peak(run):
    data = run("solve line.toml --peak x=0.25 --json")
    assert data["peak_terms"] == {"x": {"weight": 0.25, "value": approx(3, 1e-5)}}
    assert "peak of x 4 3 -25.0%" in run("solve line.toml --peak x=0.25")


def test_draws_and_a_check(run):
    line = "solve line.toml --final x=2 --over draws.csv --risk 0.1 --threads 2"
    data, u = run(f"{line} --check fresh.csv --json"), A[-21] - 0.5
    over, check = data["over"], data["check"]
    assert data["cost"] == approx(2 * u**2, 1e-5)
    assert (over["draws"], over["risk"], over["final_limits"]) == (201, 0.1, {"x": 181 / 201})
    band = 4 * (np.array([1, 0.6, 0.62, 1, 1.38, 1.4]) - u)
    assert list(over["outcomes"]["final x"].values()) == approx(band, abs=1e-4)
    assert (check["share"], *check["interval"]) == approx((0.75, 0.3006, 0.9544), abs=1e-4)
    assert "90.0% of the 201 optimised draws, at a risk of 0.1. That share is optimistic" in run(
        line
    )
    assert "75.0% of the 4 fresh draws" in run(f"{line} --check fresh.csv")


def test_a_scenario_brings_its_draws_and_flags_override_them(run):
    data = run("solve uniform.toml --check 1000 --json")
    assert data["policy"]["u"][0] == approx(0.9, abs=0.006)
    assert data["check"]["share"] == approx(0.9, abs=0.007)
    assert run("solve uniform.toml --risk 0 --json")["policy"]["u"][0] == approx(1, abs=0.006)
    assert run("solve uniform.toml --over draws.csv --json")["over"]["risk"] == 0.1
    data = run("solve uniform.toml --over none --check 1000 --json")
    assert (data["cost"], data["check"]["share"]) == approx((0.5, 0.5), abs=2e-3)
    assert "--set a does not change the policy" in run("solve uniform.toml --set a=2")


def test_models_shows_and_copies_the_draws(run):
    assert "final x <= 2 Solved for draws of a, at a risk of 0.1" in run("models uniform.toml")
    run("models uniform.toml --set x=1 --out copy.toml")
    both = (ec.load_scenario(f"{name}.toml", with_draws=True)[1] for name in ("uniform", "copy"))
    np.testing.assert_equal(*both)


def test_simulate_takes_the_grid_that_a_hold_chose(run):
    Path("held.toml").write_text(LINE + 'hold.u = "4/7"\n')
    assert run("simulate held.toml --json")["steps"] % 7 == 0


def test_a_draw_that_fails_in_a_check_is_counted(run):
    Path("root.toml").write_text(LINE.replace("a - u", "sqrt(a) - u"))
    Path("some.csv").write_text("a\n1\n-1\n")
    check = run("solve root.toml --final x=9 --check some.csv --json")["check"]
    assert (check["failed"], check["share"]) == (1, 0.5)
    assert check["outcomes"]["final x"]["mean"] == approx(4, 1e-3)


def test_compare_over_draws(run):
    line = "compare line.toml --burden x --final x=2 --hold u=1 --over draws.csv --risk 0.1"
    data = run(f"{line} --json")
    assert data["over"] == {"draws": 201, "risk": 0.1}
    assert [row["share"] for row in data["strategies"]] == [0, 181 / 201]
    assert data["strategies"][1]["cost"] == approx(4 * (A[-21] - 0.5), 1e-5)
    assert "means over 201 draws" in run(line)


def test_groups(run):
    model = ec.Equations(
        {"x[g]": 0}, {"a[g]": 1}, {"u[g]": (0, 2)}, {"x": "a - u"}, groups={"g": list("pqr")}
    )
    ec.save_scenario(ec.Problem(model, 4, 4, effort={"u": 1}), "groups.toml")
    Path("q.csv").write_text("a['q']\n1\n2\n")
    line = "solve groups.toml --final x=1,2,3 --hold u={p=2} --max-change u=1 --over q.csv"
    data = run(f"{line} --peak x=0 --json")
    assert [u[0] for u in data["policy"]["u"].values()] == approx([0.75, 1.5, 0.25], 1e-4)
    assert data["hold"] == {"u['p']": 2}
    assert "change of u <= 1 yes" in run(line)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--risk 0.1", "needs --over"),
        ("--over draws.csv --risk 5", "below 1"),
        ("--over absent.csv", "cannot read absent.csv"),
        ("--over draws.csv --out draws.csv", "also an input"),
        ("--over draws.csv --method sweep", "sweep cannot"),
        ("--check 100", "needs a scenario with distributions"),
        ("--check absent.csv", "--check: cannot read"),
        ("--hold u=0", "above 0"),
        ("--hold u=0.3 --steps 4", "pass --steps 40"),
        ("--max-change v=1", "unknown control 'v'"),
        ("--final x=t", "must be a number"),
        ("--peak x=-1", "peak['x']"),
    ],
)
def test_bad_input(run, options, message):
    assert message in run(f"solve line.toml {options}", 2)


@pytest.mark.skipif(os.name != "posix", reason="needs a POSIX terminal and signals")
@pytest.mark.parametrize("command", ["solve", "compare"])
def test_a_long_solve_shows_progress_and_stops_on_ctrl_c(command, tmp_path):
    import pty
    import termios

    long = tmp_path / "long.toml"
    long.write_text(EXAMPLE.read_text().replace("n = 400", "n = 4000"))
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    with subprocess.Popen(
        [sys.executable, "-m", "epicore", command, long, "--peak", "I=0.001"],
        stderr=terminal,
        # A job in the background would hand down an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        os.close(terminal)
        shown = b""
        try:
            # Any second from the second on, since a busy machine may skip one.
            while not re.search(rb"00:(0[2-9]|[1-5]\d)", shown):
                shown += os.read(screen, 1000)
        finally:
            child.send_signal(signal.SIGINT)
            began = time.monotonic()
        assert child.wait(60) == 1
    assert time.monotonic() - began < 5
    os.close(screen)
