"""Means over seeds, with 95% confidence intervals."""

import math
from collections.abc import Sequence
from statistics import fmean, stdev

from attrs import frozen

# Student's t, two-sided at 95%, for 1 to 10 degrees of freedom.
_T = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228)


@frozen
class Estimate:
    """One run gives no interval."""

    mean: float
    low: float | None
    high: float | None
    runs: int


def estimate(values: Sequence[float], most: float = math.inf) -> Estimate:
    """No measure is negative, so the interval is cut at zero, and at `most`."""
    mean = fmean(values)
    if len(values) < 2:
        return Estimate(mean, None, None, len(values))
    half = student_t(len(values) - 1) * stdev(values) / math.sqrt(len(values))
    return Estimate(mean, max(0.0, mean - half), min(most, mean + half), len(values))


def student_t(freedom: int) -> float:
    if freedom <= len(_T):
        return _T[freedom - 1]
    # Fisher's expansion about the normal quantile, good to 0.001 from here on.
    return 1.95996 + 2.37227 / freedom + 2.8225 / freedom**2 + 2.5558 / freedom**3
