"""What a sender of datagrams concludes from its receipts."""

import pytest

from planner.datagram_rate import DatagramRate, Receipt


def after_samples(samples, queue_s):
    """Each sample is one second, with the bytes that left and the share of them that arrived."""
    rate, sent, received = DatagramRate(), 0, 0
    rate.add(Receipt(0.0, 0, 0, 0.0, 0), 0.0)
    rate.add(Receipt(1.0, 100, 0, 1.0 + queue_s, 0), 1.0)
    for second, (size, share) in enumerate(samples, 2):
        sent, received = sent + size, received + round(size * share)
        rate.add(Receipt(second, 100 * second, sent, second + queue_s, received), second)
    return rate


@pytest.mark.parametrize(("queue_s", "limited"), [(0.0, False), (0.2, True)])
def test_loss_that_stays_at_a_lower_rate_is_put_up_with_unless_a_queue_explains_it(queue_s, limited):
    samples = [(100_000, 0.6)] * 2 + [(50_000, 0.6)] * 2
    assert (after_samples(samples, queue_s).limit is not None) is limited
