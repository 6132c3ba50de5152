"""Launches the checks of mpi/messages.py."""

import launcher
import pytest

pytestmark = pytest.mark.mpi
MESSAGES = launcher.HERE / "mpi" / "messages.py"


def test_no_message_that_grows_with_the_problem_depends_on_the_limit_of_a_call(tmp_path):
    launcher.run(2, MESSAGES, "under_a_low_limit", tmp_path)


@pytest.mark.endurance
def test_messages_of_over_2_gib_arrive():
    launcher.run(2, MESSAGES, "over_2_gib")
