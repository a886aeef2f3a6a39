"""Build a commit beside the working tree."""

import os
import shutil
import subprocess
import sys
import tempfile
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import click

import epicore as ec

ROOT = Path(__file__).resolve().parents[2]
_CACHE = ROOT / "build" / "bench-check"
_KERNEL_SOURCES = ("src_pyx", "setup.py")


def _git(*arguments: str, **environment: str) -> str:
    done = subprocess.run(
        ["git", *arguments], cwd=ROOT, env=os.environ | environment, capture_output=True, text=True
    )
    if done.returncode:
        raise click.ClickException(f"git {' '.join(arguments)}: {done.stderr.strip()}")
    return done.stdout.strip()


def resolve(name: str) -> str:
    return _git("rev-parse", "--verify", "--end-of-options", f"{name}^{{commit}}")


def built(commit: str) -> Path:
    """A folder from which the commit's epicore can be imported."""
    _CACHE.mkdir(parents=True, exist_ok=True)
    if _git("diff", "--name-only", commit, "--", *_KERNEL_SOURCES):
        return _compiled(commit)
    # Borrowed kernels are copied anew each time, lest a stale build be kept under this commit.
    tree = _CACHE / "borrowed"
    shutil.rmtree(tree, ignore_errors=True)
    _export(commit, tree)
    for kernel in ROOT.glob(f"epicore/_kernels/**/*{EXTENSION_SUFFIXES[0]}"):
        copy = tree / kernel.relative_to(ROOT)
        copy.parent.mkdir(exist_ok=True)
        shutil.copy(kernel, copy)
    return tree


def _compiled(commit: str) -> Path:
    tree = _CACHE / f"{commit}-{ec.variant}-{sys.implementation.cache_tag}"
    if tree.exists():
        return tree
    click.echo(f"Compiling the {ec.variant} kernels of {commit[:10]}, once.", err=True)
    with tempfile.TemporaryDirectory(dir=_CACHE) as scratch:
        source, installed = Path(scratch, "source"), Path(scratch, "installed")
        _export(commit, source)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
        environment = os.environ | {"EPICORE_BUILD_VARIANTS": ec.variant}
        if subprocess.run([*pip, installed, source], env=environment).returncode:
            raise click.ClickException(f"{commit[:10]} does not build")
        installed.rename(tree)
    return tree


def _export(commit: str, folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        index = str(Path(scratch, "index"))  # so that the repository's own is left alone
        _git("read-tree", commit, GIT_INDEX_FILE=index)
        _git("checkout-index", "--all", f"--prefix={folder}/", GIT_INDEX_FILE=index)
