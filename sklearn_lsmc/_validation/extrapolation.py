"""Measure how much of a risk measure's tail lies outside the region where the proxy was fitted."""

from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Array, Data
from .._utils.warnings import ExtrapolationWarning, warn
from .data import check_factors, factor_names
from .frames import select_rows
from .learners import innermost_stage
from .region import MOST_NAMED, Region

#: Extrapolation is reported if more than this share of the tail is outside the fitted region. It is
#: a compromise between false alarms from a few extreme scenarios and missing a distorted figure.
OUTSIDE_SHARE = 0.15
#: The same for scenarios that are far outside. It is lower because their errors are much larger.
_FAR_SHARE = 0.02


class Coverage(NamedTuple):
    """The share of scenarios that are extrapolated, why, and whether that deserves a warning."""

    share: float
    cause: str
    matters: bool


def coverage(region: Region, X: Array, names: list[str], weights: Array | None = None) -> Coverage:
    """Measure how many of the scenarios ``X``, which are already validated, leave the region."""
    outside, off_ridge = region.outside(X), region.off_ridge(X)
    inside = ~outside.any(axis=1)
    share = float(np.average(~inside | off_ridge.any(axis=1), weights=weights))
    far = float(np.average(region.far_outside(X).any(axis=1), weights=weights))
    named = np.flatnonzero(outside.any(axis=0))[:MOST_NAMED]
    causes = [f"beyond the range of {names[j]!r}" for j in named]
    if off_ridge[inside].any():
        first, second = (names[j] for j in region.ridge_factors(off_ridge[inside]))
        causes.append(f"off the ridge along which {first!r} and {second!r} moved together")
    return Coverage(share, ", or ".join(causes), share > OUTSIDE_SHARE or far > _FAR_SHARE)


def tail_coverage(
    proxy: Any, scenarios: Data, in_tail: Array, weights: Array | None = None
) -> Coverage | None:
    """Return the coverage of the tail, or None if it is empty or the fitted region is unknown."""
    rows = np.flatnonzero(in_tail if weights is None else in_tail & (weights > 0))
    if not len(rows):
        return None
    last, inputs = innermost_stage(proxy, select_rows(scenarios, rows))
    region = getattr(last, "region_", None)
    if not isinstance(region, Region):
        return None
    masses = None if weights is None else weights[rows]
    return coverage(region, check_factors(inputs), factor_names(last), masses)


def warn_if_tail_is_extrapolated(
    proxy: Any,
    scenarios: Data,
    in_tail: Array,
    weights: Array | None = None,
    subject: str = "the tail",
    remedy: str = "Fit on scenarios that cover the tail, or run a RiskStudy.",
) -> bool:
    """Warn if a figure depends on scenarios that are unlike those the proxy was fitted on.

    Return whether a warning was given.
    """
    found = tail_coverage(proxy, scenarios, in_tail, weights)
    if found is None or not found.matters:
        return False
    warn(
        f"{found.share:.0%} of {subject} is extrapolated: it lies {found.cause} in the fitting "
        f"data. The figure can be far off, and its confidence interval may not show this. {remedy}",
        ExtrapolationWarning,
    )
    return True
