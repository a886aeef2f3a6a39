"""How well a share is known from a sample."""

import math

Z_95 = 1.959963984540054  # the normal distribution's quantile at 97.5%


def wilson_interval(share: float, count: int) -> tuple[float, float]:
    """At 95%: Wilson (1927), doi 10.1080/01621459.1927.10502953."""
    spread = Z_95**2 / count
    half = math.sqrt(spread * (share * (1 - share) + spread / 4))
    low, high = ((share + spread / 2 + side * half) / (1 + spread) for side in (-1, 1))
    return max(low, 0.0), min(high, 1.0)
