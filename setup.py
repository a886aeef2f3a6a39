"""Build the kernels once for each instruction set. docs/install.md lists the switches."""

import os
import runpy
import subprocess
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SANITIZED = os.environ.get("EPICORE_SANITIZE") == "1"
CHECKED = os.environ.get("EPICORE_BOUNDSCHECK") == "1"
AS_CXX = os.environ.get("EPICORE_BUILD_CXX") == "1"
# Setuptools compares dates, not flags, so each kind of build has a folder of its own.
BUILD = Path("build", "checked" * CHECKED, "sanitized" * SANITIZED, "cxx" * AS_CXX)
GENERATED = BUILD / "source"

# Each pair holds the flags of gcc and clang, and those of MSVC.
AVX2 = ["-mavx2", "-mfma"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mprefer-vector-width=512"]
VARIANTS = {
    "baseline": ([], []),
    "avx2": (AVX2, ["/arch:AVX2"]),
    "avx512": (AVX512, ["/arch:AVX512"]),
}
COMMON = (["-O3", "-g0", "-fno-math-errno", "-Wno-psabi"], ["/O2", "/std:c++17", "/bigobj"])
# The kernels place their own vectors. Packing a small state into more of them, or copying it by a
# library call, costs a third of a gradient's speed. Not every compiler knows these flags.
WHERE_KNOWN = [
    "-fno-tree-vectorize",
    "-fno-tree-slp-vectorize",
    "-fno-tree-loop-distribute-patterns",
]
# Forced inlining multiplies the checks to compile.
DEBUG = ["-O1", "-g1", "-fno-omit-frame-pointer", "-DALWAYS_INLINE="]
# Python's own flags define signed overflow, which would hide it.
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-fno-wrapv"]

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
    "binding": False,
    "auto_pickle": False,
}


def variants() -> list[str]:
    wanted = os.environ.get("EPICORE_BUILD_VARIANTS", "").replace(",", " ").split()
    if unknown := [name for name in wanted if name not in VARIANTS]:
        raise SystemExit(f"EPICORE_BUILD_VARIANTS: {unknown[0]} is none of {', '.join(VARIANTS)}")
    # A macOS build names its processors in ARCHFLAGS, and may be for another than it runs on.
    target = (os.environ.get("ARCHFLAGS") or sysconfig.get_platform()).lower()
    if "arm64" in target or not ("x86_64" in target or "amd64" in target):
        return ["baseline"]
    return [name for name in VARIANTS if name in wanted or not wanted]


def generate(name: str, text: str) -> str:
    """An unchanged file keeps its date, and so is not compiled again."""
    path = GENERATED / name
    if not path.exists() or path.read_text(encoding="utf-8") != text:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    return path.as_posix()


def translate(name: str, text: str) -> str:
    """Turn Cython into C, and return the file."""
    module = Extension(f"epicore._kernels.{name}", [generate(f"{name}.pyx", text)])
    return str(cythonize([module], compiler_directives=DIRECTIVES)[0].sources[0])


class BuildVariants(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or len(self.extensions)

    def build_extensions(self) -> None:
        # Threads compile the extensions, so all that they share is made ready first.
        msvc = self.compiler.compiler_type == "msvc"
        if msvc and not self.compiler.initialized:
            self.compiler.initialize()
        common = COMMON[msvc] + ([] if msvc else self.gnu_flags())
        core = translate("core", runpy.run_path("src_pyx/specialise.py")["kernels_source"]())
        cpu = translate("cpu", Path("src_pyx/cpu.pyx").read_text(encoding="utf-8"))
        for ext in self.extensions:
            name = ext.name.rpartition(".")[2]
            if name == "cpu":
                ext.sources = [cpu]
                continue
            # A source file apiece gives each variant its own object file. Setuptools chooses the
            # language by the suffix, and overrides MSVC's /TP in doing so.
            text = f'#define PyInit_core PyInit_{name}\n#include "core.c"\n'
            ext.sources = [generate(f"{name}.{'cpp' if msvc or AS_CXX else 'c'}", text)]
            ext.depends = [core, "src_pyx/lanes.h", "setup.py"]
            ext.include_dirs = ["src_pyx"]
            # Cython's own complex type needs no library call and is the same in C and C++.
            ext.define_macros = [("CYTHON_CCOMPLEX", "0")]
            ext.extra_compile_args = common + VARIANTS[name][msvc]
            ext.extra_link_args = SANITIZERS if SANITIZED else []
        super().build_extensions()

    def gnu_flags(self) -> list[str]:
        flags = list(filter(self.accepts, WHERE_KNOWN))
        return flags + (DEBUG if CHECKED or SANITIZED else []) + (SANITIZERS if SANITIZED else [])

    def accepts(self, flag: str) -> bool:
        command = [*self.compiler.compiler_so, flag, "-Werror", "-x", "c", "-E", os.devnull]
        return subprocess.run(command, capture_output=True, check=False).returncode == 0


setup(
    cmdclass={"build_ext": BuildVariants},
    # The sources come later, so that an sdist or the metadata costs no run of Cython.
    ext_modules=[Extension(f"epicore._kernels.{name}", []) for name in (*variants(), "cpu")],
    options={"build": {"build_base": str(BUILD)}},
)
