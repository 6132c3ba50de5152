"""The container of all files: a zip of one JSON header and .npy arrays, replaced atomically."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import json
import os
import re
import secrets
import shutil
import time
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

FORMAT = 3
"""Raise it when a reader of the present format would misread a new file."""

Header = dict[str, Any]
"""What JSON holds."""

_HEADER = "tdbcur.json"
_ABANDONED = 3600.0  # Seconds without a write, on a file system that has no locks.


def as_path(path: object, name: str) -> Path:
    """Check a path argument. The result survives a change of directory, and follows links."""
    if not isinstance(path, (str, os.PathLike)):
        raise TypeError(f"{name} must be the path of a file, such as 'run.tdb', not {path!r}.")
    return Path(os.path.realpath(os.path.expanduser(path)))


def _require_regular(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder; name a file in it", str(path))
    if path.exists() and not path.is_file():
        raise OSError(errno.EINVAL, "This is a device or a pipe; name a regular file", str(path))


class Archive:
    """A file that is open for reading.

    Args:
        path: The file.
        verify: Check the checksums of the arrays too, not only the header's.

    Raises:
        ValueError: The file is foreign, damaged, or of a newer format.
    """

    def __init__(self, path: Path, *, verify: bool = True) -> None:
        _require_regular(path)
        self._path = path
        with contextlib.ExitStack() as opened:
            handle = opened.enter_context(open(path, "rb"))
            start = handle.read(30 + len(_HEADER))
            # The header is the first member, so even a stump of a file shows its name.
            ours = start.endswith(_HEADER.encode())
            if not ours and len(start) < 30 + len(_HEADER) and b"PK\3\4".startswith(start[:4]):
                raise ValueError(f"{path} is empty or truncated: it has {len(start)} bytes.")
            try:
                self._zip = zipfile.ZipFile(handle)
                self.header: Header = json.loads(self._zip.read(_HEADER))
                version = int(self.header["format"])
            except Exception as error:  # zipfile has many ways to fail on damaged bytes.
                foreign = ValueError(f"{path} is not a file of dolfinx_tdbcur. Check the path.")
                raise (self._damaged(error) if ours else foreign) from None
            if version > FORMAT:
                raise ValueError(
                    f"{path} has the newer format {version}, and this version of dolfinx_tdbcur "
                    f"reads up to format {FORMAT}. Upgrade the package."
                )
            with self._parsing():
                if verify and (member := self._zip.testzip()):
                    raise ValueError(f"{member} fails its checksum")
                for name in self.header["arrays"]:
                    self._zip.getinfo(f"{name}.npy")
            self.close = opened.pop_all().close

    def _damaged(self, error: Exception) -> ValueError:
        return ValueError(
            f"{self._path} is truncated or corrupt ({error}). Restore it from a copy, or move it "
            "away and solve again."
        )

    @contextlib.contextmanager
    def _parsing(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            raise self._damaged(error) from None

    def array(self, name: str) -> np.ndarray:
        """Return a whole array."""
        with self._parsing(), self._zip.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    def pieces(self, name: str, lengths: Iterable[int]) -> Iterator[np.ndarray]:
        """Yield consecutive pieces of a flattened array, one at a time."""
        with self._parsing(), self._zip.open(f"{name}.npy") as member:
            np.lib.format.read_magic(member)
            shape, by_column, dtype = np.lib.format.read_array_header_1_0(member)
            if by_column or dtype != "<f8" or list(shape) != self.header["arrays"][name]:
                raise ValueError(f"{name} is not the array that the header lists")
            for length in lengths:
                yield np.frombuffer(member.read(8 * length), dtype).reshape(length)


def write_archive(
    path: Path, header: Header, arrays: dict[str, tuple[tuple[int, ...], Iterable[np.ndarray]]]
) -> None:
    """Write a file, all or nothing. Each array is its shape and its consecutive pieces."""
    shapes = {name: shape for name, (shape, _) in arrays.items()}
    text = json.dumps({"format": FORMAT, **header, "arrays": shapes}, default=lambda x: x.tolist())
    with _temporary(path) as (temporary, handle):
        with zipfile.ZipFile(handle, "w") as archive:
            archive.writestr(_HEADER, text, zipfile.ZIP_DEFLATED)
            for name, (shape, pieces) in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    layout = {"descr": "<f8", "fortran_order": False, "shape": shape}
                    np.lib.format.write_array_header_1_0(member, layout)
                    for piece in pieces:
                        member.write(np.ascontiguousarray(piece, "<f8").ravel().view(np.uint8).data)
        handle.flush()
        with contextlib.suppress(OSError):
            shutil.copymode(path, temporary)
        os.fsync(handle.fileno())
        os.replace(temporary, path)
    # The rename must outlast a power cut too, but not every file system can sync a folder.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def require_writable(path: Path) -> None:
    """Raise the error that a write would, as far as it can be foreseen."""
    with _temporary(path) as (_, handle):
        handle.write(b"\0")
        handle.flush()


@contextlib.contextmanager
def _temporary(path: Path) -> Iterator[tuple[Path, IO[bytes]]]:
    """Open a file beside `path`, locked while its writer lives, and remove it unless it moved."""
    _require_regular(path)
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is read-only; name another", str(path))
    remove_leftovers(path)
    while True:
        temporary = path.with_name(f"{_prefix(path)}{secrets.token_hex(8)}.partial")
        try:
            with _create(temporary, path) as handle:
                with contextlib.suppress(OSError):
                    fcntl.flock(handle, fcntl.LOCK_EX)
                # Before it was locked, another process may have taken it for a leftover.
                if temporary.exists():
                    yield temporary, handle
                    return
        finally:
            with contextlib.suppress(OSError):
                temporary.unlink()


def _create(temporary: Path, path: Path) -> IO[bytes]:
    try:
        return open(temporary, "xb")
    except OSError as error:
        advice = f"{error.strerror}. Name a file in a folder that exists and can be written"
        raise OSError(error.errno, advice, str(path)) from None


def _prefix(path: Path) -> str:
    return f".{path.name[:50]}."  # The whole name must fit in 255 bytes.


def remove_leftovers(path: Path) -> None:
    """Remove the temporary files of writers that were killed."""
    pattern = re.compile(re.escape(_prefix(path)) + r"[0-9a-f]{16}\.partial")
    with contextlib.suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(path.parent)):
            with contextlib.suppress(OSError), open(path.parent / name, "r+b") as handle:
                if _abandoned(handle):
                    (path.parent / name).unlink()


def _abandoned(handle: IO[bytes]) -> bool:
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return time.time() - os.fstat(handle.fileno()).st_mtime > _ABANDONED
    return True
