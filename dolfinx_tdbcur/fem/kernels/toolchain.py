"""The C compiler, its flags, and the folder of the cache that holds what they build.

The folder's name is found without the compiler, and what the compiler said of the flags is kept
in the folder. So a warm cache serves a node that has no compiler.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import sysconfig
import uuid
from dataclasses import dataclass
from pathlib import Path

import dolfinx.jit

_NATIVE = "-march=native"
# These follow the user's flags. Fast mathematics would let a NaN pass for a number. Fused
# multiply-adds, which plain DOLFINx does not use, would move ties and exact zeros.
_ROUNDING = ["-fno-fast-math", "-fno-math-errno", "-ffp-contract=off"]
# No later flag undoes all of these: they also link code that flushes small numbers to zero.
_FAST_MATHEMATICS = {"-Ofast", "-ffast-math", "-funsafe-math-optimizations"}
# Activating conda's compilers puts this in $CFLAGS. It is no choice of the user's.
_CONDA_TARGET = re.compile(r"-march=(nocona|core2) -mtune=haswell")
# The lines of /proc/cpuinfo that list the instruction sets, and those that name the model.
_FEATURE_LINES = ("flags", "Features", "features", "isa")
_MODEL_LINES = ("vendor_id", "cpu family", "model", "CPU implementer", "CPU part", "cpu")
# The instruction sets that tell CPUs in use apart: the compiler's macro, and Linux's name.
_INSTRUCTION_SETS = {
    "__AVX__": "avx",
    "__AVX2__": "avx2",
    "__FMA__": "fma",
    "__FMA4__": "fma4",
    "__AVX512F__": "avx512f",
    "__AVX512DQ__": "avx512dq",
    "__AVX512VL__": "avx512vl",
    "__ARM_FEATURE_SVE": "sve",
    "__ARM_FEATURE_SVE2": "sve2",
}


class CompileError(RuntimeError):
    """Code could not be compiled."""


@dataclass(frozen=True)
class Target:
    """A folder of the cache, the flags for its code, and the instruction sets which that needs."""

    folder: Path
    flags: list[str]
    instruction_sets: list[str]


def digest(text: str) -> str:
    """Return a name for a folder."""
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def compiler() -> list[str]:
    """Return the command of the C compiler, which is empty if there is none."""
    for name in (os.environ.get("CC"), sysconfig.get_config_var("CC"), "cc"):
        command = shlex.split(name or "")
        if command and shutil.which(command[0]):
            return command
    return []


def require_means(folder: Path) -> None:
    """Raise if code that is missing from a folder of the cache cannot be built there."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
        obstacle = "it cannot be written to. Name a folder that can in $XDG_CACHE_HOME"
    elif not compiler():
        obstacle = "no C compiler was found. Install gcc or clang, or name one in $CC"
    else:
        return
    raise CompileError(
        f"The JIT cache lacks code that this problem needs, in {folder}, and {obstacle}. Or fill "
        "the cache first, by a run with the same compiler flags on the same kind of CPU. With a "
        "target such as CFLAGS=-march=x86-64-v3 in both runs, the CPUs may differ."
    )


@functools.cache
def target() -> Target:
    """Return the target of all that this process compiles."""
    options = dolfinx.jit.get_options()
    flags = _wanted_flags(options["cffi_extra_compile_args"])
    key = [flags, platform.system(), platform.machine(), platform.libc_ver()]
    # FFCx's code also gets the flags that Python was built with.
    implied = f"{os.environ.get('CC')} {sysconfig.get_config_var('CFLAGS')}"
    if re.search("=native|-xHost", f"{implied} {flags}"):
        key.append(_cpu())
    folder = Path(options["cache_dir"]).absolute() / f"tdbcur-{digest(str(key))}"
    try:
        found = Target(folder, **json.loads((folder / "target.json").read_text()))
    except (OSError, ValueError):
        require_means(folder)
        found = _probe(folder, flags)
        _record(found)
    _require_instructions(found)
    return found


def _wanted_flags(configured: list[str]) -> list[str]:
    """Return the flags, with $CFLAGS before DOLFINx's option, as in plain DOLFINx."""
    inherited = shlex.split(_CONDA_TARGET.sub("", os.environ.get("CFLAGS", "")))
    if configured is not dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"][0]:
        tuning = configured
    elif any(flag.startswith(("-march=", "-mcpu=")) for flag in inherited):
        tuning = []
    else:
        tuning = [_NATIVE]
    flags = [*inherited, "-O3", "-g0", *tuning]
    return [flag for flag in flags if flag not in _FAST_MATHEMATICS] + _ROUNDING


def _probe(folder: Path, flags: list[str]) -> Target:
    """Ask the compiler what the flags imply. Not every compiler can detect the CPU."""
    for tried in (flags, [flag for flag in flags if flag != _NATIVE]):
        call = [*compiler(), *tried, "-dM", "-E", "-x", "c", os.devnull]
        result = subprocess.run(call, capture_output=True, text=True, check=False)
        if result.returncode == 0:
            macros = set(result.stdout.split())
            needed = [name for macro, name in _INSTRUCTION_SETS.items() if macro in macros]
            return Target(folder, tried, needed)
    raise CompileError(
        f"The C compiler failed on an empty file: {shlex.join(call)}\n{result.stderr[-2000:]}\n"
        "Check $CC, $CFLAGS, and cffi_extra_compile_args in dolfinx_jit_options.json."
    )


def _record(found: Target) -> None:
    found.folder.mkdir(parents=True, exist_ok=True)
    draft = found.folder / uuid.uuid4().hex  # Other processes may be reading, or writing too.
    draft.write_text(json.dumps({"flags": found.flags, "instruction_sets": found.instruction_sets}))
    draft.replace(found.folder / "target.json")


def _require_instructions(found: Target) -> None:
    """Raise if the flags name a target that is beyond this CPU."""
    listed = " ".join(_cpu_lines().get(name, "") for name in _FEATURE_LINES).split()
    lacking = [name for name in found.instruction_sets if name not in listed]
    if listed and lacking:
        raise CompileError(
            f"The compiler flags {shlex.join(found.flags)} ask for instructions that this CPU "
            f"lacks: {', '.join(lacking)}. Name an older target with -march, in $CFLAGS or in "
            "cffi_extra_compile_args of dolfinx_jit_options.json."
        )


@functools.cache
def _cpu_lines() -> dict[str, str]:
    """Return what Linux says of the first core; nothing on other systems."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        pairs = (line.partition(":") for line in itertools.takewhile(str.strip, lines))
        return {name.strip(): value.strip() for name, _, value in pairs}
    return {}


def _cpu() -> str:
    """Return a text that differs between CPUs whose instructions differ."""
    described = [_cpu_lines().get(name, "") for name in (*_MODEL_LINES, *_FEATURE_LINES)]
    if any(described):
        return str(described)
    if platform.system() == "Darwin":
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            call = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
            return subprocess.check_output(call, text=True)
    return platform.node()  # A CPU that is unknown shares its code with no other machine.
