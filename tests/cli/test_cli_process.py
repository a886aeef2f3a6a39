"""What shows only in a process of its own: pipes, signals and encodings."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

EPICORE = [sys.executable, "-m", "epicore"]
SAMPLE = Path(__file__).parents[1] / "data/scenario_v1_compartmental.toml"
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes and signals")


def test_the_module_runs_and_keeps_the_streams_apart():
    line = ["solve", "covid-diabetes", "--json", "--max-iter", "1"]
    done = subprocess.run([*EPICORE, *line], capture_output=True, text=True)
    assert done.returncode == 1
    assert json.loads(done.stdout)["converged"] is False
    assert done.stderr.startswith("Error: the solve did not converge")


@pytest.fixture
def closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        yield pipe


def simulate(out, stdout):
    line = [*EPICORE, "simulate", "covid-diabetes", "--out", out]
    return subprocess.run(line, stdout=stdout, stderr=subprocess.PIPE)


def test_a_closed_pipe_is_no_error_and_the_file_is_written(tmp_path, closed_pipe):
    done = simulate(tmp_path / "run.csv", closed_pipe)
    assert (done.returncode, done.stderr) == (0, b"")
    assert (tmp_path / "run.csv").exists()


@posix_only
def test_nor_is_it_for_a_table_sent_to_standard_output(closed_pipe):
    done = simulate("/dev/stdout", closed_pipe)
    assert (done.returncode, done.stderr) == (0, b"")


def test_bad_usage_keeps_its_status_when_nobody_reads_the_error(closed_pipe):
    assert subprocess.run([*EPICORE, "simulate", "--nonsense"], stderr=closed_pipe).returncode == 2


@posix_only
@pytest.mark.parametrize("mode", ["ab", "r+b"])
def test_a_table_sent_to_standard_output_follows_what_a_log_holds(tmp_path, mode):
    printed = simulate(table := tmp_path / "run.csv", subprocess.PIPE).stdout
    (log := tmp_path / "log").write_bytes(b"earlier\n")
    with log.open(mode) as file:
        file.seek(0, os.SEEK_END)
        assert simulate("/dev/stdout", file).returncode == 0
    assert log.read_bytes() == b"earlier\n" + table.read_bytes() + printed


def test_the_file_that_takes_standard_output_is_not_replaced(tmp_path):
    (log := tmp_path / "log").write_bytes(b"earlier\n")
    with log.open("ab") as file:
        done = simulate(log, file)
    assert (done.returncode, log.read_bytes()) == (2, b"earlier\n")
    assert b"is also standard output" in done.stderr


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_result_that_cannot_be_printed_fails_and_writes_no_file(tmp_path):
    line = ["simulate", "covid-diabetes", "--out", tmp_path / "run.csv"]
    with open("/dev/full", "wb") as full:
        done = subprocess.run([*EPICORE, *line], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert not any(tmp_path.iterdir())


@posix_only
def test_ctrl_c_leaves_no_traceback(tmp_path):
    os.mkfifo(fifo := tmp_path / "never.toml")
    child = subprocess.Popen(
        [*EPICORE, "solve", fifo],
        stderr=subprocess.PIPE,
        text=True,
        # A job in the background would hand down an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    with child:
        # Opening returns once the child is reading, and so well inside the command.
        with open(fifo, "wb"):
            child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=60)[1].strip() == "Interrupted."
    assert child.returncode == 1


def test_a_narrow_code_page_spoils_neither_tables_nor_scenarios():
    def printed(*options):
        narrow = os.environ | {"PYTHONIOENCODING": "cp1252"}
        return subprocess.check_output([*EPICORE, "models", SAMPLE, *options], env=narrow)

    assert rb"\u03b2" in printed()
    assert '"β" = 0.6' in printed("--scenario").decode()
