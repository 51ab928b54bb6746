"""Counting, listing and naming the terms of a polynomial."""

import functools
from collections import Counter
from collections.abc import Sequence

import numpy as np

from .._utils import limits
from .._utils.typing import Array
from .._validation.parameters import check_integer

#: Sums of powers are rounded to this many decimals, so that equal sums are counted together. The
#: rounding is far smaller than the margin of ``limits.ROUNDING``.
_COST_DECIMALS = 11


def check_degree(degree: object, name: str = "degree") -> int:
    """Return the degree, after checking that it is an integer between zero and the limit."""
    checked = check_integer(degree, name, 0)
    limits.DEGREE.check(checked, f"{name}={degree}", f"Lower {name}.")
    return checked


@functools.lru_cache(maxsize=256)
def _count(caps: tuple[int, ...], degree: int, q_norm: float, max_interaction: int | None) -> int:
    budget = degree**q_norm + limits.ROUNDING
    # Terms are tallied by the budget they use and, if that is limited, their number of factors.
    counts = Counter({(0.0, 0): 1})
    for cap in caps:
        for (cost, width), count in list(counts.items()):
            if width == max_interaction:
                continue
            new_width = 0 if max_interaction is None else width + 1
            for power in range(1, cap + 1):
                new_cost = round(cost + power**q_norm, _COST_DECIMALS)
                if new_cost <= budget:
                    counts[new_cost, new_width] += count
    return counts.total()


def count_terms(
    caps: Sequence[int], degree: int, q_norm: float = 1.0, max_interaction: int | None = None
) -> int:
    """Count the terms, including the constant, with a power of at most ``caps[j]`` in factor j."""
    return _count(tuple(caps), degree, q_norm, max_interaction)


def list_terms(
    caps: Sequence[int],
    degree: int,
    q_norm: float = 1.0,
    max_interaction: int | None = None,
    *,
    limit: limits.Limit = limits.SOLVED_TERMS,
    remedy: str = "Lower degree, or let AdaptiveLSMCRegressor choose the terms.",
) -> Array:
    """Return the exponents with one row per term, in the order of ``PolynomialFeatures``."""
    count = count_terms(caps, degree, q_norm, max_interaction)
    subject = f"A polynomial of degree {degree} in {len(caps)} factors"
    limit.check(count, subject, remedy)
    limits.CELLS.check(count * len(caps), subject, remedy)
    budget = degree**q_norm + limits.ROUNDING
    powers = np.zeros((count, len(caps)), dtype=np.intp)
    cost = np.zeros(count)
    width = np.zeros(count, dtype=np.intp)
    filled = 1  # The first row is the constant.
    widest = len(caps) if max_interaction is None else max_interaction
    # Going through the factors backwards lists the terms in reverse lexicographic order.
    for factor in reversed(range(len(caps))):
        known = filled
        for power in range(1, min(caps[factor], degree) + 1):
            fits = (cost[:known] + power**q_norm <= budget) & (width[:known] < widest)
            parents = np.flatnonzero(fits)
            new = slice(filled, filled + len(parents))
            filled = new.stop
            powers[new] = powers[parents]
            powers[new, factor] = power
            cost[new] = cost[parents] + power**q_norm
            width[new] = width[parents] + 1
    powers = powers[::-1]
    return powers[np.argsort(powers.sum(axis=1), kind="stable")]


def name_terms(powers: Array, names: Sequence[str], symbol: str = "P") -> list[str]:
    """Name each term, such as ``P2(spot) P1(volatility)``."""
    return [
        " ".join(f"{symbol}{row[j]}({names[j]})" for j in np.flatnonzero(row).tolist()) or "1"
        for row in powers
    ]
