"""Build the kernels once for each instruction set. docs/install.md lists the switches."""

import os
import runpy
import subprocess
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("EPICORE_BOUNDSCHECK") == "1"
GENERATED = Path("build", "checked-source" if CHECKED else "source")

AVX2 = ["-mavx2", "-mfma"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mprefer-vector-width=512"]
# By variant: the flags of gcc and clang, and those of MSVC.
VARIANTS = {
    "baseline": ([], []),
    "avx2": (AVX2, ["/arch:AVX2"]),
    "avx512": (AVX512, ["/arch:AVX512"]),
}
COMMON = (
    ["-O1" if CHECKED else "-O3", "-fno-math-errno", "-Wno-psabi", *([] if CHECKED else ["-g0"])],
    ["/O2", "/TP", "/std:c++17", "/bigobj"],
)
# The kernels place their own vectors. Packing a small state into more of them, or copying it by a
# library call, costs a third of a gradient's speed. Not every compiler knows these flags.
WHERE_KNOWN = ["-fno-tree-slp-vectorize", "-fno-tree-loop-distribute-patterns"]


def variants() -> list[str]:
    # A macOS build names its processors in ARCHFLAGS, and may be for another than it runs on.
    target = (os.environ.get("ARCHFLAGS") or sysconfig.get_platform()).lower()
    if "arm64" in target or not ("x86_64" in target or "amd64" in target):
        return ["baseline"]
    wanted = os.environ.get("EPICORE_BUILD_VARIANTS")
    return wanted.split(",") if wanted else list(VARIANTS)


def kernel_extension(variant: str, source: str) -> Extension:
    path = GENERATED / f"{variant}.pyx"
    if not path.exists() or path.read_text(encoding="utf-8") != source:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(source, encoding="utf-8")
    return Extension(
        f"epicore._kernels.{variant}",
        [path.as_posix()],
        include_dirs=["src_pyx"],
        depends=["src_pyx/lanes.h"],
        # Cython's own complex type needs no library call and is the same in C and C++.
        define_macros=[("CYTHON_CCOMPLEX", "0")],
    )


class BuildVariants(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def build_extensions(self) -> None:
        msvc = self.compiler.compiler_type == "msvc"
        tuning = [] if msvc else list(filter(self.accepts, WHERE_KNOWN))
        for ext in self.extensions:
            if flags := VARIANTS.get(ext.name.rpartition(".")[2]):
                ext.extra_compile_args = COMMON[msvc] + flags[msvc] + tuning
        super().build_extensions()

    def accepts(self, flag: str) -> bool:
        command = [*self.compiler.compiler_so, flag, "-Werror", "-x", "c", "-E", os.devnull]
        return subprocess.run(command, capture_output=True, check=False).returncode == 0


source = runpy.run_path("src_pyx/specialise.py")["kernels_source"]()
setup(
    cmdclass={"build_ext": BuildVariants},
    ext_modules=cythonize(
        [
            *(kernel_extension(variant, source) for variant in variants()),
            Extension("epicore._kernels.cpu", ["src_pyx/cpu.pyx"]),
        ],
        build_dir=str(GENERATED / "c"),
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "binding": False,
            "auto_pickle": False,
        },
    ),
)
