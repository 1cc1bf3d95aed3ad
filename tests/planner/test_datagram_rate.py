"""What a sender of datagrams concludes from its receipts."""

import pytest

from planner.datagram_rate import Burst, DatagramRate, Receipt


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


@pytest.mark.parametrize(("second_queue_s", "limited"), [(0.0, False), (0.064, True)])
def test_it_takes_two_bursts_that_leave_a_queue_to_limit_a_flood(second_queue_s, limited):
    rate = DatagramRate()
    rate.add(Receipt(0.0, 0, 0, 0.0, 0), 0.0)
    for at, queue_s, settled in ((1.0, 0.064, False), (1.1, second_queue_s, True)):
        assert rate.limit is None
        rate.add(receipt := Receipt(at, 13, 16_000, at + queue_s, 16_000), at + 0.1)
        assert rate.judge_burst(Burst(16_000, at, at), receipt, at + 0.1) is settled
    assert 0.7 * 250_000 < rate.limit < 250_000 if limited else rate.limit is None
