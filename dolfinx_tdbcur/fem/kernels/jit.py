"""Compiles forms, expressions and C libraries, through a cache that processes can share.

Each item has a folder of its own, under one for the CPU and the compiler. A process compiles while
it holds the folder's lock, which the system releases when the process dies. So whatever it finds
unfinished there is stale, and is removed.
"""

from __future__ import annotations

import contextlib
import ctypes
import fcntl
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from mpi4py import MPI

import dolfinx.jit
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_tdbcur.fem.kernels.integrands import settled
from dolfinx_tdbcur.lowrank.layout import together


class CompileError(RuntimeError):
    """The C compiler failed."""


@functools.cache
def _toolchain() -> tuple[list[str], list[str], str]:
    """Return the compiler, its flags, and a key that changes with the CPU and the compiler."""
    for name in (os.environ.get("CC"), sysconfig.get_config_var("CC"), "cc"):
        command = shlex.split(name or "")
        if not command or not shutil.which(command[0]):
            continue
        for native in (["-march=native"], []):
            probe = [*command, *native, "-dM", "-E", "-x", "c", os.devnull]
            macros = subprocess.run(probe, capture_output=True, text=True, check=False)
            if macros.returncode == 0:
                # No -ffast-math: it would let a NaN pass for a number. No fused
                # multiply-adds, as in plain DOLFINx: they would move ties and exact zeros.
                flags = ["-O3", *native, "-fno-math-errno", "-ffp-contract=off", "-g0"]
                features = "".join(sorted(macros.stdout.splitlines()))
                return command, flags, _digest(features + platform.machine() + str(flags))
    raise CompileError("No C compiler was found. Install gcc or clang, or name one in $CC.")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@contextlib.contextmanager
def _locked_folder(key: str, *, lock: bool = True) -> Iterator[Path]:
    root = Path(dolfinx.jit.get_options()["cache_dir"])
    folder = root / f"tdbcur-{_toolchain()[2]}" / _digest(key)
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "lock", "w") as handle:
        # Some cluster file systems have no locks. FFCx's own waiting is then all there is.
        with contextlib.suppress(OSError):
            if lock:
                fcntl.flock(handle, fcntl.LOCK_EX)
                for source in folder.glob("libffcx*.c"):
                    if not source.with_suffix(".c.cached").exists():
                        source.unlink()
        yield folder


def _through_ffcx(
    comm: MPI.Comm, item: ufl.Form | tuple[ufl.core.expr.Expr, np.ndarray]
) -> tuple[Any, ModuleType, dict[str, object]]:
    """Return the UFCx object, its module, and the JIT options that find it in the cache."""
    with contextlib.ExitStack() as held:
        with together(comm):
            signature = ffcx.naming.compute_signature([item], "")
            folder = held.enter_context(_locked_folder(signature, lock=comm.rank == 0))
            flags = _toolchain()[1]
        options = {"cache_dir": folder, "cffi_extra_compile_args": flags, "timeout": 600}
        with together(comm):  # DOLFINx 0.9 tells nobody if a rank other than the first fails.
            ufcx, module, _ = dolfinx.jit.ffcx_jit(comm, item, {"scalar_type": np.float64}, options)
    return ufcx, module, options


def compile_form(form: ufl.Form) -> fem.Form:
    """Compile `settled(form)` for DOLFINx. Collective over its mesh."""
    form = settled(form)
    options = _through_ffcx(form.ufl_domains()[0].ufl_cargo().comm, form)[2]
    return fem.form(form, dtype=np.float64, jit_options=options)


def compile_expression(
    comm: MPI.Comm, expression: ufl.core.expr.Expr, points: np.ndarray
) -> tuple[Any, ModuleType]:
    """Compile an expression at reference points; return the UFCx object and its module."""
    return _through_ffcx(comm, (expression, points))[:2]


def generated_source(module: Any) -> str:
    """Return the C that FFCx generated for a compiled module."""
    path = Path(module.__file__)
    return path.with_name(path.name.split(".")[0] + ".c").read_text()


@functools.cache
def compile_library(source: str) -> ctypes.CDLL:
    """Compile C, which may use the vector types of lanes.h, and load it."""
    source = Path(__file__).with_name("lanes.h").read_text() + source
    with _locked_folder(source) as folder:
        target = folder / "library.so"
        if not target.exists():
            _build(source, target)
    return ctypes.CDLL(str(target))


def _build(source: str, target: Path) -> None:
    command, flags, _ = _toolchain()
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        code, library = Path(scratch, "library.c"), Path(scratch, "library.so")
        code.write_text(source)
        call = [*command, *flags, "-std=gnu11", "-w", "-shared", "-fPIC", str(code)]
        call += ["-o", str(library)]
        for maths in (["-DHAVE_MVEC", "-lmvec", "-lm"], ["-lm"]):
            result = subprocess.run([*call, *maths], capture_output=True, text=True, check=False)
            if result.returncode == 0:
                library.replace(target)
                return
    raise CompileError(f"The C compiler failed:\n{result.stderr[-2000:]}")
