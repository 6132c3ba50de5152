"""Takes outputs through a file, as a kept model does."""

import contextlib
import tempfile
from pathlib import Path

from dolfinx_tdbcur.results.files import storage, stored_outputs
from dolfinx_tdbcur.results.files.dof_order import DofOrder


def write(path, V, described, **more):
    (header, arrays), order = described, DofOrder(V)
    contents = storage.Contents({"space": order.describe(), "outputs": header, **more}, arrays, {})
    storage.write(path, V.mesh.comm, order, contents, lambda: None)


def read(path, V, inputs):
    with contextlib.closing(storage.Reader(path, DofOrder(V))) as file:
        return stored_outputs.rebuilt(file.header["outputs"], file, V, inputs), file.header


def rebuilt(header, arrays, V, inputs):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(V.mesh.comm.bcast(folder)) / "outputs.tdb"
        write(path, V, (header, arrays))
        return read(path, V, inputs)[0]
