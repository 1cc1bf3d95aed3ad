"""One score chooses among paths, relays and homes."""

import math

import pytest

from planner.score import (
    PathFacts,
    PathKind,
    Quality,
    Timing,
    best_move,
    choose_path,
    is_better_home,
    of_train,
)

UDP, TCP, RELAY = PathKind


def path(kind, rtt_ms=40, kb_per_s=None, loss=0.0, private=False):
    rate = None if kb_per_s is None else 1000 * kb_per_s
    return PathFacts(kind, Quality(rtt_s=rtt_ms / 1000, bytes_per_s=rate, loss=loss), private)


@pytest.mark.parametrize(
    ("current", "rival", "cause"),
    [
        (path(UDP, 40), path(UDP, 20), "round-trip"),
        (path(UDP, 40), path(UDP, 30), None),
        (path(UDP, 1), path(UDP, 1, private=True), "local"),
        (path(UDP, 40), path(UDP, 60, private=True), None),
        (path(TCP, 10), path(UDP, 90), "cheaper"),
        (path(UDP, 90), path(RELAY, 10), None),
        (path(UDP, 40, 30), path(RELAY, 80, 120), "rate"),
        (path(UDP, 40, 30), path(RELAY, 80, 50), None),
        (path(UDP, 40, 300), path(RELAY, 80, 3000), None),
        (path(UDP, 40, 0, loss=1), path(TCP, 40, 60), "loss"),
        (path(UDP, 40, 100, loss=0.3), path(RELAY, 80, 120), "loss"),
        (path(UDP, 40, 30), path(RELAY, 80, 0, loss=1), None),
        (path(RELAY, 80, 120), path(UDP, 40, 100), "recovered"),
        (path(RELAY, 80, 120), path(UDP, 40, 60), None),
        (path(RELAY, 200, 64), path(RELAY, 80, 64), "round-trip"),
        (path(RELAY, 200, 400), path(RELAY, 80, 60), None),
        (path(UDP, 1, 35_000, private=True), path(UDP, 5, math.inf), "untried"),
        (path(UDP, 5, 150_000), path(UDP, 1, 35_000, private=True), None),
        (path(UDP, 5, 35_000), path(UDP, 1, 150_000), "rate"),
    ],
)
def test_the_choice_between_two_paths(current, rival, cause):
    move = choose_path(current, rival)
    assert (move and move.cause) == cause
    assert move is None or choose_path(rival, current) is None


def test_the_best_of_several_rivals_is_taken():
    rivals = [path(RELAY, 80, 70), path(RELAY, 80, 300), path(RELAY, 80, 320)]
    assert best_move(path(UDP, 40, 30), rivals)[0] == 1


def test_a_burst_shows_the_rate_of_the_line_that_spread_it():
    times = [Timing(0.0, 7 + n * 0.004, 0.05 + n * 0.004) for n in range(6)]
    quality = of_train(times, sent=8, size=1000, pace=3e6)
    assert (quality.rtt_s, quality.loss) == (0.05, 0.25) and quality.bytes_per_s == pytest.approx(250_000)
    assert of_train([], sent=8, size=1000, pace=3e6) is None


def test_a_home_is_left_only_for_a_clear_gain():
    assert is_better_home(Quality(rtt_s=0.04), Quality(rtt_s=0.2))
    assert is_better_home(Quality(rtt_s=0.04), Quality(rtt_s=0.04, busy=True))
    assert not is_better_home(Quality(rtt_s=0.005), Quality(rtt_s=0.03))
    assert not is_better_home(Quality(rtt_s=0.04, loss=0.125), Quality(rtt_s=0.04, loss=0.25))
