"""Bounds on rounding error, shared by the backends. docs/method.md derives them."""

from momenti_gpu.problem.job import Job

from .protocol import Summary

EPS32 = 2.0**-24
EPS64 = 2.0**-53

# A transform's error in one dot product is at most FFT_ERROR * eps * |block| * gain. The tests
# measure the constant and demand a tenfold margin.
FFT_ERROR = 150.0
# The error allowed in a dot product, in widths. A window that the transform cannot serve so well
# is multiplied out directly in float64.
HASH_ERROR = 1e-3
MEAN_ERROR = 1e-13  # A mean that is held in two float32 errs by this share of the span.
# A core whose means hold less than this share of a window's norm counts as flat.
FLAT_CORE = 1e-4
SHARE_DISCOUNT = 0.999  # This covers the rounding of a share, and of the float32 arithmetic that uses it.


def core_error(window: int) -> float:
    """Gives the error of a core's means, as a share of their norm, if they are summed from its first value."""
    return 1e-5 + 12 * EPS64 * window**1.5 / FLAT_CORE


def run_margin(window: int) -> float:
    """Returns the error of a float64 sum of products over a window, as a share of the two sums of squares."""
    return 4 * EPS64 * (window + 64)


def hash_error(job: Job, summary: Summary, width: float) -> float:
    """Returns the error of any dot product, in widths. Only absurdly narrow buckets exceed HASH_ERROR."""
    direct = EPS32 * job.window**0.5 if job.normalize else EPS64 * job.window * summary.span
    return max(HASH_ERROR, 16 * direct / width)


def drift_limit(window: int, precise: bool = False) -> float:
    """Says how much rounding, in units of eps, a diagonal may gather before it is computed afresh."""
    return max(2048.0 if precise else 16384.0, 8.0 * window)


def correlation_margin(window: int, precise: bool = False) -> float:
    """Returns the error of a correlation in the sweep: the drift, and the direct product that began it.

    In float64 the terms' own error counts too. Each comes from a sum over the window, so it errs by up to w eps.
    """
    if precise:
        return 2 * EPS64 * (window + 64) * drift_limit(window, precise)
    return 1.05 * EPS32 * (drift_limit(window) + window / 4 + 1024)


def moments_error(window: int) -> float:
    """Returns the relative error of a window's sum of squares about the value that the sum is centred on."""
    return 8 * EPS64 * (window**0.5 + 8)


def sum_slop(dims: int) -> float:
    """Returns a factor that covers the rounding in a float32 sum of distances, over up to so many dimensions."""
    return 1 + 4 * EPS32 * (dims + 32)


def screen_margins(window: int) -> tuple[float, float]:
    """Gives the relative error of a float32 distance's sum of squares, and its absolute error."""
    return 3 * EPS32 * (window / 16 + 32), 8 * EPS32 * (window + 1)
