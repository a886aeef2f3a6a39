"""Build the kernels' modules for each instruction set. docs/install.md lists the switches.

Cython translates each module once, and each variant compiles that C with its own flags. Both steps
keep their results in build/, with a digest of all that went into them. Dates would not serve, since
pip builds in a new folder with a new copy of Cython each time.
"""

import filecmp
import hashlib
import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import Cython
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SANITIZED = os.environ.get("EPICORE_SANITIZE") == "1"
CHECKED = os.environ.get("EPICORE_BOUNDSCHECK") == "1"
AS_CXX = os.environ.get("EPICORE_BUILD_CXX") == "1"
# Each kind of build has a folder of its own, so that one does not undo another.
BUILD = Path("build", "checked" * CHECKED, "sanitized" * SANITIZED, "cxx" * AS_CXX)
GENERATED, TRANSLATED, COMPILED = BUILD / "source", BUILD / "c", BUILD / "compiled"
SOURCE = Path("src_pyx")
PACKAGE = "epicore._kernels"
SPECIALISE = runpy.run_path(str(SOURCE / "specialise.py"))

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


def wanted_variants() -> list[str]:
    """Names of variants, and `native` for the fastest that this processor runs."""
    wanted = os.environ.get("EPICORE_BUILD_VARIANTS", "").replace(",", " ").split() or ["all"]
    known = [*VARIANTS, "native", "all"]
    if unknown := [name for name in wanted if name not in known]:
        raise SystemExit(f"EPICORE_BUILD_VARIANTS: {unknown[0]} is none of {', '.join(known)}")
    # A macOS build names its processors in ARCHFLAGS, and may be for another than it runs on.
    target = (os.environ.get("ARCHFLAGS") or sysconfig.get_platform()).lower()
    if "arm64" in target or not ("x86_64" in target or "amd64" in target):
        return ["baseline"]
    return list(VARIANTS) if "all" in wanted else wanted


def refresh(target: Path, inputs: list[Path], options: object, make: Callable[[], object]) -> None:
    """Make `target`, unless it was last made from the same inputs and options."""
    digest = hashlib.sha256(repr(options).encode())
    for path in (Path("setup.py"), *inputs):
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    stamp = target.with_name(f"{target.name}.digest")
    if not (target.exists() and stamp.exists() and stamp.read_bytes() == digest.digest()):
        stamp.unlink(missing_ok=True)
        target.unlink(missing_ok=True)
        target.parent.mkdir(parents=True, exist_ok=True)
        make()
        stamp.write_bytes(digest.digest())


def place(source: Path, target: Path) -> None:
    """Copy a module if it differs. A process that has the old one loaded keeps it intact."""
    if not (target.exists() and filecmp.cmp(source, target, shallow=False)):
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
        shutil.copy(source, target)


def in_parallel(tasks: Iterable[Callable[[], object]]) -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(lambda task: task(), tasks))


def cython(module: str, inputs: list[Path], *arguments: str) -> None:
    target = TRANSLATED / f"{module}.c"
    command = [sys.executable, "-m", "cython", *arguments, str(target)]
    refresh(target, inputs, Cython.__version__, partial(subprocess.run, command, check=True))


def translate(module: str, path: Path, *options: str) -> None:
    directives = ",".join(f"{name}={value}" for name, value in DIRECTIVES.items())
    cython(
        module,
        SPECIALISE["inputs_of"](path, GENERATED),
        *("-X", directives, "-I", str(GENERATED), "-I", str(SOURCE), *options),
        *("--module-name", f"{PACKAGE}.{module}", str(path), "-o"),
    )


def variant_of(ext: Extension) -> str:
    """Empty for a module that all the variants share."""
    return ext.name.removeprefix(PACKAGE).rpartition(".")[0].lstrip(".")


class BuildVariants(build_ext):
    def build_extensions(self) -> None:
        # Threads compile the extensions, so all that they share is made ready first.
        self.msvc = self.compiler.compiler_type == "msvc"
        if self.msvc and not self.compiler.initialized:
            self.compiler.initialize()
        self.flags = COMMON[self.msvc] + ([] if self.msvc else self.gnu_flags())
        self.force = self.compiler.force = True  # `refresh` decides what is out of date
        shared = ("--shared", f"{PACKAGE}.memoryviews")
        modules = SPECIALISE["write_sources"](GENERATED)
        in_parallel(
            [
                self.build_cpu,
                # Cython's support for memoryviews takes seconds to compile, so it stands once.
                partial(cython, "memoryviews", [], "--generate-shared"),
                *(partial(translate, name, path, *shared) for name, path in modules.items()),
            ]
        )
        wanted = {self.native() if name == "native" else name for name in wanted_variants()}
        self.extensions[:] = [ext for ext in self.extensions if variant_of(ext) in {"", *wanted}]
        in_parallel(partial(self.build_extension, ext) for ext in self.extensions)
        self.remove_others(Path(self.build_lib))

    def build_cpu(self) -> None:
        translate("cpu", SOURCE / "core/cpu.pyx")
        self.build_extension(self.ext_map[f"{PACKAGE}.cpu"])

    def native(self) -> str:
        folder = Path(self.get_ext_fullpath(f"{PACKAGE}.cpu")).parent
        program = (
            "import sys; sys.path.insert(0, sys.argv[1]); import cpu; print(cpu.supported()[-1])"
        )
        return subprocess.check_output([sys.executable, "-c", program, folder], text=True).strip()

    def build_extension(self, ext: Extension) -> None:
        variant, module = variant_of(ext), ext.name.rpartition(".")[2]
        translated = TRANSLATED / f"{module}.c"
        built = Path(self.get_ext_fullpath(ext.name))
        kept = COMPILED / variant / built.name
        ext.include_dirs = [str(SOURCE), str(TRANSLATED)]
        # `native` imports cpu into a plain Python, so that module takes none of these.
        if module != "cpu":
            # Cython's own complex type needs no library call and is the same in C and C++.
            ext.define_macros = [("CYTHON_CCOMPLEX", "0")]
            ext.extra_compile_args = self.flags + VARIANTS[variant or "baseline"][self.msvc]
            ext.extra_link_args = SANITIZERS if SANITIZED else []
        # A source file apiece gives each variant its own object file. Setuptools chooses the
        # language by the suffix, and overrides MSVC's /TP in doing so.
        as_cxx = module != "cpu" and (self.msvc or AS_CXX)
        source = kept.with_name(f"{module}.{'cpp' if as_cxx else 'c'}")

        def make() -> None:
            source.write_text(f"#include <{translated.name}>\n", encoding="utf-8")
            ext.sources = [str(source)]
            build_ext.build_extension(self, ext)
            shutil.copy(built, kept)

        tools = [getattr(self.compiler, name, None) for name in self.compiler.executables]
        options = (sys.version, self.plat_name, self.debug, tools, ext.extra_compile_args)
        refresh(kept, [translated, *sorted(SOURCE.rglob("*.h"))], options, make)
        place(kept, built)

    def copy_extensions_to_source(self) -> None:
        for ext in self.extensions:
            name = self.get_ext_filename(ext.name)
            place(Path(self.build_lib, name), Path(name))
        self.remove_others(Path())

    def remove_others(self, root: Path) -> None:
        """What an earlier build left may be stale, and `import epicore` would choose it."""
        ours = {root / self.get_ext_filename(ext.name) for ext in self.extensions}
        folder = root.joinpath(*PACKAGE.split("."))
        for path in set(folder.rglob(self.get_ext_filename("*"))) - ours:
            path.unlink()

    def gnu_flags(self) -> list[str]:
        flags = list(filter(self.accepts, WHERE_KNOWN))
        return flags + (DEBUG if CHECKED or SANITIZED else []) + (SANITIZERS if SANITIZED else [])

    def accepts(self, flag: str) -> bool:
        command = [*self.compiler.compiler_so, flag, "-Werror", "-x", "c", "-E", os.devnull]
        return subprocess.run(command, capture_output=True, check=False).returncode == 0


MODULES = [f"{v}.{module}" for v in VARIANTS for module in SPECIALISE["modules"]()]

setup(
    cmdclass={"build_ext": BuildVariants},
    # The sources and the choice of variants come later, so that an sdist costs no run of Cython.
    ext_modules=[Extension(f"{PACKAGE}.{name}", []) for name in (*MODULES, "memoryviews", "cpu")],
    options={"build": {"build_base": str(BUILD)}},
)
