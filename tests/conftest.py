from pathlib import Path

from mpi4py import MPI  # noqa: F401  (The wheel's dolfinx needs it first.)

import always_rows
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture
def weighing(monkeypatch):
    """Let runs weigh the rows against full solves, as they do for users."""
    monkeypatch.setattr(always_rows.costs, "pays", always_rows.WEIGHED)


@pytest.fixture
def shared_data():
    """The folder of data that are not the project's own."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the third-party data, ../shared/data, are absent")
    return folder
