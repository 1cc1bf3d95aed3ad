from planner.relay_limit import MIN_BYTES_PER_S, LineLimit, adjust


def flooded(rate):
    limit = adjust(LineLimit(), carried=rate, delay_s=0.047, lag_ticks=1)
    return adjust(limit, carried=rate / 3, delay_s=0.2, lag_ticks=1)


def test_one_poor_tick_is_not_taken_for_the_rate_of_the_line():
    assert flooded(216_000).filled_at == 216_000


def test_a_flooded_line_is_drained_and_its_rate_is_kept_however_long_that_takes():
    limit = flooded(1_600_000)
    for delay_s in (0.5, 0.5, 0.5, 0.3, 0.05):
        limit = adjust(limit, carried=10_000, delay_s=delay_s, lag_ticks=1)
        assert (limit.bytes_per_s, limit.filled_at) == (MIN_BYTES_PER_S, 1_600_000)
    limit = adjust(limit, carried=10_000, delay_s=0, lag_ticks=1)
    assert limit.bytes_per_s == 200_000
    for _ in range(10):
        limit = adjust(limit, carried=limit.bytes_per_s, delay_s=0, lag_ticks=1)
    assert 0.7 * 1_600_000 < limit.bytes_per_s < 1_600_000
