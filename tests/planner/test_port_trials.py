"""What a few dial-backs show about a forwarded port, behind a filter of unknown kind."""

import pytest

from planner.role.fitness import DialResult, Reachability, judge_trial

KNOWN_IN, KNOWN_OUT = DialResult(True, "198.18.1.1"), DialResult(False, "198.18.2.1")
STRANGER_IN, STRANGER_OUT = DialResult(True, "198.18.3.1", True), DialResult(False, "198.18.4.1", True)


@pytest.mark.parametrize(
    ("results", "opened"),
    [
        ([], None),
        ([KNOWN_IN, KNOWN_IN], None),
        ([KNOWN_IN, KNOWN_IN, KNOWN_OUT], None),
        ([KNOWN_IN, STRANGER_OUT], False),
        ([KNOWN_OUT, KNOWN_OUT], False),
        ([KNOWN_OUT, STRANGER_IN], True),
    ],
)
def test_one_lost_dial_back_does_not_close_a_port(results, opened):
    assert judge_trial(Reachability(address="198.18.0.1:7400", claimed=True), results, 100) is opened
