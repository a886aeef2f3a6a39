"""Every writer of files: links, modes, streams and formats."""

import errno
import os
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import epicore as ec
from epicore._base.files import replacing
from epicore._cli import main

MODEL = ec.models.CovidDiabetes()
RUN = ec.simulate(MODEL, 5, 50)
WRITERS = {
    "a.csv": RUN.to_csv,
    "a.png": RUN.plot,
    "a.toml": lambda path: ec.save_scenario(MODEL, path),
}
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes, links and pipes")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    earlier = os.umask(0o022)
    yield
    os.umask(earlier)


@pytest.fixture(params=WRITERS)
def writer(request):
    return Path(request.param), WRITERS[request.param]


def mode_of(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@posix_only
class TestAccess:
    def test_a_new_file_follows_the_umask_and_an_old_one_keeps_its_mode(self, writer):
        path, write = writer
        write(path)
        assert mode_of(path) == 0o644
        for mode in (0o600, 0o664):
            path.chmod(mode)
            write(path)
            assert mode_of(path) == mode
        assert os.listdir() == [path.name]

    def test_the_drafts_of_a_private_file_are_private(self):
        Path("a").touch(0o600)
        with replacing("a") as outer, replacing(outer) as inner:
            inner.write_text("secret")
            assert [mode_of(name) for name in os.listdir()] == [0o600] * 3

    def test_the_owner_and_group_are_kept(self):
        if os.geteuid():
            pytest.skip("only root may give a file away")
        Path("a").touch()
        os.chown("a", 123, 456)
        RUN.to_csv("a")
        assert (os.stat("a").st_uid, os.stat("a").st_gid) == (123, 456)

    def test_a_group_that_cannot_be_kept_passes_on_no_rights(self, monkeypatch):
        if os.geteuid():
            pytest.skip("only root may choose any group")
        Path("a").touch()
        os.chmod("a", 0o664)
        os.chown("a", -1, 456)
        monkeypatch.setattr(os, "chown", lambda *_: None)
        RUN.to_csv("a")
        assert mode_of("a") == 0o644


@posix_only
class TestLinks:
    def test_a_link_stays_a_link(self, writer):
        path, write = writer
        path.symlink_to("real")
        write(path)
        assert path.is_symlink()
        assert os.path.getsize("real") > 0

    def test_a_loop_is_bad_input(self, writer):
        path, write = writer
        path.symlink_to(path)
        for name in (path, path / path):
            with pytest.raises(ec.InputError, match="cannot write .*symbolic links"):
                write(name)
        assert os.listdir() == [path.name]

    def test_the_command_says_so_before_its_work(self, capsys):
        os.symlink("a.csv", "a.csv")
        assert main(["solve", "covid-diabetes", "--max-iter", "1", "--out", "a.csv"]) == 2
        assert "symbolic links" in capsys.readouterr().err

    def test_an_input_is_known_by_any_name(self, capsys):
        ec.save_scenario(MODEL, "a.toml")
        os.link("a.toml", "other")
        assert main(["simulate", "a.toml", "--out", "other"]) == 2
        assert "also an input" in capsys.readouterr().err


@posix_only
class TestStreams:
    def test_a_descriptor_is_added_to(self, writer):
        path, write = writer
        write(path)
        whole = path.read_bytes()
        path.unlink()
        Path("log").write_bytes(b"earlier\n")
        with open("log", "ab") as log:
            path.symlink_to(f"/dev/fd/{log.fileno()}")
            write(path)
            log.write(b"later\n")
        assert Path("log").read_bytes() == b"earlier\n" + whole + b"later\n"

    def test_one_that_is_open_for_reading_is_left_alone(self):
        Path("data").write_text("earlier")
        with open("data") as data, pytest.raises(ec.InputError, match="cannot write"):
            RUN.to_csv(f"/dev/fd/{data.fileno()}")
        assert Path("data").read_text() == "earlier"

    def test_a_named_pipe_stays_one(self, writer):
        path, write = writer
        write(whole := Path(f"whole{path.suffix}"))
        os.mkfifo(path)
        with ThreadPoolExecutor(1) as pool:
            read = pool.submit(path.read_bytes)
            write(path)
        assert read.result() == whole.read_bytes()
        assert path.is_fifo()

    def test_a_command_that_fails_sends_nothing(self):
        with open("log", "ab") as log:
            line = f"analyze diabetes-lifestyle --out /dev/fd/{log.fileno()} --plot a.png"
            assert main(line.split()) == 2
        assert os.path.getsize("log") == 0


@pytest.mark.parametrize("name", ["", ".", "a\0b", "absent/a"])
def test_a_name_that_is_no_file_is_bad_input(writer, name):
    with pytest.raises(ec.InputError, match="cannot write"):
        writer[1](name)
    assert not os.listdir()


def test_a_pgf_plot_without_tex_is_bad_input(monkeypatch, capsys):
    monkeypatch.setenv("PATH", os.getcwd())
    Path("a.pgf").write_text("earlier")
    with pytest.raises(ec.InputError, match="a.pgf without TeX"):
        RUN.plot("a.pgf")
    assert main(["solve", "covid-diabetes", "--max-iter", "1", "--plot", "a.pgf"]) == 2
    assert "a.pgf without TeX" in capsys.readouterr().err
    assert (os.listdir(), Path("a.pgf").read_text()) == (["a.pgf"], "earlier")


def test_so_is_a_format_whose_writer_fails(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("latex could not be found\nand a long log")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    with pytest.raises(ec.InputError, match="^cannot draw to a.pdf: latex could not be found$"):
        RUN.plot("a.pdf")
    assert not os.listdir()


@pytest.mark.parametrize(("windows", "status"), [(True, 0), (False, 1)])
def test_only_on_windows_does_einval_mean_a_closed_pipe(monkeypatch, windows, status):
    def echo(text, err):
        if not err:
            raise OSError(errno.EINVAL, "Invalid argument")

    with open(os.devnull, "w") as nowhere, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", nowhere)
        patch.setattr("click.echo", echo)
        patch.setattr("epicore._base.files._WINDOWS", windows)
        assert main(["simulate", "covid-diabetes", "--out", "a.csv"]) == status
    assert os.path.exists("a.csv") == windows
