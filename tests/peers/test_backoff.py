"""The one back-off."""

from random import Random

from peers.bounded import Backoff


def pauses(backoff, count=5):
    return [backoff.next_pause() for _ in range(count)]


def test_pauses_grow_to_the_longest_and_start_anew_after_a_reset():
    backoff = Backoff(1, 20, growth=3)
    assert pauses(backoff) == [1, 3, 9, 20, 20]
    backoff.reset()
    assert backoff.next_pause() == 1


def test_jitter_spreads_nodes_out_and_never_lengthens_a_pause():
    one, other = (pauses(Backoff(1, 8, rng=Random(seed))) for seed in (1, 2))
    assert not set(one) & set(other)
    assert all(0.75 * full <= each <= full for each, full in zip(one, [1, 2, 4, 8, 8], strict=True))
