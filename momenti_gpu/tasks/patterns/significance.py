"""Whether a set is beyond chance."""

import math

from .sets import Set

MARGIN = 6.0


def surprise(found: Set) -> float:
    detail = found.measure.detail.sum(axis=-1) @ found.shares
    return float(detail) - found.counted * found.cost - math.log(found.source.rows) - MARGIN
